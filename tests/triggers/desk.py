"""The engine alone, with six customers of whom two are the group `north`."""

from harness.engine import Driver
from harness.timing import T0

LEVELS = "levels_kw = [0, 50, 100, 150]"


def enrol_six(site):
    rows = "".join(f"c{n},all,50,{'north' if n < 3 else ''}\n" for n in range(1, 7))
    site.write("customers.csv", "customer,strategy,expected_kw,group\n" + rows)
    site.customers = {f"c{n}": {"all": 50} for n in range(1, 7)}


class Desk(Driver):
    def __init__(self, site, table, settings):
        enrol_six(site)
        site.configure(f"[{table}]\n{LEVELS}\n{settings}")
        self.table = table
        super().__init__(site)
        self.tick(0)

    @property
    def bridge(self):
        return self.engine.bridges[self.table]

    def change(self, work):
        with self.engine.changing():
            result = work(self.bridge)
        self.step()
        return result

    def asked(self):
        """The open events: start and end in minutes, and their goals."""
        triggers = (each.trigger for each in self.engine.portfolio.book.open())
        return [((t.start - T0) / 60, (t.end - T0) / 60, t.target_kw or ("limit", *t.limit_kw)) for t in triggers]

    def addressed(self):
        fleet, events = self.engine.portfolio.fleet, self.engine.portfolio.book.open()
        return [" ".join(fleet.ids.names[each] for each in event.addressed(fleet)) for event in events]

    def refusals(self):
        return " ".join(each["reason"] for each in self.payloads("rejected"))
