"""Commands that watch and steer a running daemon, through its control socket."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from curtaild.cli import common
from curtaild.cli.common import DEFAULT_CONFIG, AsJson, ConfigPath, print_json, print_pairs, print_table, when
from curtaild.parsing.errors import BadInput, printable
from curtaild.web.control_socket import NotRunning, StandingBy, ask

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first. Without a terminal, nothing is asked.")]
CustomerId = Annotated[str, typer.Argument(help="The customer's id.")]
_MODES = {"running": "dispatching", "paused": "paused; commands in force stay", "released": "paused; everyone released"}


def _state_dir(config: Path) -> Path:
    from curtaild.config.file import load_config

    return load_config(config).state_dir


def confirm(question: str, yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm(printable(question), abort=True, err=True)


def _done(result: object, sentence: str, as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        print(printable(sentence))


def status(config: ConfigPath = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """The daemon's health, the capacity on offer, and the running, coming and latest events."""
    try:
        view = ask(_state_dir(config), "GET", "/api/status")
    except (NotRunning, StandingBy) as error:
        from curtaild.config.file import load_config
        from curtaild.service import queries

        view = queries.status(load_config(config))
        if isinstance(error, StandingBy):
            view["daemon"] = ask(_state_dir(config), "GET", "/api/health")
    if as_json:
        print_json(view)
        return
    health, offer = view["daemon"], view["capacity"]
    running = health and _MODES[view["mode"]] + ("" if health["broker"] else "; NO CONNECTION TO THE BROKER")
    if health and health["role"] == "standby":
        running = f"standing by for {health['leader'] or 'a leader'}; this is what is stored"
    elif health and health["leader"]:
        running += f", as the leader {health['leader']}"
    pairs = [
        ("daemon", running or "NOT RUNNING; this is what it last stored"),
        ("time", f"{when(view['now'])} ({view['timezone']})"),
        (
            "customers",
            f"{view['customers']:,}, {view['excluded']:,} excluded"
            + (f", {view['silent_meters']:,} with a silent meter" if "silent_meters" in view else ""),
        ),
    ]
    if offer:
        window = f"{offer['start'][11:16]} to {offer['end'][11:16]}"
        pairs.append(
            ("capacity", f"{offer['expected_kw']:,.1f} kW expected and {offer['firm_kw']:,.1f} kW at 90%, {window}")
        )
    if health:
        pairs += [("PROBLEM", words) for words in health["problems"]]
        pairs += [("warning", words) for words in health["warnings"]]
    pairs += [
        ("NOT RESTORED", f"{own['customer']}: {own['relay']}, since {when(own['since'])}")
        for own in view["unconfirmed_restores"][:20]
    ]
    print_pairs(pairs)
    keys = ("target_kw", "delivered_kw", "shortfall_kw", "customers")
    rows = [(e["id"], e["state"], when(e["start"]), e["end"][11:16], *map(e.get, keys)) for e in view["events"]]
    print("\n" if rows else "\nThere are no events yet.\n", end="")
    if rows:
        print_table(("event", "state", "start", "end", *(key.replace("_kw", " kW") for key in keys)), rows, 4)
    for event in (
        event for event in view["events"] if event["state"] in ("active", "scheduled") or event.get("intervals_over")
    ):
        print("\n" + printable(f"{event['id']}: {event['reason']}"))


def dispatch(
    config: ConfigPath = DEFAULT_CONFIG,
    kw: Annotated[str | None, typer.Option("--kw", metavar="KW", help="The reduction, such as 500 or 1.5MW.")] = None,
    limit_kw: Annotated[str | None, typer.Option(metavar="KW", help="Or hold the whole load under this.")] = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 14:00, 2pm or in 30m. Default: now.")] = None,
    length: common.For = None,
    until: common.Until = None,
    group: common.Group = None,
    priority: Annotated[int | None, typer.Option(help="Where events overlap, the lower number wins.")] = None,
    event: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="A name. An open event's id revises it.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show who would be called.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Start an event, or revise one: `curtaild dispatch --kw 500 --at 14:00 --for 2h`."""
    form = {
        "id": event,
        "kw": kw,
        "limit_kw": limit_kw,
        "at": at,
        "for": length,
        "until": until,
        "group": group,
        "priority": priority,
    }
    _preview_and_send(config, form, dry_run=dry_run, yes=yes, as_json=as_json)


def test_event(
    customers: Annotated[list[str], typer.Argument(help="Their ids.")],
    config: ConfigPath = DEFAULT_CONFIG,
    strategy: Annotated[str | None, typer.Option(help="Default: each one's deepest.")] = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 14:00, 2pm or in 30m. Default: now.")] = None,
    length: common.For = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show who would be called.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Really curtail these customers and no others, to see what each does. It lasts an hour unless --for says."""
    form = {"customers": customers, "strategy": strategy, "at": at, "for": length or "1h"}
    _preview_and_send(config, form, dry_run=dry_run, yes=yes, as_json=as_json)


def _preview_and_send(config: Path, form: Mapping[str, object], *, dry_run: bool, yes: bool, as_json: bool) -> None:
    preview = ask(state_dir := _state_dir(config), "POST", "/api/preview", form, rows="500")
    if not as_json:
        _print_preview(preview)
    if "customers" in form and not preview["customers"]:
        raise BadInput(f"nobody could be called: {preview['reason']}")
    if dry_run:
        _done(preview, "Dry run: nothing was dispatched.", as_json)
        return
    confirm(f"Dispatch from {when(preview['start'])} to {when(preview['end'])}?", yes)
    result = ask(state_dir, "POST", "/api/events", preview["trigger"])
    _done(
        preview | result,
        f"{'Revised' if 'operator_revision' in preview['trigger'] else 'Dispatched'} {result['id']}.",
        as_json,
    )


def _print_preview(preview: dict[str, Any]) -> None:
    span = f"{when(preview['start'])} to {when(preview['end'])}"
    print(f"{preview['target_kw']:,.1f} kW less from {span} would call {preview['customers']:,}, on what is known now:")
    rows = [(row["customer"], row["name"], row["strategy"], row["expected_kw"]) for row in preview["selected"]]
    print_table(("customer", "name", "strategy", "kW if it answers"), rows, 3)
    if preview["customers"] > len(rows):
        print(f"and {preview['customers'] - len(rows):,} more")
    if preview["shortfall_kw"]:
        print(printable(f"Short by {preview['shortfall_kw']:,.1f} kW: {preview['reason']}."))
    if preview["mode"] != "running":
        print("Dispatch is paused: nobody is called until `curtaild resume`.")


def cancel(
    event: Annotated[str | None, typer.Argument(help="Its id. May be left out when only one event is open.")] = None,
    config: ConfigPath = DEFAULT_CONFIG,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Cancel an event, and release its customers at once."""
    events = ask(state_dir := _state_dir(config), "GET", "/api/status")["events"]
    open_ids = [each["id"] for each in events if each["state"] in ("active", "scheduled")]
    if event not in open_ids and (event or len(open_ids) != 1):
        others = f"the open ones are {', '.join(open_ids)}" if open_ids else "none is scheduled or active"
        raise BadInput(f"there is no open event {event!r}: {others}" if event else f"name the event: {others}")
    event = event or open_ids[0]
    confirm(f"Cancel {event}?", yes)
    _done(ask(state_dir, "POST", "/api/events", {"id": event, "cancelled": True}), f"Cancelled {event}.", as_json)


def pause(
    config: ConfigPath = DEFAULT_CONFIG,
    release: Annotated[bool, typer.Option("--release", help="Also release every customer at once.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Call nobody new until `resume`. Opt-outs, cancellations and the ends of events still take effect."""
    confirm("Release every customer and pause?" if release else "Pause dispatch?", yes)
    result = ask(_state_dir(config), "POST", "/api/mode", {"mode": "released" if release else "paused"})
    _done(result, f"Now {_MODES[result['mode']]}.", as_json)


def resume(config: ConfigPath = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """Dispatch again after `pause`."""
    _done(ask(_state_dir(config), "POST", "/api/mode", {"mode": "running"}), "Resumed.", as_json)


def exclude(
    customer: CustomerId,
    config: ConfigPath = DEFAULT_CONFIG,
    undo: Annotated[bool, typer.Option("--undo", help="Let it be called again.")] = False,
    as_json: AsJson = False,
) -> None:
    """Release a customer, and keep it out of every event."""
    result = ask(
        _state_dir(config), "POST", f"/api/customers/{quote(customer, safe='')}/exclusion", {"excluded": not undo}
    )
    _done(result, f"{customer} {'can be called again' if undo else 'is excluded'}.", as_json)


def _kind(strategy: dict[str, Any]) -> str:
    energy = f", {strategy['energy_kwh']:,.1f} kWh" if strategy["energy_kwh"] else ""
    inferred = not strategy["kind_stated"] and strategy["kind"] != "unknown"
    return f"{strategy['kind']}{energy}" + (" (inferred)" if inferred else "")


def explain(
    customer: CustomerId,
    config: ConfigPath = DEFAULT_CONFIG,
    event: Annotated[
        str | None, typer.Option(metavar="ID", help="Default: the one running, the next, or the last.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Why a customer was or was not called, and what it is thought to be good for."""
    try:
        view = ask(_state_dir(config), "GET", f"/api/customers/{quote(customer, safe='')}", event=event or "")
    except (NotRunning, StandingBy):
        from curtaild.config.file import load_config
        from curtaild.service import queries

        view = queries.explain(load_config(config), customer, event)
    if as_json:
        print_json(view)
        return
    limits = {"hours this year": view["hours_left_this_year"], "events this month": view["events_left_this_month"]}
    error = view["baseline_rrmse"]
    print_pairs(
        [
            ("customer", f"{view['customer']}  {view['name']}".strip() + (" (excluded)" if view["excluded"] else "")),
            (f"event {printable(view['event'] or '')}".strip(), view["why"]),
            (
                "answers",
                f"about {view['calls_answered']} of {view['calls_measured']} recent calls"
                if view["calls_measured"]
                else "not known until a call is measured",
            ),
            ("last reading", when(view["last_reading"]) if view["last_reading"] else "none in the last 2 days"),
            ("meter", f"{view['meter']['trust']}: {view['meter']['why']}"),
            ("left", ", ".join(f"{left:g} {what}" for what, left in limits.items() if left is not None) or "no limit"),
            (
                "baseline",
                "too little history"
                if error is None
                else f"typically {error:.1%} off (RRMSE), and {view['baseline_bias']:+.1%} on average",
            ),
        ]
    )
    print()
    print_table(
        ("strategy", "kind", "claim kW", "estimate kW", "+/- kW"),
        ((s["strategy"], _kind(s), s["claim_kw"], s["estimate_kw"], s["uncertainty_kw"]) for s in view["strategies"]),
        2,
    )
    if view["calls"]:
        print()
        print_table(
            ("event", "strategy", "start", "end", "asked kW", "delivered kW"),
            (
                (c["event"], c["strategy"], when(c["start"]), when(c["end"]), c["asked_kw"], c["delivered_kw"])
                for c in view["calls"]
            ),
            4,
        )
