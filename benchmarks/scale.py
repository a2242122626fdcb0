"""The daemon at scale, through Mosquitto, on the system clock, with 3 strategies and weeks of history."""

import argparse
import asyncio
import compileall
import json
import multiprocessing
import os
import socket
import struct
import tempfile
import threading
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import aiomqtt
import numpy as np

import common
import curtaild
from curtaild.calendar import DAY, MINUTE
from curtaild.config.file import load_config
from curtaild.metering.history import BLOCK, Tiles
from curtaild.simulation.loads import Buildings
from curtaild.store.lease import LENGTH_S as LEASE_S
from curtaild.store.records import Store
from harness.broker import Broker
from harness.postgres import Postgres
from harness.site import Site
from harness.timing import T0, from_now

BROKER = "allow_anonymous true\nmax_queued_messages 2000000\nmax_inflight_messages {}"
SINGLES, BATCH = 30_000, 1000
PATIENCE_S = 900
REPEATS = 3  # of what takes only a moment, for a median


class Fleet:
    def __init__(self, site, count, now, days=45):
        self.site, self.calendar = site, load_config(site.config).calendar()
        self.names = [f"c{n}" for n in range(count)]
        self.peak_kw = np.random.default_rng(1).lognormal(3, 0.5, count)
        self.buildings = Buildings(self.peak_kw, self.calendar, 1)
        shares = {"light": 0.08, "medium": 0.16, "deep": 0.25}
        site.enrol(
            {
                name: {s: round(share * kw, 2) for s, share in shares.items()}
                for name, kw in zip(self.names, self.peak_kw, strict=True)
            }
        )
        with closing(Store(load_config(site.config).place())) as store:
            for day in range(days, 0, -1):
                slots = range(self.calendar.slot(now - day * DAY), self.calendar.slot(now - (day - 1) * DAY))
                self.load_kw = self.buildings.load_kw(self.calendar.edges(slots))
                tiles = {
                    (n // BLOCK, slot): kw[n : n + BLOCK]
                    for slot, kw in zip(slots, self.load_kw, strict=True)
                    for n in range(0, count, BLOCK)
                }
                with store.writing():
                    store.archive.store(Tiles(tiles))

    def batches(self, end, kw, seconds=900):
        stamp = datetime.fromtimestamp(end, UTC).isoformat()
        rows = [
            f'{{"customer":"{name}","time":"{stamp}","seconds":{seconds},"kw":{value:.3f}}}'
            for name, value in zip(self.names, kw.tolist(), strict=True)
        ]
        return [f"[{','.join(rows[n : n + BATCH])}]".encode() for n in range(0, len(rows), BATCH)]

    def target_for(self, customers):
        """About so many are needed for it, at this hour."""
        return 0.85 * 0.25 * float(np.sort(self.load_kw[-1])[-customers:].sum())


def packet(kind, body):
    length, rest = b"", len(body)
    while not length or rest:
        rest, low = divmod(rest, 128)
        length += bytes([low | (128 if rest else 0)])
    return bytes([kind]) + length + body


def flood(port, messages):
    """QoS 1 publishes from a bare socket, so that the sender is not what is measured. Gives the starting time."""
    data = b"".join(
        packet(0x32, struct.pack("!H", len(t)) + t.encode() + struct.pack("!H", n % 65535 + 1) + p)
        for n, (t, p) in enumerate(messages)
    )
    with socket.create_connection(("127.0.0.1", port)) as channel:
        channel.sendall(packet(0x10, b"\0\4MQTT\4\2\0\0\0\5flood"))
        began, sender = time.perf_counter(), threading.Thread(target=channel.sendall, args=(data,))
        sender.start()
        awaited = 4 + 4 * len(messages)
        while awaited:
            awaited -= len(channel.recv(1 << 16))
        sender.join()
    return began


def bare_subscriber(port, ready, done):
    async def count():
        async with aiomqtt.Client(
            "127.0.0.1", port, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        ) as client:
            await client.subscribe("bare/#", 1)
            ready.set()
            for _ in range(SINGLES):
                await anext(client.messages)
            done.set()

    asyncio.run(count())


def until_heard_by_a_bare_subscriber(port, messages):
    ready, done = multiprocessing.Event(), multiprocessing.Event()
    multiprocessing.Process(target=bare_subscriber, args=(port, ready, done), daemon=True).start()
    ready.wait()
    began = flood(port, [("bare" + topic, payload) for topic, payload in messages])
    assert done.wait(60), "the bare subscriber lost messages"
    return time.perf_counter() - began


def until_committed(site, messages):
    """A last, bad message is refused only once all before it are committed."""
    before = len(site.probe.on("dr/rejected"))
    began = flood(site.broker.port, [*messages, ("dr/meters/marker", b"{}")])
    site.wait(lambda: len(site.probe.on("dr/rejected")) > before, 300)
    return time.perf_counter() - began


def settle_down(site):
    """Until the daemon has used almost no processor for a second."""

    def ticks():
        return sum(map(int, Path(f"/proc/{site.process.pid}/stat").read_text().split()[13:15]))

    before = -99
    while ticks() > before + 8:
        before = ticks()
        time.sleep(1)


def memory_mb(site, key="VmHWM"):
    status = Path(f"/proc/{site.process.pid}/status").read_text()
    return int(status.partition(key + ":")[2].split()[0]) / 1000


def ingest(site, fleet, figures):
    end = fleet.calendar.start(fleet.calendar.slot(time.time()))
    stamp, kw = datetime.fromtimestamp(end, UTC).isoformat(), fleet.load_kw[-1]
    singles = [
        (
            f"/meters/c{n % len(kw)}",
            json.dumps({"time": stamp, "seconds": 900, "kw": round(float(kw[n % len(kw)]), 3)}).encode(),
        )
        for n in range(SINGLES)
    ]
    own_s, bare_s = [], []
    for _ in range(REPEATS):
        bare_s.append(until_heard_by_a_bare_subscriber(site.broker.port, singles))
        own_s.append(until_committed(site, [("dr" + topic, payload) for topic, payload in singles]))
        settle_down(site)
    figures["single readings a second"] = SINGLES / np.median(own_s)
    figures["as a share of a bare aiomqtt subscriber's"] = np.median(bare_s) / np.median(own_s)
    batches = fleet.batches(end, kw) * (1_000_000 // len(kw))
    figures["batched readings a second"] = 1_000_000 / until_committed(
        site, [("dr/meters", batch) for batch in batches]
    )


def dispatch(site, fleet, figures):
    probe, called = site.probe, len(fleet.names) // 10

    def timed(event):
        """Seconds to the first command and to the last, and how many there were."""
        first = len(probe.heard)
        began = time.perf_counter()
        probe.send("dr/events", event)
        site.wait(lambda: any("commands" in topic for topic, _ in probe.heard[first : first + 20]), PATIENCE_S)
        first_s = time.perf_counter() - began
        site.wait(
            lambda: probe.status("big").get("revision") == event["revision"] and probe.status("big")["expected_kw"] > 0,
            PATIENCE_S,
        )
        return first_s, time.perf_counter() - began, sum("commands" in topic for topic, _ in probe.heard[first:])

    event = {"id": "big", "end": from_now(4 * 3600), "target_kw": fleet.target_for(called * 3 // 2), "revision": 0}
    names = ("trigger to first command, s", "to the last, s", "commands")
    figures.update(zip(names, timed(event), strict=True))
    seconds = []
    for revision in range(1, REPEATS + 1):
        settle_down(site)
        seconds.append(timed(event | {"target_kw": (1 + 0.1 * revision) * event["target_kw"], "revision": revision})[0])
    figures["one re-selection, to its first command, s"] = np.median(seconds)
    figures["peak memory, MB"] = memory_mb(site)


def until_online(site, cause):
    """Seconds from calling `cause` until a daemon says that it is in control."""
    before, began = site.probe.on("dr/status/daemon").count({"state": "online"}), time.perf_counter()
    cause()
    site.wait(lambda: site.probe.on("dr/status/daemon").count({"state": "online"}) > before, PATIENCE_S)
    return time.perf_counter() - began


def wait_for_review(offset_s=1):
    """Plans are reviewed at the start of each minute."""
    time.sleep(MINUTE - (time.time() - min(offset_s, 0)) % MINUTE + max(offset_s, 0))


def restart(site, review_due=True):
    """Seconds until it is in control, and until it has published every command again."""
    if not review_due:
        wait_for_review()
        settle_down(site)
    site.kill()
    time.sleep(LEASE_S if site.store_url else 0)
    if review_due:
        wait_for_review()
    first, commands, began = len(site.probe.heard), len(site.probe.commands()), time.perf_counter()
    online_s = until_online(site, site.spawn)
    site.wait(lambda: len(site.probe.heard) > first + commands, PATIENCE_S)
    return online_s, time.perf_counter() - began


def recover(site, figures):
    names = ("restart until in control, with a review due, s", "and until every command has been published again, s")
    figures.update(zip(names, np.median([restart(site) for _ in range(REPEATS)], 0), strict=True))
    figures["restart between reviews, s"] = restart(site, review_due=False)[0]
    if not site.store_url:
        return
    (site.folder / "standby").mkdir()
    with Site(site.folder / "standby", site.broker, site.store_url) as standby:
        standby.config.write_text(site.config.read_text().replace(site.folder.name, "standby"))
        standby.enrol(site.customers)
        standby.spawn()
        settle_down(standby)
        wait_for_review()
        settle_down(site)
        figures["planned handover, between reviews, s"] = until_online(site, lambda: site.cli("handover"))
        settle_down(site)
        time.sleep(LEASE_S)
        wait_for_review(-2)
        figures["takeover after a kill, with a review due, s"] = until_online(site, standby.kill)


def measure(count, arguments, store_url=None):
    figures = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), BROKER.format(arguments.inflight)) as broker,
        Site(Path(folder), broker, store_url) as site,
    ):
        site.configure(clock="system", zone=f"Etc/GMT{(time.gmtime().tm_hour - arguments.hour + 14) % 24 - 14:+}")
        fleet = Fleet(site, count, time.time(), arguments.days)
        os.sync()
        until_online(site, site.spawn)
        settle_down(site)
        ingest(site, fleet, figures)
        settle_down(site)
        dispatch(site, fleet, figures)
        recover(site, figures)
    return figures


def month(count):
    """Thirty days on the external clock, with two events a week. Customers shed 90% of what they are asked for.

    Meters report each quarter-hour around an event, and every four hours otherwise. Prints the memory every third day.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), BROKER.format(1000)) as broker,
        Site(Path(folder), broker) as site,
    ):
        fleet = Fleet(site, count, T0)
        until_online(site, site.spawn)

        def play(end, kw, seconds):
            for name, command in site.probe.curtailed().items():
                kw[int(name[1:])] -= 0.9 * site.customers[name][command["strategy"]]
            until_committed(site, [("dr/meters", batch) for batch in fleet.batches(end, kw, seconds)])
            site.tick((end - T0) / 60)
            site.probe.heard.clear()

        site.tick(0)
        for day in range(30):
            edges, has_event = T0 + day * DAY + 900 * np.arange(97), day % 7 in (1, 6)
            if has_event:
                target_kw = fleet.target_for(count // 10)
                site.trigger(str(day), day * 1440 + 60, day * 1440 + 180, target_kw=target_kw)
            load_kw = fleet.buildings.load_kw(edges)
            for first in range(0, 96, 16):
                if has_event and first == 0:
                    for step in range(16):
                        play(int(edges[step + 1]), load_kw[step], 900)
                else:
                    play(int(edges[first + 16]), load_kw[first : first + 16].mean(0), 4 * 3600)
            if day % 3 == 2:
                print(f"day {day + 1}: {memory_mb(site, 'VmRSS'):,.0f} MB, peak {memory_mb(site):,.0f} MB", flush=True)


def shown(figure):
    return "" if figure is None else f"{figure:,.0f}" if figure > 50 else f"{figure:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--postgres", action="store_true", help="each size on PostgreSQL too, and then with a standby")
    parser.add_argument(
        "--hour", type=int, default=13, help="of the local day: before 5, two days' baselines are needed"
    )
    parser.add_argument("--days", type=int, default=45, help="of history")
    parser.add_argument("--inflight", type=int, default=1000, help="the broker's max_inflight_messages")
    parser.add_argument("--month", action="store_true", help="follow memory over a simulated month instead")
    arguments = parser.parse_args()
    compileall.compile_dir(Path(curtaild.__file__).parent, quiet=1)  # as pip does, except for an editable install
    if arguments.month:
        month(arguments.customers[-1])
        return
    results = {}
    for count in arguments.customers:
        results[f"{count:,}"] = measure(count, arguments)
        if arguments.postgres:
            with Postgres() as server:
                results[f"{count:,} on PostgreSQL"] = measure(count, arguments, server.url())
    names = dict.fromkeys(name for own in results.values() for name in own)
    common.table(
        ["customers", *results], [[name, *(shown(own.get(name)) for own in results.values())] for name in names]
    )


if __name__ == "__main__":
    main()
