"""The engine and its store in this process, with no broker."""

import json

from curtaild.config.checks import read_setup
from curtaild.mqtt.links import Message, Ready
from curtaild.service.engine import Engine
from harness.timing import T0, at


class Driver:
    """Keeps all that the engine has published. The wall clock stands at `wall_s`."""

    def __init__(self, site, wall_s=T0):
        self.site, self.wall_s, self.published, self.engine = site, wall_s, [], None
        self.restart()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.engine.close()

    def restart(self):
        if self.engine:
            self.engine.close()
        self.engine = Engine(*read_setup(self.site.config), lambda: self.wall_s)
        self.step(Ready(1))

    def step(self, *inputs):
        """Each input is a change of a link, or a topic, a payload and perhaps `retained`."""
        self.engine.step([message(*each) if type(each) is tuple else each for each in inputs])
        while (output := self.engine.take_output()).wants_step:
            self.engine.step([])
            self.published += output.urgent
        self.published += output.later + output.urgent

    def tick(self, minute):
        self.step(("dr/clock", {"time": at(minute)}))

    def payloads(self, part):
        return [json.loads(each.payload) for each in self.published if part in each.topic]

    def curtailed(self):
        latest = {each.topic: json.loads(each.payload) for each in self.published if "commands" in each.topic}
        return {topic.rpartition("/")[2] for topic, command in latest.items() if command["action"] == "curtail"}


def message(topic, payload, *more):
    return Message(topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), *more)
