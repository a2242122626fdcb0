"""The notify protocol of sd_notify(3)."""

import os
import socket
from contextlib import suppress


def notify(*states: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto("\n".join(states).encode(), "\0" + address[1:] if address[0] == "@" else address)
