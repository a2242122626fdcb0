"""TLS, passwords, the shipped access list and the systemd unit."""

import os
import re
import shutil
import ssl
import subprocess

import pytest
import trustme

from harness.broker import Broker, Probe
from harness.site import ROOT, Site
from harness.timing import at, from_now

PASSWORD = "s3cret-of-the-daemon"
UNIT = ROOT / "systemd" / "curtaild.service"


@pytest.fixture
def guarded(tmp_path, mosquitto):
    """A broker with the shipped settings and access list."""
    (passwords := tmp_path / "passwd").touch(0o600)
    for user in ("curtaild", "utility", "monitor", "c1"):
        subprocess.run(["mosquitto_passwd", "-b", passwords, user, PASSWORD], check=True)
    settings = re.sub(r"(?m)^(listener|persistence).*", "", (ROOT / "config" / "mosquitto.conf").read_text())
    settings = settings.replace("/etc/mosquitto/passwd", str(passwords)).replace("/etc/mosquitto", str(ROOT / "config"))
    with Broker(tmp_path, settings) as broker, Site(tmp_path, broker) as site:
        site._probe = Probe(broker.port, ["dr/#"], ("monitor", PASSWORD))
        yield site


@pytest.mark.parametrize("place", ['password_file = "pw"', 'password_env = "PW"', 'password_credential = "pw"'])
def test_a_password_from_each_place_stays_out_of_the_log(guarded, place):
    guarded.write("pw", PASSWORD + "\r\n")
    guarded.configure('[log]\nlevel = "debug"', mqtt=f'username = "curtaild"\n{place}')
    guarded.start(env=os.environ | {"PW": PASSWORD, "CREDENTIALS_DIRECTORY": str(guarded.folder)})
    assert PASSWORD not in guarded.log()


def test_a_refused_password_is_named_and_tried_again(guarded):
    guarded.write("pw", "not-the-password")
    guarded.configure(mqtt='username = "curtaild"\npassword_file = "pw"')
    guarded.spawn()
    guarded.wait(lambda: guarded.log().count("refused the username, password") > 1)
    assert "not-the-password" not in guarded.log()


def test_a_password_in_the_configuration_is_refused_and_not_shown(offline):
    offline.configure(mqtt=f'password = "{PASSWORD}"')
    ran = offline.cli("check")
    assert (ran.code, "password_file" in ran.err, PASSWORD in ran.err) == (78, True, False)


def test_under_the_access_list_a_customer_reaches_only_its_own_topics(guarded):
    guarded.write("pw", PASSWORD)
    guarded.configure(clock="system", mqtt='username = "curtaild"\npassword_file = "pw"')
    guarded.start()
    port, event = (
        guarded.broker.port,
        {"end": at(60 * 24 * 365 * 50), "start": at(60 * 24 * 365 * 50 - 60), "target_kw": 1},
    )
    with (
        Probe(port, ["#"], ("c1", PASSWORD)) as customer,
        Probe(port, ["dr/status/#"], ("utility", PASSWORD)) as utility,
    ):
        for topic, payload in {
            "dr/events": {"id": "forged", **event},
            "dr/meters/c2": {"kw": 1},
            "dr/meters": [{"customer": "c2", "kw": 1}],
            "dr/replies/c2": {"event": "real", "reply": "opt_out"},
            "dr/commands/c2": {"seq": 1e18, "action": "release"},
            "dr/meters/c1": {"kw": 100},
        }.items():
            customer.send(topic, payload).wait_for_publish()
        guarded.wait(guarded.exported)
        utility.send("dr/events", {"id": "real", "end": from_now(600), "target_kw": 5000})
        guarded.wait(lambda: len(guarded.probe.curtailed()) == 6 and customer.heard and utility.status("real"))
        assert set(customer.latest) == {"dr/commands/c1"}
    assert {name for name, _ in guarded.exported()} == {"c1"}
    assert not guarded.probe.status("forged")


@pytest.fixture
def encrypted(tmp_path, mosquitto):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    for name, subject in (("broker", "127.0.0.1"), ("client", "curtaild")):
        authority.issue_cert(subject).private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    files = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.pem"
    with (
        Broker(tmp_path, f"{files}\nrequire_certificate true\nallow_anonymous true") as broker,
        Site(tmp_path, broker) as site,
    ):
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        context.load_cert_chain(tmp_path / "client.pem")
        site._probe = Probe(broker.port, tls=context)
        yield site


def test_tls_with_a_client_certificate(encrypted):
    encrypted.configure(mqtt='ca_file = "ca.pem"\ncert_file = "client.pem"')
    encrypted.start().probe.send("dr/meters", [{"customer": "c1", "time": at(-n), "kw": 1} for n in range(9000)])
    encrypted.tick(0)
    assert len(encrypted.exported()) == 601


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('ca_file = "other.pem"\ncert_file = "client.pem"', "could not be verified"),
        ('host = "localhost"\nca_file = "ca.pem"\ncert_file = "client.pem"', "mismatch"),
        ('ca_file = "ca.pem"\nkeepalive_seconds = 2', "TLS"),
    ],
)
def test_tls_that_does_not_verify_is_named(encrypted, settings, words):
    encrypted.configure(mqtt=settings)
    encrypted.spawn()
    encrypted.wait(lambda: words in encrypted.log())
    assert not encrypted.probe.heard


def test_the_unit_is_valid_and_well_confined():
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    assert subprocess.run(["systemd-analyze", "verify", UNIT], capture_output=True).returncode == 0
    assert (
        subprocess.run(
            ["systemd-analyze", "security", "--offline=true", "--threshold=15", UNIT], capture_output=True
        ).returncode
        == 0
    )


@pytest.mark.parametrize("clock", ["system", "external"])
@pytest.mark.parametrize(("prefix", "healthy"), [("dr", True), ("site/dr", False)])
def test_a_prefix_that_the_access_list_denies_is_not_healthy(guarded, clock, prefix, healthy):
    guarded.write("pw", PASSWORD)
    guarded.configure(clock=clock, mqtt=f'username = "curtaild"\npassword_file = "pw"\nprefix = "{prefix}"')
    guarded.spawn()
    guarded.wait(lambda: "Connected to the broker" in guarded.log())
    health = guarded.health()
    assert (health["ok"], health["warnings"]) == (healthy, [])
    assert healthy or "did not come back" in health["problems"][0]
