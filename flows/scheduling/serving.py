"""Serving a flow on a schedule, through any absence of the server. Import it after `set_defaults`."""

import asyncio
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from uuid import UUID

import httpx
from prefect import Flow, get_client
from prefect.client.orchestration import PrefectClient
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.runner import Runner
from prefect.schedules import Schedule
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from snfp.flows.scheduling.prefect_server import is_refusal
from snfp.flows.terminal import say


def serve_flow(flow: Flow[..., Any], name: str, schedule: Schedule) -> None:
    """Until Ctrl-C or SIGTERM, after which the schedule is paused."""
    with tempfile.TemporaryDirectory(prefix="snfp-") as scratch, suppress(KeyboardInterrupt, TerminationSignal):
        served = ServedFlow(_runner(name, scratch), flow, schedule)
        try:
            asyncio.run(served.serve())
        finally:
            served.pause()


class ServedFlow:
    def __init__(self, runner: Runner, flow: Flow[..., Any], schedule: Schedule) -> None:
        self._runner = runner
        self._flow = flow
        self._schedule = schedule
        self._deployment: UUID | None = None
        self._waiting = False

    async def serve(self) -> None:
        await self._register()
        with _polling_through(self.poll):
            await self._runner.start()

    async def poll(self, client: PrefectClient, ask: Callable[[], Awaitable[list[Any]]]) -> list[Any]:
        """The runs that are due. Prefect gives up after three failed polls, so an absent server counts as none."""
        try:
            if self._waiting:
                await self._register_if_forgotten(client)
            due = await ask()
        except Exception as error:
            if is_refusal(error):
                raise
            if not self._waiting:
                say(f"The Prefect server does not answer ({type(error).__name__}). The schedule waits for it.")
            self._waiting = True
            return []
        if self._waiting:
            say("The Prefect server is back, and the schedule carries on.")
        self._waiting = False
        return due

    def pause(self) -> None:
        if self._deployment is None:
            return
        try:
            with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 2}), get_client(sync_client=True) as client:
                client.pause_deployment(self._deployment)
        except ObjectNotFound:
            pass
        except httpx.HTTPError:
            say("The schedule could not be paused on the Prefect server. Its runs will wait there until it is served.")

    async def _register(self) -> None:
        self._deployment = await self._runner.aadd_flow(self._flow, schedule=self._schedule, parameters={})

    async def _register_if_forgotten(self, client: PrefectClient) -> None:
        """A server may come back with an empty database, and would then never have a run for us."""
        assert self._deployment is not None
        try:
            await client.read_deployment(self._deployment)
        except ObjectNotFound:
            await self._register()


def _runner(name: str, scratch: str) -> Runner:
    """Left alone, it works in /tmp/runner_storage, which belongs to whichever user of the machine came first."""
    usual = tempfile.tempdir
    tempfile.tempdir = scratch
    try:
        return Runner(name, limit=1, pause_on_shutdown=False)
    finally:
        tempfile.tempdir = usual


@contextmanager
def _polling_through(poll: Callable[..., Awaitable[list[Any]]]) -> Iterator[None]:
    """The runner makes its own client and has no setting for its patience, so the client's class is changed."""
    method = "get_scheduled_flow_runs_for_deployments"
    usual = getattr(PrefectClient, method)

    async def patient(client: PrefectClient, *arguments: Any, **keywords: Any) -> list[Any]:
        return await poll(client, lambda: usual(client, *arguments, **keywords))

    setattr(PrefectClient, method, patient)
    try:
        yield
    finally:
        setattr(PrefectClient, method, usual)
