"""Every source of triggers. To add one, give it a folder beside this file and a line here."""

from curtaild.parsing.settings import Settings
from curtaild.triggers.openadr.settings import OpenAdr2, OpenAdr3
from curtaild.triggers.source import TriggerSource


class TriggerTables(Settings):
    openadr3: OpenAdr3 | None = None
    openadr2: OpenAdr2 | None = None

    def trigger_sources(self) -> dict[str, TriggerSource]:
        """Those that are configured, by their table's name."""
        tables = {name: getattr(self, name) for name in sorted(TriggerTables.model_fields)}
        return {name: table for name, table in tables.items() if table is not None}
