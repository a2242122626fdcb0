"""The daemon's cache of a large customers file never stands in for another file, or for other rules."""

from curtaild.config.checks import read_setup
from curtaild.config.file import load_config

ROWS = "".join(f"c{n},all,{n},battery,7,{'long name ' * 20}{n},{n % 3 + 1}\n" for n in range(6000))
HEAD = "customer,strategy,expected_kw,kind,energy_kwh,name,tier\n"


def test_it_gives_what_the_file_does(offline, monkeypatch):
    kept = offline.folder / "state/cache/customers"
    changes = (
        lambda: offline.write("customers.csv", HEAD + ROWS),
        lambda: offline.write("customers.csv", HEAD + ROWS.replace("c5,all,5", "c5,all,6")),
        lambda: offline.configure("[rules]\nmin_on_minutes = 5"),
        lambda: kept.write_bytes(kept.read_bytes()[:5000]),
    )
    for change in changes:
        change()
        expected = load_config(offline.config).read_customers()
        assert read_setup(offline.config, as_daemon=True)[1] == expected
        with monkeypatch.context() as patch:
            patch.setattr("curtaild.config.model.read_customers", print)
            assert read_setup(offline.config, as_daemon=True)[1] == expected
