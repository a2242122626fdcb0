"""A real PostgreSQL on loopback."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from curtaild.mqtt.embedded import free_port
from harness.timing import wait_for

_FOUND = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
POSTGRES = _FOUND and Path(_FOUND).resolve().parent
_AS_USER = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}  # it refuses root


class Postgres:
    def __init__(self, *settings):
        self.folder, self.port, self.process = Path(tempfile.mkdtemp(prefix="curtaild-pg")), free_port(), None
        self.settings = ("listen_addresses=127.0.0.1", "unix_socket_directories=", f"port={self.port}", *settings)
        self._numbers = itertools.count()

    def __enter__(self):
        if _AS_USER:
            shutil.chown(self.folder, _AS_USER["user"])
        words = [POSTGRES / "initdb", "-D", self.folder, "-U", "curtaild", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(words, check=True, capture_output=True, cwd="/", **_AS_USER)
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def url(self, database="postgres", port=None):
        return f"postgresql://curtaild@127.0.0.1:{port or self.port}/{database}"

    def start(self):
        words = [POSTGRES / "postgres", "-D", self.folder, *(part for own in self.settings for part in ("-c", own))]
        self.process = subprocess.Popen(words, stderr=subprocess.DEVNULL, cwd="/", **_AS_USER)
        ready = [POSTGRES / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port), "-U", "curtaild"]
        wait_for(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL")

    def stop(self):
        """As in a crash: the next start must recover."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()
            self.process = None

    def new_database(self):
        name = f"test{next(self._numbers)}"
        query(self.url(), f"CREATE DATABASE {name}")
        return name


def query(url, statement):
    import psycopg

    with psycopg.connect(url, autocommit=True, options="-c search_path=curtaild_dr") as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else []
