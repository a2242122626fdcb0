"""Say why a message was refused, without letting a flood of bad ones become a flood of our own."""

import time

from curtaild.log import log
from curtaild.mqtt.outgoing import Publication, RejectedPayload, encoded

_BURST = 100
_PER_SECOND = 5


class Rejections:
    def __init__(self, topic: str) -> None:
        self.topic = topic
        self._allowance, self._at, self._suppressed = float(_BURST), time.monotonic(), 0

    def refuse(self, topic: str, reason: str) -> list[Publication]:
        now = time.monotonic()
        self._allowance, self._at = min(_BURST, self._allowance + (now - self._at) * _PER_SECOND), now
        if self._allowance < 1:
            self._suppressed += 1
            return []
        self._allowance -= 1
        payload = RejectedPayload(topic=topic[:500], reason=reason[:1000])
        if self._suppressed:
            payload["suppressed"], self._suppressed = self._suppressed, 0
        log.warning(f"Refused a message: {payload['reason']}", **payload)
        return [Publication(self.topic, encoded(payload), retain=False)]
