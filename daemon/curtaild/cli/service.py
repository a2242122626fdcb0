"""Commands for running the daemon and looking after its state."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from curtaild.cli.common import DEFAULT_CONFIG, ConfigPath, warn
from curtaild.parsing.errors import BadConfig, BadInput, not_reloaded, printable


def run(config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Run the daemon.

    SIGTERM stops it, and SIGHUP reloads the customers and rules. It exits with 78 for a bad
    configuration, 75 if another daemon has the state, and 74 if the state cannot be read or written.
    """
    import asyncio
    import gc
    import signal

    from curtaild.config.checks import read_setup

    # Until the event loop takes these over, neither may kill a daemon that is starting.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from curtaild.log import configure_logging, log
    from curtaild.service import main
    from curtaild.store.sql import StoreError

    gc.disable()  # until it has started: a large fleet's objects would be walked again and again
    settings, enrolment = read_setup(config, as_daemon=True)
    configure_logging(settings.log)
    try:
        asyncio.run(main.serve(config, settings, enrolment))
    except StoreError as error:
        log.error(f"Stopping: {error}")
        error.logged = True
        raise
    except BadInput:
        raise
    except Exception:
        log.exception("Stopping through a fault in curtaild.")
        sys.exit(1)
    finally:
        gc.enable()


def reload(config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Have the running daemon read its customers and rules again. Unlike SIGHUP, this fails if it could not."""
    from curtaild.config.file import load_config
    from curtaild.programme.words import counted
    from curtaild.web.control_socket import ask

    try:
        state_dir = load_config(config).state_dir
    except BadInput as error:
        raise BadConfig(not_reloaded(error)) from None
    try:
        result = ask(state_dir, "POST", "/api/reload")
    except BadInput as error:
        raise BadConfig(*error.faults) from None
    warn(result["warnings"])
    print(f"The daemon now has {counted(result['customers'])}.")


def check(config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Validate the configuration and the customers file, naming every fault with its place."""
    from curtaild.config.checks import check_setup
    from curtaild.programme.words import counted

    enrolment, warnings = check_setup(config)
    warn(warnings)
    claims = [customer.claims_kw for customer in enrolment.customers.values()]
    most_kw = sum(max(own.values()) for own in claims)
    print(f"{config} is valid: {counted(len(claims))}, claiming up to {most_kw:,.1f} kW.")


def listen(
    config: ConfigPath = DEFAULT_CONFIG,
    topic: Annotated[
        list[str] | None, typer.Option(metavar="FILTER", help="Also show these topics, such as '#'.")
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after so many messages.")] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after so long.")] = None,
) -> None:
    """Show what each arriving meter message is read as, or why it is not. Stores nothing."""
    import asyncio

    from curtaild.config.checks import read_setup
    from curtaild.devices.listening import Listener
    from curtaild.log import Log, configure_logging
    from curtaild.parsing.settings import valid_filter

    try:
        extra = [valid_filter(each) for each in topic or ()]
    except ValueError as error:
        raise BadInput(f"--topic: {error}") from None
    configure_logging(Log(format="text"))
    settings, enrolment = read_setup(config)
    listener = Listener(settings.meter_context(), settings.mqtt.endpoint(), enrolment)
    asyncio.run(listener.listen(extra, lambda line: print(printable(line), flush=True), count, seconds))


def backup(
    file: Annotated[Path, typer.Argument(help="The copy to make. An existing file is never overwritten.")],
    config: ConfigPath = DEFAULT_CONFIG,
) -> None:
    """Copy the state into one verified file, even while the daemon runs."""
    from curtaild.config.file import load_config
    from curtaild.store import copying, database

    target = file / database.FILE_NAME if file.is_dir() else file
    copying.back_up(load_config(config).place(), target)
    print(f"Backed up to {target} ({target.stat().st_size / 1e6:,.1f} MB).")


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `backup` made.")], config: ConfigPath = DEFAULT_CONFIG
) -> None:
    """Put a backup in place. Stop the daemon, and move the old state aside, first."""
    from curtaild.config.file import load_config
    from curtaild.store import copying

    copying.restore(file, place := load_config(config).place())
    print(f"Restored into {place}. On its next start the daemon sends every customer its state, under a higher seq.")


def migrate(
    to: Annotated[Literal["postgres", "sqlite"], typer.Option(help="Where the state is to go.")],
    config: ConfigPath = DEFAULT_CONFIG,
) -> None:
    """Copy the state between state_dir and store.url, and verify it. Stop the daemons first."""
    from curtaild.config.file import load_config
    from curtaild.store import copying

    settings = load_config(config)
    if (server := settings.store.server(settings.mqtt.prefix)) is None:
        raise BadConfig(f"{config}: set store.url, to say which server the state is to go to or come from")
    rows = copying.move(settings.state_dir, server, to_server=to == "postgres")
    target, then = (server, "") if to == "postgres" else (settings.state_dir, " Now take store.url out.")
    print(f"Copied {rows:,} rows to {target}, and verified them. The source stays, as a backup.{then}")


def handover(config: ConfigPath = DEFAULT_CONFIG) -> None:
    """Have this leader give way to a standby, and stand by itself."""
    from curtaild.config.file import load_config
    from curtaild.web.control_socket import ask

    print(f"{printable(ask(load_config(config).state_dir, 'POST', '/api/handover')['leader'])} now leads.")
