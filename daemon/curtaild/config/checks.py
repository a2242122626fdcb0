"""Read the configuration and the customers, and name every fault that can be found without the broker."""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pydantic import ValidationError

from curtaild.config.file import load_config, read_toml
from curtaild.config.model import Config
from curtaild.devices.patterns import without_overlap
from curtaild.devices.relays import access_to_add
from curtaild.devices.sources import Sources
from curtaild.devices.switches import Switch, read_switches
from curtaild.files.customers import Enrolment
from curtaild.notices.sending import contact_faults
from curtaild.parsing.errors import BadConfig, quoted
from curtaild.parsing.settings import is_loopback
from curtaild.store.database import FILE_NAME
from curtaild.store.grid import check_grid
from curtaild.store.opening import stored_grid
from curtaild.store.sql import StoreError


def read_setup(path: Path, *, as_daemon: bool = False) -> tuple[Config, Enrolment]:
    """Raises BadConfig for anything that would keep the engine from taking them."""
    config = load_config(path)
    enrolment = config.read_customers(remembering=as_daemon)
    Sources(config.meter_context(), enrolment.customers)
    read_switches(config, enrolment)
    return config, enrolment


def check_state(config: Config) -> None:
    """Raises BadConfig if the daemon would refuse the stored state under this configuration."""
    try:
        check_grid(*stored_grid(config.place()), config.calendar())
    except StoreError as error:
        raise BadConfig(str(error)) from None


def check_setup(path: Path) -> tuple[Enrolment, list[str]]:
    """Gives the customers and any warnings, or raises BadConfig with all the faults."""
    try:
        config = load_config(path)
    except BadConfig as error:
        raise BadConfig(*error.faults, *_customer_faults(path)) from None
    faults, warnings = list[str](), list[str]()
    for secret in config.secrets():
        try:
            secret.read()
        except BadConfig as error:
            # The service's environment and credentials are not those of whoever runs the check.
            (faults if secret.file else warnings).extend(error.faults)
    for settings in config.tls_settings():
        try:
            settings.check_files()
        except BadConfig as error:
            faults += error.faults
    try:
        if config.http:
            config.http.tls_context()
    except BadConfig as error:
        faults += error.faults
    try:
        if config.store.url:
            warnings += server_notes(config)
        elif os.access(config.state_dir, os.R_OK | os.W_OK | os.X_OK):
            check_state(config)
        elif os.path.exists(config.state_dir):
            warnings.append(f"{config.state_dir}: not checked, since only the daemon's user and root may open it")
    except BadConfig as error:
        faults += error.faults
    try:
        enrolment = config.read_customers()
    except BadConfig as error:
        raise BadConfig(*faults, *error.faults) from None
    try:
        Sources(config.meter_context(), enrolment.customers)
    except BadConfig as error:
        faults += error.faults
    try:
        warnings += _relay_notes([switch for own in read_switches(config, enrolment).values() for switch in own])
    except BadConfig as error:
        faults += error.faults
    if config.notices:
        with suppress(BadConfig):  # its secrets have been spoken of
            faults += islice(contact_faults(config.notices.routes(), enrolment.customers), 50)
    elif any(own.contacts for own in enrolment.customers.values()):
        warnings.append("the column contacts is not used without a [notices] table")
    if faults:
        raise BadConfig(*faults)
    if (far := [own.name for own in config.mqtt.addresses if not is_loopback(own.name)]) and not config.mqtt.uses_tls:
        warnings.append(f"mqtt: the connection to {far[0]} is not encrypted; set tls = true")
    return enrolment, warnings + enrolment.notes


def server_notes(config: Config) -> list[str]:
    """A server that cannot be reached just now is no fault of the configuration."""
    try:
        place, grid = stored_grid(config.place())
    except (StoreError, BadConfig) as error:
        return [f"the state was not checked: {error}"]
    check_grid(place, grid, config.calendar())
    if grid is None and (config.state_dir / FILE_NAME).exists():
        raise BadConfig(
            f"{place} holds no state, but {config.state_dir} does: `curtaild migrate --to postgres` moves it"
        )
    return []


def _relay_notes(switches: list[Switch]) -> list[str]:
    notes = [
        f"customer {quoted(wiring.customer)}: {wiring.name} has no timer, so its load stays off if the daemon dies"
        for wiring in (switch.wiring for switch in switches)
        if not wiring.timer
    ]
    notes += [f"relays: these need {needs}" for needs in sorted({switch.needs for switch in switches} - {""})]
    if filters := without_overlap(each for switch in switches for each in switch.wiring.filters):
        notes.append(f"relays: a restore is confirmed by the relay's own report. {access_to_add(filters)}")
    if mute := [switch.wiring.name for switch in switches if not switch.wiring.states]:
        notes.append(f"relays: without state_topics, a restore is sent once and not confirmed, as for {mute[0]}")
    return notes


def _customer_faults(path: Path) -> list[str]:
    """The customers file's own faults, where a faulty configuration still names the file."""
    try:
        content = {
            key: value
            for key, value in read_toml(path)[1].items()
            if key in Config.model_fields and key.startswith("customers")
        }
        config = Config.model_validate(content | {"timezone": "UTC"}, context={"folder": path.absolute().parent})
    except (BadConfig, ValidationError):
        return []
    try:
        config.read_customers()
    except BadConfig as error:
        return error.faults
    return []
