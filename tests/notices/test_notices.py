"""Notices, through Apprise to a real SMTP server."""

import email
import email.policy
import socket
from contextlib import ExitStack

import pytest
from aiosmtpd.controller import Controller

from curtaild.mqtt.embedded import free_port
from harness.engine import Driver
from harness.timing import at

CUSTOMERS = """customer,strategy,expected_kw,name,contacts
c1,light,20,Hall <one>,"one@example.org, two@example.org"
c1,deep,60,,
c2,deep,60,,spare@example.org
"""


class Mailbox:
    def __init__(self):
        self.port, self.mail, self._server = free_port(), [], None

    def open(self):
        self._server = Controller(self, hostname="127.0.0.1", port=self.port)
        self._server.start()

    def close(self):
        if self._server:
            self._server.stop()

    async def handle_DATA(self, _server, _session, envelope):
        self.mail += [
            (to, email.message_from_bytes(envelope.content, policy=email.policy.default)) for to in envelope.rcpt_tos
        ]
        return "250 OK"

    def of(self, name):
        return [message["Subject"] for to, message in list(self.mail) if to == f"{name}@example.org"]


@pytest.fixture
def mailbox():
    yield (own := Mailbox())
    own.close()


def set_up(site, port, more=""):
    url = f"mailto://127.0.0.1:{port}?from=curtaild@example.org"
    site.configure(f'[notices]\nmail_url = "{url}"\noperators = ["desk@example.org"]\n{more}')
    site.write("customers.csv", CUSTOMERS)
    site.customers = {"c1": {"light": 20, "deep": 60}, "c2": {"deep": 60}}
    site.import_history()


def test_each_step_is_told_once(site, mailbox):
    mailbox.open()
    set_up(site, mailbox.port)
    site.start().tick(0)
    site.trigger(start=30, end=150, target_kw=19)
    site.wait(lambda: len(mailbox.mail) == 3)
    site.play(75)
    site.wait(lambda: len(mailbox.of("two")) == 2)
    site.trigger(start=30, end=150, target_kw=55, revision=1)
    site.play(120)
    site.wait(lambda: len(mailbox.of("two")) == 3)
    site.play(165)
    site.wait(lambda: [len(mailbox.of(name)) for name in ("one", "two", "spare")] == [4, 4, 2])
    steps = ("Coming event", "Reduce load", "Change to your call", "All clear")
    assert mailbox.of("one") == mailbox.of("two") == [f"{step}: Hall <one>" for step in steps]
    assert mailbox.of("spare") == ["Coming event: c2", "All clear: c2"]
    assert any(
        "light, for about 20.0 kW less, Wed 15 Jul, 12:30 to 14:30 UTC" in own.get_body().get_content()
        for _, own in mailbox.mail
    )


def test_a_server_that_hangs_delays_no_command_and_notices_outlast_a_restart(site, mailbox):
    set_up(site, mailbox.port)
    with ExitStack() as stack:
        stack.enter_context(socket.create_server(("127.0.0.1", mailbox.port)))  # it never says hello
        site.start().tick(0)
        site.trigger(target_kw=500)
        site.play(45)
        assert len(site.probe.curtailed()) == 2
        site.kill()
    mailbox.open()
    site.start().wait(lambda: len(mailbox.mail) == 4)
    site.tick(60)
    assert (mailbox.of("one"), mailbox.of("desk")) == (
        ["Reduce load: Hall <one>"],
        ["curtaild dr: event e1 is in trouble"],
    )


def test_operators_hear_of_a_lost_broker_and_of_its_return(site, mailbox):
    mailbox.open()
    set_up(site, mailbox.port, "broker_lost_seconds = 2")
    site.start().tick(0)
    site.broker.stop()
    site.wait(lambda: "curtaild dr: no connection to the broker" in mailbox.of("desk"))
    site.broker.start()
    assert site.wait(lambda: mailbox.of("desk")[-1] == "curtaild dr: the broker is back")


def test_a_call_that_was_never_sent_gives_way_to_its_all_clear_and_a_failure_is_a_warning(offline):
    set_up(offline, 1)
    with Driver(offline) as driver:
        driver.tick(0)
        driver.step(("dr/events", {"id": "e", "end": at(60), "target_kw": 19}))
        driver.step(("dr/events", {"id": "e", "cancelled": True}))
        desk = driver.engine.notices
        due = desk.due(0, set(), 10)
        assert [own.notice["title"] for own in due] == ["All clear: Hall <one>"] * 2
        desk.done(due[0], 0, delivered=False)
        assert (len(desk.due(1, set(), 10)), len(desk.due(60, set(), 10))) == (1, 2)
        assert "1 notice could not be sent" in driver.engine.vitals().warnings[0]


@pytest.mark.parametrize(
    ("contact", "words"),
    [
        ("Front desk", "not a mail address"),
        ("+1 (555) 123-0000", "needs notices.sms_url"),
        ("nope://s3cret", "nope://"),
    ],
)
def test_check_names_a_contact_that_cannot_be_reached_and_shows_no_secret(offline, contact, words):
    set_up(offline, 1)
    offline.write("customers.csv", f"customer,strategy,expected_kw,contacts\na,all,5,{contact}\n")
    ran = offline.cli("check")
    assert (ran.code, "customer 'a': contact 1" in ran.err, words in ran.err, "s3cret" in ran.err) == (
        78,
        True,
        True,
        False,
    )
