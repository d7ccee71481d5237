"""Prefect's settings and server: the user's own, or else a local one. And what to say when it fails us."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from snfp.flows.scheduling.local_server import WAY_ROUND, local_server
from snfp.flows.terminal import progress
from snfp_core.errors import SnfpError

_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",  # the server's heartbeat ignores DO_NOT_TRACK
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",  # the full log still goes to the server
}


class Server(NamedTuple):
    ui: str  # its address
    local: bool  # ours, and not the user's own
    password_file: Path | None = None


def set_defaults() -> None:
    """Prefect reads its settings when it is imported, so call this first."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)


@contextmanager
def prefect_api(
    *, lasting: bool = False, port: int | None = None, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[Server]:
    """Make a Prefect server reachable.

    A `lasting` one has a UI and a scheduler. `meanwhile` is work that can be done while a local server starts.
    """
    set_defaults()
    from prefect import settings as names

    settings = names.get_current_settings()
    if settings.api.url:
        with _explaining_failures(settings.api.url):
            _require_answer()
            yield Server(without_password(settings.ui_url or settings.api.url), local=False)
        return
    # A proxy named in the environment must not be asked for our own loopback port.
    no_proxy = ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1"]))
    os.environ.update(no_proxy=no_proxy, NO_PROXY=no_proxy)
    with local_server(lasting, port) as server:
        meanwhile()
        with progress("Prefect"):
            server.wait_until_ready()
        if lasting:
            server.write_password()
        api = f"{server.address}/api"
        ours: dict[Any, str | None] = {
            names.PREFECT_API_URL: api,
            names.PREFECT_API_AUTH_STRING: server.password,
            names.PREFECT_API_KEY: None,
        }
        for setting in ours:
            os.environ.pop(setting.name, None)  # in the process of a scheduled run, it would override ours
        with names.temporary_settings(ours), _explaining_failures(api):
            try:
                yield Server(server.address, local=True, password_file=server.password_file if lasting else None)
            finally:
                _flush()


def without_password(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@", "", url)


def is_refusal(error: BaseException) -> bool:
    """Whether the server is there, and won't let us in."""
    import httpx

    return isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403)


def _require_answer() -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        client.hello()  # unlike the health check, it needs the password


@contextmanager
def _explaining_failures(url: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = _request_behind(error)
        if cause is None:
            raise
        server = f"The Prefect server at {without_password(url)}"
        if is_refusal(cause):
            raise SnfpError(
                f"{server} refuses our password. Set PREFECT_API_AUTH_STRING to the right user:password or, for "
                f"Prefect Cloud, PREFECT_API_KEY to a valid key. {WAY_ROUND}"
            ) from None
        reason = without_password(str(cause).partition("\n")[0]) or type(cause).__name__
        raise SnfpError(
            f"{server} does not answer ({reason}). "
            f"Start it, or unset PREFECT_API_URL in your environment or profile. {WAY_ROUND}"
        ) from None


def _request_behind(error: BaseException | None) -> BaseException | None:
    """The failed request that Prefect has wrapped in this error, if there is one. Nothing else here makes requests."""
    import httpx

    if error is None or isinstance(error, SnfpError):
        return None
    if isinstance(error, httpx.HTTPError):
        return error
    inner = error.exceptions if isinstance(error, BaseExceptionGroup) else [error.__cause__]
    return next(filter(None, map(_request_behind, inner)), None)


def _flush() -> None:
    """Logs and task states are sent in the background, and would otherwise find the server gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=10)
