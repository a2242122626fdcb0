"""The demo on a terminal. It prints as it goes, so the whole event stays in the scroll-back."""

from datetime import datetime
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from curtaild.cli.common import print_json, print_table
from curtaild.simulation import campus as script
from curtaild.simulation.demo import Scene
from curtaild.simulation.rig import Outcome

_BAR = 32  # characters up to the target
_INTERVAL_S = 900


def _clock(moment: int) -> str:
    return f"{datetime.fromtimestamp(moment, script.ZONE):%H:%M}"


def _figures(result: Outcome) -> dict[str, object]:
    return {
        "tracking_error": round(result.tracking, 4),
        "delivered_kwh": round(float(result.delivered_kw.sum()) / 4, 1),
        "energy_share": round(result.energy_share, 4),
        "customers": result.customers,
        "delivered_kw": result.delivered_kw.round(1).tolist(),
    }


class DemoView:
    def __init__(self, as_json: bool) -> None:
        self.as_json, self.console = as_json, Console(highlight=False, markup=False, quiet=as_json)
        self.live = Live(console=self.console, transient=True, auto_refresh=False, redirect_stdout=False)
        self.intervals = self.decisions = 0
        self.introduced = self.drop_out_shown = False

    def __enter__(self) -> Self:
        if self.console.is_terminal:
            self.live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.live.stop()

    def _say(self, moment: int, words: str, style: str) -> None:
        for number, line in enumerate(Text(words).wrap(self.console, max(self.console.width - 8, 20))):
            self.console.print(f"{'' if number else _clock(moment):5}  {line.plain.rstrip()}", style=style)

    def _bar(self, moment: int, kw: float) -> Text:
        share = kw / script.TARGET_KW
        filled = min(max(round(share * _BAR), 0), _BAR + 10)
        block, mark = ("#", "|") if self.console.options.ascii_only else ("█", "┃")
        cells = (block * filled).ljust(_BAR + 10)
        style = "green" if abs(share - 1) <= 0.05 else "yellow" if abs(share - 1) <= 0.15 else "red"
        parts = f"{_clock(moment)}  ", (cells[:_BAR], style), mark, (cells[_BAR:], style)
        return Text.assemble(*parts, f"{kw:6,.0f} kW {share:5.0%}")

    def show(self, scene: Scene) -> None:
        if not self.introduced:
            self.introduced = True
            self.console.print("A simulated campus is asked for 2,000 kW less from 13:00 to 17:00.", style="bold")
            self.console.print("Each bar is a quarter-hour's metered delivery. The line is the target.")
            self.console.print(
                f"Watch it in a browser: {scene.console}\n(--keep-open keeps that page up afterwards.)\n",
                soft_wrap=True,
            )
        delivered = [] if scene.so_far is None else scene.so_far.delivered_kw.tolist()
        for kw in delivered[self.intervals :]:
            self.intervals += 1
            self.console.print(self._bar(script.START + self.intervals * _INTERVAL_S, kw))
        if scene.dropped and not self.drop_out_shown:
            self.drop_out_shown = True
            name, kw = scene.dropped
            self._say(script.DROP_OUT_AT, f"{name} drops out without a word, taking {kw:,.0f} kW with it.", "bold red")
        for decision in scene.decisions[self.decisions :]:
            self._say(
                decision.time, ("Re-selection: " if decision.kind == "reselected" else "") + decision.reason, "cyan"
            )
        self.decisions = len(scene.decisions)
        status = scene.status
        line = f"{_clock(scene.now)}  {status.get('state', '')}: expecting {status.get('expected_kw', 0):,.0f} kW"
        self.live.update(Text(f"{line} from {status.get('customers', 0)} customers", "dim"), refresh=True)

    def finish(self, scene: Scene) -> None:
        self.live.stop()
        assert scene.so_far is not None and scene.without_reselection is not None
        results = {"with_reselection": scene.so_far, "without_reselection": scene.without_reselection}
        if self.as_json:
            head = {
                "simulated": True,
                "target_kw": script.TARGET_KW,
                "dropped_out": scene.dropped and scene.dropped.customer,
            }
            count = sum(decision.kind == "reselected" for decision in scene.decisions)
            print_json(head | {"reselections": count} | {name: _figures(result) for name, result in results.items()})
            return
        rows = [
            ("mean error by interval", *(f"{result.tracking:.1%}" for result in results.values())),
            ("energy, of the 8,000 kWh asked", *(f"{result.energy_share:.1%}" for result in results.values())),
            ("lowest interval", *(f"{result.delivered_kw.min():,.0f} kW" for result in results.values())),
            ("customers called", *(result.customers for result in results.values())),
        ]
        print()
        print_table(("Result (simulated)", "with re-selection", "no re-selection"), rows)
