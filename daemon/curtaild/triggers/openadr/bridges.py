"""The bridges that the configuration asks for."""

from paho.mqtt.client import topic_matches_sub

from curtaild.config.model import Config
from curtaild.mqtt import incoming
from curtaild.store.records import Store
from curtaild.triggers.openadr.bridge import Host
from curtaild.triggers.openadr.bridge2 import Bridge2
from curtaild.triggers.openadr.bridge3 import MOST_BYTES, REPORT, Bridge3


class Bridges:
    def __init__(self, config: Config, host: Host, store: Store) -> None:
        self.v2: Bridge2 | None = None
        self.v3: Bridge3 | None = None
        self.topic = config.openadr3.topic if config.openadr3 else None
        # VENs must not all draw the same random start, and the names are what sets them apart.
        if own := config.openadr3:
            seed = f"{own.ven_name} {own.client_id} {config.mqtt.prefix} {config.mqtt.host}"
            self.v3 = Bridge3(host, store.all(Bridge3.kind), store.all(REPORT), own, seed)
        if old := config.openadr2:
            self.v2 = Bridge2(host, store.all(Bridge2.kind), old, f"{old.ven_name} {old.ven_id}")

    def listens_on(self, topic: str) -> bool:
        return self.topic is not None and topic_matches_sub(self.topic, topic)

    def notify(self, payload: bytes, *, aged: bool, waited: bool) -> None:
        if payload and self.v3:
            incoming.check_size(payload, MOST_BYTES)
            self.v3.notify(payload, aged=aged, waited=waited)

    def catch_up(self) -> None:
        for bridge in filter(None, (self.v2, self.v3)):
            bridge.catch_up()
