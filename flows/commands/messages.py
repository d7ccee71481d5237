"""What `snfp.run` and its child process say to each other, pickled over two pipes.

The caller sends a `Request`, and the child ends with `Ended`. In between, a run that is a subflow of the caller's
announces each stage and waits for an `Order`, so that the caller's Prefect records the stage and decides on retries.
"""

from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from snfp.flows.cluster.tls import Credentials
from snfp_core.results import Results


@dataclass(frozen=True)
class Request:
    config: Path
    direct: bool
    as_subflow: bool
    workers: int | None
    scheduler: str | None
    credentials: Credentials | None = None


class Order(Enum):
    TRY = auto()  # the announced stage, for the first time or again
    GIVE_UP = auto()  # on a stage that has failed
    STOP = auto()  # the whole run, as for Ctrl-C


@dataclass(frozen=True)
class Printed:
    """Text for the caller's standard error."""

    text: str


@dataclass(frozen=True)
class Logged:
    """A line for the log of the caller's flow."""

    line: str


@dataclass(frozen=True)
class StageReady:
    name: str


@dataclass(frozen=True)
class StageTried:
    error: Exception | None


@dataclass(frozen=True)
class Ended:
    outcome: Results | Exception
