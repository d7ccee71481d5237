"""The run as a Prefect flow with one task for each stage. In our own process, import it after `set_defaults`.

Dask is used through a plain client inside the tasks, so workers never talk to Prefect. Prefect's cache is off,
because its keys miss the contents of files; the stages have fingerprints of their own.
"""

import multiprocessing
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from prefect import Flow, flow, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import task_run
from prefect.states import Failed, State

from snfp.flows.config.loading import load_config
from snfp.flows.failures import is_transient
from snfp.flows.run.engine import Engine, Output
from snfp.flows.run.pipeline import open_run
from snfp.flows.run.printout import NOTHING_NEW, markdown, summary
from snfp.flows.scheduling.withholding import Withheld, with_headings_for_messages, without_quotes
from snfp.flows.terminal import say, say_in_log
from snfp_core.errors import SnfpError
from snfp_core.results import Results

RETRY_DELAYS = [10.0, 60.0, 300.0]


class PrefectEngine:
    def __init__(self, echo: bool = True, local: bool = False) -> None:
        """`echo` also prints the log, which a user's own Prefect does already.

        Only our `local` server is given the text of errors and warnings.
        """
        self._local = local
        self._echo = echo

    def call(self, name: str, step: Callable[[], Output]) -> Output:
        @task(
            name=name,
            task_run_name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS),
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=_worth_retrying,
        )
        def stage() -> Output:
            try:
                return step()
            except Exception as error:
                if is_transient(error) and task_run.run_count <= len(RETRY_DELAYS):
                    self.log(f"{error} Trying again in {RETRY_DELAYS[task_run.run_count - 1]:g} s.")
                if (shown := self._shown(error)) is error:
                    raise
                raise shown from None

        try:
            return stage()
        except Withheld as withheld:
            error = withheld.error
        raise error

    def log(self, message: str) -> None:
        get_run_logger().info("%s", message)
        if self._echo:
            say(message)

    def log_progress(self, message: str) -> None:
        get_run_logger().info("%s", message)
        if self._echo:
            say_in_log(message)

    def record(self, results: Results, config: Path) -> None:
        """Show the warnings and the estimates in Prefect's UI."""
        shown = results if self._local else with_headings_for_messages(results)
        for notice in shown["warnings"]:
            get_run_logger().warning("%s: %s", notice["code"], notice["message"])
        create_markdown_artifact(markdown(shown), key="snfp-estimates", description=f"Estimates for {config.name}")

    def failed(self, error: Exception) -> State:
        """For a flow to return. Prefect pickles whatever a flow raises into ~/.prefect/storage."""
        shown = self._shown(error)
        get_run_logger().error("%s", shown, exc_info=None if isinstance(shown, SnfpError) else shown)
        return Failed(data=error, message=str(shown))

    def _shown(self, error: Exception) -> Exception:
        return error if self._local else without_quotes(error)


def run_as_flow(path: Path, execute: Callable[[Engine], Results], engine: PrefectEngine) -> Results:
    @flow(name="snfp", persist_result=False)
    def estimate(config: str) -> Results | State:
        try:
            results = execute(engine)
            engine.record(results, path)
        except Exception as error:
            return engine.failed(error)
        return results

    return cast(Results, estimate(str(path)))  # Prefect raises the error of a failed state


def scheduled_flow(config: Path, workers: int | None, scheduler: str | None, local: bool) -> Flow[..., State | None]:
    """A flow without parameters: whoever can start a run on the server must not choose what it reads or runs on."""

    @flow(name="snfp", persist_result=False)
    def scheduled_run() -> State | None:
        """Estimate demand from a config file, unless nothing has changed since the last run."""
        threading.Thread(target=_exit_with_schedule, daemon=True).start()
        engine = PrefectEngine(local=local)
        try:
            _run_if_changed(config, workers, scheduler, engine)
        except Exception as error:
            say(f"The run failed: {error if isinstance(error, SnfpError) else repr(error)}")
            return engine.failed(error)
        return None

    return scheduled_run


def _exit_with_schedule() -> None:
    """A killed schedule gives up its server's port, and we must not report to whoever takes it next."""
    if schedule := multiprocessing.parent_process():
        schedule.join()
        os._exit(1)


def _run_if_changed(config: Path, workers: int | None, scheduler: str | None, engine: PrefectEngine) -> None:
    with open_run(load_config(config), workers, scheduler) as run:
        if run.unchanged():
            engine.log(NOTHING_NEW)
        else:
            results = run.execute(engine)
            engine.record(results, run.config.path)
            say(summary(results, run.config.main.output))


def _worth_retrying(task: Any, task_run: Any, state: Any) -> bool:
    return is_transient(state.result(raise_on_failure=False))
