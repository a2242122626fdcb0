"""Prometheus metrics. No label names a customer or an event, so their number is fixed."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from curtaild.service.daemon import Daemon

FAULTS = (
    "unreadable", "unknown_customer", "error_marker", "spike", "stale_value", "wrong_clock", "repeated_hour",
    "held_value", "register_zero", "register_reset", "register_fell",
)  # fmt: skip


class _Collector(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon

    def collect(self) -> Iterator[Metric]:
        daemon, engine = self.daemon, self.daemon.engine
        active, offer = [status for status in engine.open_statuses if status.state == "active"], engine.chores.offer
        gauges = {
            "broker_connected": ("1 while every connection to the broker stands", daemon.connected),
            "control_loop_idle_seconds": (
                "Since the control loop last finished a step",
                time.monotonic() - daemon.last_step,
            ),
            "inbox_messages": ("Received and not yet committed", daemon.backlog),
            "paused": ("1 while an operator has paused dispatch", engine.portfolio.controls.mode != "running"),
            "customers": ("In the customers file", len(engine.portfolio.fleet.numbers)),
            "customers_curtailed": ("Under a curtail command", sum(status.customers for status in active)),
            "silent_meters": ("Customers with no reading for half an hour", engine.chores.silent_meters),
            "events_active": ("Running now", len(active)),
            "events_scheduled": ("Still to begin", len(engine.open_statuses) - len(active)),
            "target_kw": ("Summed over active events", sum(status.target_kw for status in active)),
            "delivered_kw": ("Measured in the latest interval", sum(status.delivered_kw for status in active)),
            "shortfall_kw": ("Expected to be missing", sum(status.shortfall_kw for status in active)),
            "capacity_expected_kw": ("On offer for the coming window", offer.expected_kw if offer else 0),
            "capacity_firm_kw": ("The same, at 90% confidence", offer.firm_kw if offer else 0),
        }
        counters = {
            "readings": ("Accepted", engine.counts["readings"]),
            "commands": ("Sent to customers", engine.counts["commands"]),
            "reselections": ("Plans changed mid-event", engine.counts["reselected"]),
            "rejected_messages": ("Refused, whether or not that was published", engine.rejections.total),
            "vtn_errors": ("Failed exchanges with an OpenADR VTN", engine.counts["vtn_errors"]),
        }
        for family, figures in ((GaugeMetricFamily, gauges), (CounterMetricFamily, counters)):
            for name, (meaning, value) in figures.items():
                yield family(f"curtaild_{name}", meaning, value=float(value))
        faults = CounterMetricFamily("curtaild_meter_faults", "Readings left out or mended", labels=["kind"])
        for kind in FAULTS:
            faults.add_metric([kind], engine.faults[kind])
        yield faults


def exposition(daemon: Daemon) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(daemon))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
