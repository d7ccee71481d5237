"""A Prefect server on loopback, with a password of its own, that can't outlive us.

Prefect's built-in temporary server has no password, never fires a schedule, and stays behind when its parent is killed.
We open the port ourselves and hold it to the end. So whoever answers there is our server, even after it has crashed.
"""

import os
import secrets
import select
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from snfp.flows.scheduling import server_process
from snfp.flows.scheduling.server_folder import server_folder
from snfp.flows.terminal import say
from snfp_core.errors import InputError, SnfpError

WAY_ROUND = "`snfp run --direct` works without Prefect."
_USUAL_PORT = 4200
_STARTUP_SECONDS = 300
_SECONDS_BETWEEN_CHECKS = 5.0


class LocalServer:
    """A `lasting` one has a UI and a scheduler."""

    def __init__(self, listener: socket.socket, folder: Path, log: IO[bytes], lasting: bool) -> None:
        self._listener = listener
        self._folder = folder
        self._log = log
        self._lasting = lasting
        self._port = listener.getsockname()[1]
        self.address = f"http://127.0.0.1:{self._port}"
        self.password = f"snfp:{secrets.token_urlsafe(24)}"
        self.password_file = folder / f"password-{self._port}"
        self._stopping = threading.Event()
        self._watcher = threading.Thread(target=self._restart_when_it_dies, daemon=True)
        self._process = self._start()

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _STARTUP_SECONDS
        with socket.create_connection(("127.0.0.1", self._port)) as connection:
            connection.sendall(b"GET /api/health HTTP/1.0\r\n\r\n")  # it lies in the queue until the server is up
            while not select.select([connection], [], [], 0.1)[0]:
                if self._process.poll() is not None or time.monotonic() > deadline:
                    raise SnfpError(
                        f"The Prefect server did not start. {WAY_ROUND} Its files, which are safe to delete, are in "
                        f"{self._folder}. Its log ends:\n{self._end_of_log()}"
                    )
        self._watcher.start()

    def write_password(self) -> None:
        self.password_file.touch(mode=0o600)
        self.password_file.write_text(f"{self.password}\n", encoding="ascii")

    def stop(self) -> None:
        self._stopping.set()
        if self._watcher.is_alive():
            self._watcher.join()
        with self._process:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            self._process.kill()
        self.password_file.unlink(missing_ok=True)

    def _start(self) -> "subprocess.Popen[bytes]":
        kind = "lasting" if self._lasting else "brief"
        return subprocess.Popen(
            [sys.executable, "-P", "-m", server_process.__name__, str(self._listener.fileno()), kind],
            env=self._environment(),
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,  # it is spared Ctrl-C, and so can still record that the run was interrupted
            **_handing_over(self._listener),
        )

    def _environment(self) -> dict[str, str]:
        """Other users can read a command line, but not this. The user's own database is never ours to touch."""
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not (name.startswith("PREFECT_") and ("DATABASE" in name or "PROFILE" in name))
        }
        return inherited | {
            server_process.PASSWORD_VARIABLE: self.password,
            "PREFECT_API_AUTH_STRING": self.password,
            "PREFECT_API_URL": f"{self.address}/api",
            "PREFECT_HOME": str(self._folder),
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{server_process.DATABASE}",
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": self.address,
            "PREFECT_SERVER_UI_API_URL": "/api",  # relative, so that the UI also works through an SSH tunnel
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(self._folder / "ui"),  # or it is copied into the installation
        }

    def _restart_when_it_dies(self) -> None:
        while not self._stopping.wait(_SECONDS_BETWEEN_CHECKS):
            if (status := self._process.poll()) is not None:
                say(f"The Prefect server ended (status {status}). Starting it again.")
                with self._process, suppress(OSError):  # with no memory for it now, we try again later
                    self._process = self._start()

    def _end_of_log(self) -> str:
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").replace(self.password, "***").strip().splitlines()
        return "\n".join(lines[-5:])


@contextmanager
def local_server(lasting: bool, port: int | None) -> Iterator[LocalServer]:
    """The server has been started, but is not yet ready."""
    with (
        _listen(port, _USUAL_PORT if lasting else 0) as listener,
        server_folder() as folder,
        tempfile.TemporaryFile() as log,
    ):
        say("Starting a Prefect server on loopback" + ("" if lasting else " (--direct runs without one)"))
        server = LocalServer(listener, folder, log, lasting)
        try:
            yield server
        finally:
            server.stop()


def _listen(asked: int | None, preferred: int) -> socket.socket:
    for candidate in [asked] if asked else [preferred, 0]:
        with suppress(OSError):
            listener = socket.create_server(("127.0.0.1", candidate))
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer may wait for 40 ms
            return listener
    raise InputError(f"--port {asked}: this port is in use, or not allowed. Choose another, or leave it out.")


def _handing_over(listener: socket.socket) -> dict[str, Any]:
    """The arguments of `Popen` that let the child, and no other, inherit the socket."""
    if sys.platform == "win32":
        listener.set_inheritable(True)
        return {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [listener.fileno()]})}
    return {"pass_fds": [listener.fileno()]}
