"""The agent as a process, with a real broker, and pymodbus's and bacpypes3's own servers."""

import asyncio
import shutil
import socket
import subprocess
import sys

import pytest
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.analog import AnalogInputObject, AnalogValueObjectCmd
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from curtaild.mqtt.embedded import free_port
from harness.broker import Probe
from harness.site import CURTAILD, ROOT, cli
from harness.timing import from_now, wait_for


def command(strategy, name=None):
    words = {verb: ["sh", "-c", f"echo {verb} {name or strategy} >> done"] for verb in ("curtail", "restore")}
    return f'[[commands]]\nstrategies = ["{strategy}"]\ncurtail = {words["curtail"]}\nrestore = {words["restore"]}\n'


class Premises:
    def __init__(self, folder, broker, probe):
        self.folder, self.broker, self.probe, self.process = folder, broker, probe, None

    def start(self, tables, top=""):
        (self.folder / "agent.toml").write_text(f'customer = "a"\n{top}\n[mqtt]\nport = {self.broker.port}\n{tables}')
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen([*CURTAILD, "agent", "-c", "agent.toml"], cwd=self.folder, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def order(self, seq, strategy=None, start_s=0, until_s=600):
        call = {"action": "curtail", "strategy": strategy, "start": from_now(start_s), "until": from_now(until_s)}
        order = {"seq": seq, "event": "e"} | (call if strategy else {"action": "release"})
        self.probe.send("dr/commands/a", order, retain=True).wait_for_publish()

    def done(self):
        return (self.folder / "done").read_text().splitlines() if (self.folder / "done").exists() else []

    def wait(self, condition):
        return wait_for(condition, lambda: f"the agent, which did {self.done()} and logged:\n{self.log()}", 25)

    def log(self):
        return (self.folder / "log").read_text()

    async def until(self, condition):
        return await asyncio.to_thread(self.wait, condition)


@pytest.fixture
def premises(tmp_path, broker):
    with Probe(broker.port, ["dr/meters/+", "dr/replies/+"]) as probe:
        own = Premises(tmp_path, broker, probe)
        yield own
        own.kill()


def test_it_waits_for_the_start_obeys_the_highest_seq_and_restores_on_stopping(premises):
    premises.start(command("light") + command("deep"))
    premises.order(2**40, "light", start_s=3600, until_s=7200)
    premises.wait(lambda: f"Command {2**40}" in premises.log())
    premises.order(2**40 + 2, "deep")
    premises.order(2**40 + 1, "light")
    premises.probe.send("dr/commands/a", {"seq": 2**50, "action": "curtail", "strategy": "light"})
    premises.wait(lambda: premises.done() and "Refused a command" in premises.log())
    premises.order(2**40 + 3, "light")
    premises.wait(lambda: len(premises.done()) == 3)
    premises.process.terminate()
    assert premises.process.wait() == 0
    assert premises.done() == ["curtail deep", "restore deep", "curtail light", "restore light"]


def test_it_restores_at_until_with_no_broker_and_after_being_killed(premises):
    premises.start(command("deep"))
    premises.wait(lambda: "Connected" in premises.log())
    premises.order(5, "deep", until_s=2)
    premises.wait(premises.done)
    premises.broker.stop()
    premises.kill()
    premises.start(command("deep", "renamed"))
    premises.wait(lambda: "restore deep" in premises.done() and premises.done()[-1].startswith("restore"))
    premises.broker.start()
    premises.wait(lambda: premises.log().count("Connected") == 2 and premises.probe.client.is_connected())
    seen = premises.done()
    premises.order(4, "deep")
    premises.order(6)
    premises.wait(lambda: "Command 6" in premises.log())
    assert premises.done() == seen


@pytest.mark.parametrize("strategy", ["unknown", "broken"])
def test_what_it_cannot_do_is_an_opt_out(premises, strategy):
    premises.start(command("broken").replace("echo curtail", "exit 1; echo"))
    premises.order(1, strategy)
    assert premises.wait(lambda: premises.probe.on("dr/replies/a")) == [{"event": "e", "reply": "opt_out"}]
    premises.wait(lambda: premises.done() == (["restore broken"] if strategy == "broken" else []))


def test_a_meter_that_cannot_be_read_sends_nothing(premises):
    (premises.folder / "kw").write_text("ERR")
    premises.start('[meter]\ncommand = ["cat", "kw"]\nscale = 0.001\nevery_seconds = 0.1')
    premises.wait(lambda: "'ERR', which is no reading" in premises.log())
    (premises.folder / "kw").write_text("2500\n")
    assert premises.wait(lambda: premises.probe.on("dr/meters/a"))[0]["kw"] == 2.5


async def test_modbus(premises):
    port = free_port()
    registers = [
        SimData(10, values=100, datatype=DataType.UINT16),
        SimData(20, values=312.5, datatype=DataType.FLOAT32),
    ]
    server = ModbusTcpServer(SimDevice(1, simdata=registers), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    place = f'host = "127.0.0.1"\nport = {port}\n'
    actions = "".join(
        f'[[modbus]]\nstrategies = ["{name}"]\n{place}address = 10\ncurtail = {value}\nrestore = 100\n'
        for name, value in (("light", 80), ("deep", 40))
    )
    premises.start(f'{actions}[meter]\nevery_seconds = 0.2\n[meter.modbus]\n{place}address = 20\ntype = "float32"')
    async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
        for seq, (strategy, expected) in enumerate((("light", 80), ("deep", 40), (None, 100))):
            await asyncio.to_thread(premises.order, seq, strategy)
            await premises.until(lambda seq=seq: premises.log().count("ed Modbus") == seq + 1)
            assert (await client.read_holding_registers(10)).registers == [expected]
    assert (await premises.until(lambda: premises.probe.on("dr/meters/a")))[0]["kw"] == 312.5
    await server.shutdown()


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def test_bacnet_writes_at_a_priority_and_relinquishes(premises):
    theirs = f"127.0.0.1:{free_udp_port()}"
    device = NormalApplication(DeviceObject(objectIdentifier=("device", 7), objectName="plant"), IPv4Address(theirs))
    common = {"statusFlags": [0, 0, 0, 0], "units": "degreesCelsius"}
    setpoint = AnalogValueObjectCmd(
        objectIdentifier=("analog-value", 1), objectName="set", presentValue=22.0, relinquishDefault=22.0, **common
    )
    meter = AnalogInputObject(objectIdentifier=("analog-input", 2), objectName="kw", presentValue=88.5, **common)
    for own in (setpoint, meter):
        device.add_object(own)
    action = (
        f'[[bacnet]]\nstrategies = ["warm"]\ndevice = "{theirs}"\nobject = "analog-value,1"\nvalue = 25\npriority = 9\n'
    )
    reading = f'[meter]\nevery_seconds = 0.2\nbacnet = {{ device = "{theirs}", object = "analog-input,2" }}'
    premises.start(action + reading, top=f'bacnet_address = "127.0.0.1:{free_udp_port()}"')
    await asyncio.to_thread(premises.order, 1, "warm")
    await premises.until(lambda: setpoint.presentValue == 25)
    assert setpoint.priorityArray[8].real == 25
    await asyncio.to_thread(premises.order, 2)
    await premises.until(lambda: setpoint.presentValue == 22)
    assert setpoint.priorityArray[8].null is not None
    assert (await premises.until(lambda: premises.probe.on("dr/meters/a")))[0]["kw"] == 88.5
    device.close()


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ("", "nothing to do"),
        ('[[modbus]]\nstrategies = ["a"]\nhost = "h"\naddress = 1\ncurtail = 70000\nrestore = 0', "from 0 to 65535"),
        (command("a") + command("a"), "twice"),
        (f'[meter]\ncommand = ["{sys.executable}", "-c", "print()"]', "no reading"),
        (command("a") + "timeout_second = 3", "line 6: commands"),
    ],
)
def test_check_names_what_is_wrong(tmp_path, tables, words):
    (tmp_path / "agent.toml").write_text(f'customer = "a"\n{tables}')
    ran = cli("agent", "--check", "-c", tmp_path / "agent.toml")
    assert (ran.code, words in ran.err) == (78, True), ran.err


def test_the_shipped_file_is_valid():
    assert "strategies: lights" in cli("agent", "--check", "-c", ROOT / "config/agent.toml").out


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_shipped_unit_is_valid():
    ran = subprocess.run(["systemd-analyze", "verify", ROOT / "systemd/curtaild-agent.service"], capture_output=True)
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_a_command_hears_of_each_strategy_and_its_restore_of_the_last(premises):
    premises.start(command("light", "$CURTAILD_STRATEGY").replace('["light"]', '["light", "deep"]'))
    for seq, strategy in enumerate(("light", "deep", None), 1):
        premises.order(seq, strategy)
        premises.wait(lambda seq=seq: len(premises.done()) == seq)
    assert premises.done() == ["curtail light", "curtail deep", "restore deep"]


def test_nothing_is_curtailed_without_its_restore_program_and_the_opt_out_outlasts_a_restart(premises):
    tables = command("deep").replace("restore = ['sh'", "restore = ['no-such-program'")
    premises.start(tables)
    assert "no program 'no-such-program'" in cli("agent", "-c", premises.folder / "agent.toml", "--check").err
    premises.order(1, "deep")
    premises.wait(lambda: premises.probe.on("dr/replies/a"))
    premises.kill()
    premises.start(tables)
    premises.wait(lambda: len(premises.probe.on("dr/replies/a")) == 2)
    assert premises.done() == []


def test_a_restore_that_is_corrected_in_the_file_is_the_one_that_runs(premises):
    premises.start(command("deep").replace("echo restore", "exit 1; echo"))
    premises.order(1, "deep")
    premises.wait(premises.done)
    premises.order(2)
    premises.wait(lambda: "Could not restore" in premises.log())
    premises.kill()
    premises.start(command("deep"))
    premises.wait(lambda: len(premises.done()) == 2)
    premises.process.terminate()
    assert (premises.process.wait(), premises.done()) == (0, ["curtail deep", "restore deep"])
