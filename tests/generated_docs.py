"""The docs that are made from the models. `make docs` writes them, and a test holds them up to date."""

import json
from pathlib import Path

from pydantic import TypeAdapter

from curtaild.agent.settings import AgentConfig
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
            choices = [] if any(own.get("type") == "number" for own in field.get("anyOf", ())) else choices
            words = " ".join(field.get("description", "").split()) + f" One of {', '.join(map(str, choices))}." * bool(
                choices
            )
            lines.append(f"| `{key}` | {shown} | {words.strip().replace('|', chr(92) + '|')} |")
    return "\n".join(lines) + "\n"


def _heading(path, field):
    if "items" in field:
        return f"[[{path}]]"
    return f"[{path}.NAME]" if field.get("additionalProperties") else f"[{path}]"


def _sections(model, definitions, order=(), stem="", leave_out=()):
    for key, field in sorted(model["properties"].items(), key=lambda item: item[0] not in order):
        if (name := _model_of(field)) and key not in leave_out:
            yield f"## `{_heading(stem + key, field)}`\n"
            yield _table(definitions[name])
            yield from _sections(definitions[name], definitions, stem=f"{stem}{key}.")


def _reference(name, model, leave_out=()):
    schema, path = model.model_json_schema(), DOCS / name
    parts = [path.read_text().partition(MARKER)[0] + MARKER, "## Top level\n", _table(schema)]
    return {path: "\n".join([*parts, *_sections(schema, schema["$defs"], model.__annotations__, leave_out=leave_out)])}


def generated():
    files = {
        DOCS / "schemas" / f"{name}.json": json.dumps(TypeAdapter(kind).json_schema(), indent=1) + "\n"
        for name, kind in SCHEMAS.items()
    }
    return files | _reference("configuration.md", Config) | _reference("agent.md", AgentConfig, ("mqtt", "log"))


if __name__ == "__main__":
    for target, text in generated().items():
        target.parent.mkdir(exist_ok=True)
        target.write_text(text)
