"""The docs that are made from the models. `make docs` writes them, and a test holds them up to date."""

import json
from pathlib import Path

from pydantic import TypeAdapter

from curtaild.config.model import Config
from curtaild.mqtt import outgoing, schemas

DOCS = Path(__file__).parent.parent / "docs"
SCHEMAS = {
    "reading": schemas.Reading,
    "batch": list[schemas.BatchReading],
    "event": schemas.EventMessage,
    "reply": schemas.ReplyMessage,
    "clock": schemas.Tick,
    "command": outgoing.CommandPayload,
    "event-status": outgoing.StatusPayload,
    "capacity": outgoing.CapacityPayload,
    "daemon-status": outgoing.DaemonPayload,
    "leader": outgoing.LeaderPayload,
    "load": outgoing.LoadPayload,
    "rejected": outgoing.RejectedPayload,
    "configuration": Config,
}
MARKER = "<!-- The tables below are written by `make docs`. -->\n"
HEADINGS = {
    "sources": "[[sources]]",
    "portfolios": "[[portfolios]]",
    "tokens": "[[http.tokens]]",
    "relays": "[relays.NAME]",
}


def _model_of(field):
    places = (field, *field.get("anyOf", ()), field.get("items", {}), field.get("additionalProperties") or {})
    return next((place["$ref"].rpartition("/")[2] for place in places if "$ref" in place), None)


def _table(model):
    lines = ["| Key | Default | |", "|---|---|---|"]
    for key, field in model["properties"].items():
        if not _model_of(field):
            default = field.get("default")
            shown = (
                "required"
                if key in model.get("required", ())
                else ""
                if default in (None, [])
                else f"`{json.dumps(default)}`"
            )
            choices = [choice for own in (field, *field.get("anyOf", ())) for choice in own.get("enum", ())]
            words = " ".join(field.get("description", "").split()) + f" One of {', '.join(map(str, choices))}." * bool(
                choices
            )
            lines.append(f"| `{key}` | {shown} | {words.strip().replace('|', chr(92) + '|')} |")
    return "\n".join(lines) + "\n"


def generated():
    files = {
        DOCS / "schemas" / f"{name}.json": json.dumps(TypeAdapter(kind).json_schema(), indent=1) + "\n"
        for name, kind in SCHEMAS.items()
    }
    schema, path = Config.model_json_schema(), DOCS / "configuration.md"
    parts = [path.read_text().partition(MARKER)[0] + MARKER, "## Top level\n", _table(schema)]
    own_first = sorted(schema["properties"].items(), key=lambda item: item[0] not in Config.__annotations__)
    for key, field in own_first:
        if name := _model_of(field):
            parts += [f"## `{HEADINGS.get(key, f'[{key}]')}`\n", _table(schema["$defs"][name])]
    return files | {path: "\n".join(parts)}


if __name__ == "__main__":
    for target, text in generated().items():
        target.parent.mkdir(exist_ok=True)
        target.write_text(text)
