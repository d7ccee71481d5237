"""The process in which `snfp.run` does its work. `child_run` is the caller's side."""

import io
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from snfp.flows.commands import running
from snfp.flows.commands.cli import prepare_process
from snfp.flows.commands.messages import Ended, Logged, Order, Printed, Request, StageReady, StageTried
from snfp.flows.config.loading import load_config
from snfp.flows.failures import portable
from snfp.flows.run.engine import Output
from snfp.flows.run.folder import RESULTS
from snfp.flows.run.pipeline import open_run
from snfp.flows.run.printout import NOTHING_NEW, summary
from snfp.flows.terminal import say
from snfp_core.errors import SnfpError
from snfp_core.files import read_json
from snfp_core.results import Results

_WHERE = "In the run's process"


class Caller:
    """The pipes to the caller. They come as standard input and output, and are moved where no worker inherits them."""

    def __init__(self) -> None:
        self._incoming = os.fdopen(os.dup(0), "rb")
        self._outgoing = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._sending = threading.RLock()
        self._received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, message: object) -> None:
        with self._sending, suppress(OSError):  # the caller has left, and `_listen` is stopping us
            self._outgoing.write(pickle.dumps(message))
            self._outgoing.flush()

    def receive(self) -> Any:
        return self._received.get()

    def _listen(self) -> None:
        with suppress(EOFError):  # the pipe closes however the caller dies
            while (message := pickle.load(self._incoming)) is not Order.STOP:
                self._received.put(message)
        os.kill(os.getpid(), signal.SIGTERM)


class CallersEngine:
    """Each stage runs here, while a Prefect task of the caller's waits for it."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    def call(self, name: str, step: Callable[[], Output]) -> Output:
        self._caller.send(StageReady(name))
        self._caller.receive()
        while True:
            try:
                output = step()
            except Exception as error:
                self._caller.send(StageTried(portable(error, _WHERE)))
                if self._caller.receive() is Order.GIVE_UP:
                    raise
            else:
                self._caller.send(StageTried(None))
                return output

    def log(self, message: str) -> None:
        self._caller.send(Logged(message))

    log_progress = log  # the caller's Prefect decides what to show


class CallersStderr(io.TextIOBase):
    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    def write(self, text: str) -> int:
        self._caller.send(Printed(text))
        return len(text)


def main(output_goes_to: str) -> None:
    prepare_process()
    caller = Caller()
    if output_goes_to == "caller":
        sys.stderr = CallersStderr(caller)
    outcome: Results | Exception
    try:
        outcome = _run(caller.receive(), caller)
    except KeyboardInterrupt:
        outcome = SnfpError("The run was interrupted. The same call resumes it.")
    except OSError as error:
        outcome = SnfpError(str(error))
    except Exception as error:
        outcome = portable(error, _WHERE)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # nothing is left to clean up
    caller.send(Ended(outcome))


def _run(request: Request, caller: Caller) -> Results:
    config = load_config(request.config)
    with open_run(config, request.workers, request.scheduler, request.credentials) as held:
        if held.unchanged():
            say(NOTHING_NEW)
        elif request.as_subflow:
            held.execute(CallersEngine(caller))
        else:
            running.execute(held, request.direct)
        results = read_json(config.main.output / RESULTS)  # while no other run can replace it
    say(summary(results, config.main.output))
    return results


if __name__ == "__main__":
    main(sys.argv[1])
