"""The process that is our Prefect server. `local_server` starts it, and hands it a socket that already listens."""

import asyncio
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from snfp.flows.importing import without_collecting
from snfp.flows.scheduling.guard import Guard

DATABASE = "prefect.db"
PASSWORD_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"


def main(descriptor: int, lasting: bool) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.umask(0o077)
    folder = Path(os.environ["PREFECT_HOME"])
    os.chdir(folder)  # the database's URL is relative, since a `?` or `%` in a folder's name would redirect it
    _keep_from_cleaners(folder)
    with without_collecting():
        import uvicorn
        from prefect.server.api.server import create_app

    _make_database(folder)
    app = Guard(create_app(ephemeral=not lasting, final=True), os.environ[PASSWORD_VARIABLE], sign_in_page=lasting)
    config = uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2)
    uvicorn.Server(config).run(sockets=[socket.socket(fileno=descriptor)])


def _exit_with_parent() -> None:
    os.read(0, 1)  # the parent never writes, and its end of the pipe closes however it dies
    os._exit(0)


def _keep_from_cleaners(folder: Path) -> None:
    """systemd removes old temporary files, except from a folder that is locked."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)


def _make_database(folder: Path) -> None:
    """Once for each folder. Runs may start together, and one may be killed halfway through."""
    whole = folder / "database-is-whole"
    with FileLock(folder / "database.lock", mode=0o600):
        if not (whole.exists() and (folder / DATABASE).exists()):
            from prefect.server.database import provide_database_interface

            whole.unlink(missing_ok=True)
            for ending in ("", "-wal", "-shm"):
                (folder / f"{DATABASE}{ending}").unlink(missing_ok=True)
            asyncio.run(provide_database_interface().create_db())
        whole.touch()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2] == "lasting")
