"""One event through the loss of each part, with real servers on loopback and simulated customers: `make drill`.

It starts PostgreSQL, three broker nodes, a parent and two portfolios, each daemon with a standby. During the event it
kills one leader, freezes another, kills a broker node and restarts PostgreSQL.
"""

import argparse
import os
import signal
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

from harness.cluster import PASSWORD, Cluster, Roamer
from harness.postgres import Postgres
from harness.site import LOAD_KW, Site
from harness.timing import wait_for

PORTFOLIOS = ("north", "south")
CLAIMS_KW = {f"c.{n}": 10.0 + n for n in range(16)}
TARGET_KW, STEP_S = 240, 5


def iso(moment):
    return datetime.fromtimestamp(moment, UTC).isoformat()


class Premises:
    """Every customer holds the contract, sheds just what it claims, and meters its load."""

    def __init__(self, ports):
        self.commands, self.shed_kw = {}, {}
        self._stopping = threading.Event()
        self._client = Roamer(ports, "head-end", [f"{prefix}/commands/+" for prefix in PORTFOLIOS], self._obey)

    def __enter__(self):
        self._client.__enter__()
        threading.Thread(target=self._meter, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._client.__exit__()

    def _obey(self, topic, command):
        if command["seq"] >= self.commands.get(topic, command)["seq"]:
            self.commands[topic] = command

    def _is_shedding(self, prefix, name, moment):
        command = self.commands.get(f"{prefix}/commands/{name}", {})
        if command.get("action") != "curtail":
            return False
        start, until = (datetime.fromisoformat(command[key]).timestamp() for key in ("start", "until"))
        return start <= moment < until

    def _meter(self):
        end = time.time() // 60 * 60
        while not self._stopping.wait(max((end := end + STEP_S) - time.time(), 0)):
            self.shed_kw[end] = 0
            for prefix in PORTFOLIOS:
                shed_kw = {name: kw * self._is_shedding(prefix, name, end - 1) for name, kw in CLAIMS_KW.items()}
                self.shed_kw[end] += sum(shed_kw.values())
                stamp = {"time": iso(end), "seconds": STEP_S}
                self._client.send(
                    f"{prefix}/meters", [stamp | {"customer": name, "kw": LOAD_KW - kw} for name, kw in shed_kw.items()]
                )


def daemon(folder, prefix, name, cluster, postgres):
    (folder / name).mkdir()
    site, is_parent = Site(folder / name, None), prefix not in PORTFOLIOS
    rows = "".join(f"{customer},all,{kw},generator\n" for customer, kw in CLAIMS_KW.items())
    site.write("customers.csv", "customer,strategy,expected_kw,kind\n" + rows)
    children = "".join(f'[[portfolios]]\nprefix = "{own}"\n' for own in PORTFOLIOS)
    site.config.write_text(
        f"""timezone = "UTC"
        interval_minutes = 1
        {"" if is_parent else 'customers = "customers.csv"'}
        [mqtt]
        hosts = {[f"127.0.0.1:{port}" for port in cluster.ports]}
        prefix = "{prefix}"
        username = "{"parent" if is_parent else "curtaild"}"
        password_env = "BROKER_PASSWORD"
        [store]
        url = "{postgres.url()}"
        name = "{name}"
        [rules]
        min_on_minutes = 1
        min_off_minutes = 1
        {children if is_parent else ""}"""
    )
    return site


def import_history(site):
    now = int(time.time()) // 60 * 60
    rows = (f"{name},{iso(moment)},{LOAD_KW}\n" for name in CLAIMS_KW for moment in range(now - 5 * 3600, now + 60, 60))
    ran = site.cli("import", "readings", site.write("history.csv", "customer,timestamp,kw\n" + "".join(rows)))
    assert ran.code == 0, ran.err


def run(folder, minutes, say=lambda words: None):
    """Gives what was measured."""
    with ExitStack() as stack:
        postgres, cluster = stack.enter_context(Postgres()), stack.enter_context(Cluster(folder))
        utility = stack.enter_context(Roamer(cluster.ports, "utility", ["+/status/#"]))
        premises = stack.enter_context(Premises(cluster.ports))
        sites = {
            f"{prefix}-{letter}": stack.enter_context(daemon(folder, prefix, f"{prefix}-{letter}", cluster, postgres))
            for prefix in ("hq", *PORTFOLIOS)
            for letter in "ab"
        }
        for prefix in PORTFOLIOS:
            import_history(sites[f"{prefix}-a"])
        for site in sites.values():
            site.spawn(env=os.environ | {"BROKER_PASSWORD": PASSWORD})

        def heard(prefix, topic):
            return utility.latest.get(f"{prefix}/status/{topic}", {})

        def replace_leader(prefix, how):
            before, began = heard(prefix, "leader")["leader"], time.monotonic()
            sites[before].process.send_signal(how)
            wait_for(lambda: heard(prefix, "leader")["leader"] != before, f"a standby of {prefix}")
            say(f"{how.name} to {before}: its standby leads after {time.monotonic() - began:.1f} s")
            return sites[before], time.monotonic() - began

        def all_online():
            return all(heard(prefix, "daemon") == {"state": "online"} for prefix in ("hq", *PORTFOLIOS))

        wait_for(lambda: all_online() and all(heard(own, "capacity") for own in PORTFOLIOS), "all to be online", 90)
        start = int(time.time() + 62) // 60 * 60
        end = start + 60 * minutes
        utility.send("hq/events", {"id": "drill", "start": iso(start), "end": iso(end), "target_kw": TARGET_KW})
        say(f"{TARGET_KW} kW asked for {minutes} minutes from {iso(start)}")

        def at_share(share):
            time.sleep(max(start + share * (end - start) - time.time(), 0))

        at_share(0.05)
        _, after_kill_s = replace_leader("north", signal.SIGKILL)
        at_share(0.15)
        frozen, after_freeze_s = replace_leader("south", signal.SIGSTOP)
        frozen.process.send_signal(signal.SIGCONT)
        at_share(0.3)
        cluster.kill(0)
        say("Killed the broker node that all were connected to")
        at_share(0.6)
        postgres.stop()
        postgres.start()
        say("Restarted PostgreSQL as after a crash")
        at_share(1)

        wait_for(lambda: end in premises.shed_kw, "the last reading")
        by_minute_kw = [
            sum(kw for moment, kw in dict(premises.shed_kw).items() if first < moment <= first + 60) * STEP_S / 60
            for first in range(start, end, 60)
        ]
        metered_kwh = sum(by_minute_kw) / 60

        def is_settled():
            status = heard("hq", "events/drill")
            return status["state"] == "completed" and abs(status["delivered_kwh"] - metered_kwh) < 0.002

        def still_curtailed():
            return [topic for topic, command in premises.commands.items() if command["action"] == "curtail"]

        with suppress(TimeoutError):
            wait_for(lambda: is_settled() and not still_curtailed() and all_online(), seconds=60)
        return {
            "takeover after a kill, s": after_kill_s,
            "takeover after a freeze, s": after_freeze_s,
            "lowest minute, share of the target": min(by_minute_kw) / TARGET_KW,
            "highest minute, share of the target": max(by_minute_kw) / TARGET_KW,
            "shed by the simulated meters, kWh": metered_kwh,
            "settled by the parent, kWh": sites["hq-b"].cli("report", "drill", "--json").json()["delivered_kwh"],
            "customers not released": len(still_curtailed()),
            "all online": all_online(),
        }


def faults_in(figures):
    settled, shed = figures["settled by the parent, kWh"], figures["shed by the simulated meters, kWh"]
    checks = {
        "a takeover took over 10 s": max(figures["takeover after a kill, s"], figures["takeover after a freeze, s"])
        > 10,
        "delivery fell under 90% of the target": figures["lowest minute, share of the target"] < 0.9,
        "the settlement differs from the meters": abs(settled - shed) > 0.002,
        "a customer was not released": figures["customers not released"],
        "a daemon's status is not online": not figures["all online"],
    }
    return [words for words, failed in checks.items() if failed]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=6)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="an empty one, for the logs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        figures = run(arguments.keep or Path(folder), arguments.minutes, lambda words: print(words, flush=True))
    for name, value in figures.items():
        print(f"{name}: {round(value, 3) if isinstance(value, float) else value}")
    raise SystemExit("; ".join(faults_in(figures)) or 0)


if __name__ == "__main__":
    main()
