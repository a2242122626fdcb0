"""Pins what the adapter needs from inside aiomqtt and paho: a message comes again until it is acknowledged."""

import asyncio

from curtaild.mqtt.endpoint import Endpoint
from curtaild.mqtt.session import Session
from harness.broker import Probe


async def test_a_message_is_acknowledged_only_when_we_say(mosquitto, broker):
    async def visit(acknowledge):
        """What arrives up to a marker that is sent after connecting."""
        heard, marked = [], asyncio.Event()

        def receive(_session, message):
            heard.append(message)
            if message.payload == str(visits).encode():
                marked.set()

        async def serve(session):
            probe.send("t", visits)
            await marked.wait()
            if acknowledge:
                session.acknowledge([message.mid for message in heard])
            await asyncio.sleep(0.1)
            assert not asyncio.get_running_loop().remove_writer(session._paho.socket()), "the loop would spin"

        await asyncio.wait_for(Session(Endpoint("127.0.0.1", broker.port, "pinned"), receive).run(["t"], serve), 20)
        return [int(message.payload) for message in heard]

    with Probe(broker.port) as probe:
        for visits, (acknowledge, expected) in enumerate([(False, [0]), (True, [0, 1]), (True, [2])]):  # noqa: B007
            assert await visit(acknowledge) == expected
