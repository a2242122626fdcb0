"""What a release stored opens whole, and carries on."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from harness.broker import Probe
from harness.timing import at
from tests.release.stored_state import DAY, STOPPED_AT, TABLES, enrol, said_by
from tests.triggers.vtn import Vtn, event

FORMATS = sorted(Path(__file__).parent.glob("format-*"))
# Sentences may be reworded. Figures, times, names and states may not change.
WORDING = ("reason", "why", "notes")


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def said(request, site):
    """Puts the stored state in place, and gives what its release said of it."""
    enrol(site)
    shutil.copy(request.param / "customers.csv", site.folder)
    (site.folder / "state").mkdir()
    site.write("state/curtaild.db", gzip.decompress((request.param / "curtaild.db.gz").read_bytes()))
    return json.loads(gzip.decompress((request.param / "said.json.gz").read_bytes()))


def differences(old, new, place=""):
    """Where `new` lacks or contradicts `old`. It may say more."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() - WORDING:
            yield from differences(old[key], new.get(key, "nothing"), f"{place}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif new != (pytest.approx(old, abs=0.002) if isinstance(old, float) else old):
        yield f"{place}: {old!r:.100} became {new!r:.100}"


def test_it_opens_whole(site, said):
    del said["commands"]
    assert list(differences(said, said_by(site))) == []


def test_it_carries_on(site, said):
    with Vtn() as vtn, Probe(site.broker.port, ["cmnd/#"]) as relay:
        vtn.tokens.append("")
        vtn.events["coming"] = event("coming", start=DAY + 240)
        site.configure(TABLES.format(url=vtn.url))
        site.start().tick(STOPPED_AT)
        assert site.probe.commands() == said["commands"]
        site.wait(lambda: relay.on("cmnd/plug-1/TimedPower1"))
        (report,) = site.wait(lambda: vtn.reports)
        assert report["resources"][0]["intervals"][0]["payloads"][0] == {"type": "USAGE", "values": [100.0]}

        site.trigger("running", start=DAY, end=DAY + 120, target_kw=170, priority=2, revision=1)
        site.trigger("never-seen", start=DAY, end=DAY + 120)
        site.play(DAY + 120)
        site.wait(lambda: relay.on("cmnd/plug-1/POWER1") == ["ON"])

    commands, running = site.probe.commands(), site.probe.status("running")
    assert not site.probe.curtailed()
    assert all(commands[name]["seq"] > old["seq"] for name, old in said["commands"].items() if "until" in old)
    assert [commands[name] for name in ("c1", "c2")] == [said["commands"][name] for name in ("c1", "c2")]
    assert (running["state"], running["start"]) == ("completed", at(DAY))
    assert running["delivered_kwh"] > said["reports"]["running"]["delivered_kwh"] + 1.5 * 140
    assert site.probe.status("never-seen")["state"] == "cancelled"
    assert site.probe.status("cap")["limit_kw"] == 1300
    coming = site.probe.status("openadr3-coming")
    assert (coming["state"], coming["revision"]) == ("scheduled", 0), "the VTN changed nothing"
