"""`curtaild agent`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def agent(
    config: Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The agent's own.")] = Path(
        "/etc/curtaild/agent.toml"
    ),
    check: Annotated[
        bool,
        typer.Option("--check", help="Switch nothing: check the file, its programs and points, and read the meter."),
    ] = False,
) -> None:
    """Run at a site: obey its commands by local programs, Modbus or BACnet, and send its meter's readings."""
    from curtaild.service import agent

    if check:
        print(agent.check(config))
    elif not agent.serve(config):
        sys.exit(1)
