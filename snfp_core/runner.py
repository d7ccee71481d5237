"""The one thing that the econometrics and the data preparation know about parallelism."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


class Runner(Protocol):
    """Runs tasks somewhere. A task may run twice, so it must write its files under a temporary name and rename."""

    def map(self, function: Callable[[Item], Output], items: Sequence[Item], label: str = "") -> Iterator[Output]:
        """Yield `function(item)` in the order of `items`, with few results held at once. A label shows progress."""

    def track(self, items: Sequence[Item], label: str) -> Iterator[Item]:
        """Yield `items`, showing the progress of the caller's own loop."""


class Serial:
    """Runs everything here and now, in silence."""

    def map(self, function: Callable[[Item], Output], items: Sequence[Item], label: str = "") -> Iterator[Output]:
        return map(function, items)

    def track(self, items: Sequence[Item], label: str) -> Iterator[Item]:
        return iter(items)
