"""Prometheus metrics. No label names a customer or an event, so their number is fixed."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from curtaild.web.backend import Backend

FAULTS = (
    "unreadable", "unknown_customer", "error_marker", "spike", "stale_value", "wrong_clock", "repeated_hour",
    "held_value", "register_zero", "register_reset", "register_fell", "offline", "power_while_off", "no_voltage",
    "count_disagrees", "disputed",
)  # fmt: skip


class _Collector(Collector):
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def collect(self) -> Iterator[Metric]:
        loop, engine = self.backend.loop_vitals, self.backend.engine_vitals
        active, offer = [status for status in engine.open_statuses if status.state == "active"], engine.offer
        gauges = {
            "leader": ("1 for the daemon that dispatches, and 0 for a standby", self.backend.role.name == "leader"),
            "broker_connected": ("1 while every connection to the broker stands", loop.connected),
            "control_loop_idle_seconds": ("Since the control loop last finished a step", loop.idle_s),
            "inbox_messages": ("Received and not yet committed", loop.backlog),
            "problems": ("Listed by /healthz, which fails with any", len(engine.problems) + len(loop.problems)),
            "warnings": ("Listed by /healthz", len(engine.warnings) + len(loop.warnings)),
            "unconfirmed_publishes": ("Sent more than once, and not yet confirmed", loop.unconfirmed_publishes),
            "unconfirmed_restores": ("Relays that have not reported on, a minute after", engine.unconfirmed_restores),
            "paused": ("1 while an operator has paused dispatch", engine.paused),
            "customers": ("In the customers file", engine.customers),
            "customers_curtailed": ("Under a curtail command", sum(status.customers for status in active)),
            "silent_meters": ("Customers with no reading for half an hour", engine.silent_meters),
            "events_active": ("Running now", len(active)),
            "events_scheduled": ("Still to begin", len(engine.open_statuses) - len(active)),
            "target_kw": ("Summed over active events", sum(status.target_kw for status in active)),
            "delivered_kw": ("Measured in the latest interval", sum(status.delivered_kw for status in active)),
            "shortfall_kw": ("Expected to be missing, or over a cap", sum(status.shortfall_kw for status in active)),
            "capacity_expected_kw": ("On offer for the coming window", offer.expected_kw if offer else 0),
            "capacity_firm_kw": ("The same, at 90% confidence", offer.firm_kw if offer else 0),
        }
        counters = {
            "readings": ("Accepted", engine.counts["readings"]),
            "commands": ("Sent to customers", engine.counts["commands"]),
            "reselections": ("Plans changed mid-event", engine.counts["reselected"]),
            "rejected_messages": ("Refused, whether or not that was published", engine.counts["refusals"]),
            "own_faults": ("Work that failed through a fault in curtaild", engine.own_faults),
            "lost_sessions": ("Connections on which the broker had lost our session", engine.counts["session_lost"]),
            "vtn_errors": ("Failed exchanges with an OpenADR VTN", loop.source_errors),
        }
        for family, figures in ((GaugeMetricFamily, gauges), (CounterMetricFamily, counters)):
            for name, (meaning, value) in figures.items():
                yield family(f"curtaild_{name}", meaning, value=float(value))
        faults = CounterMetricFamily("curtaild_meter_faults", "Readings left out or mended", labels=["kind"])
        for kind in FAULTS:
            faults.add_metric([kind], engine.meter_faults[kind])
        yield faults


def exposition(backend: Backend) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(backend))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
