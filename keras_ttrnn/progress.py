"""Time work: show its progress on standard error, or race rival functions against each other."""

import contextlib
import datetime
import statistics
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

Item = TypeVar("Item")
Name = TypeVar("Name", bound=Hashable)

_SECONDS_BETWEEN_LINES = 30
_SECONDS_UNSEEN = 1
_MIN_ROUNDS = 3
_MAX_ROUNDS = 200


class Bar:
    """Counts the work done: as a bar on a terminal, and an occasional line anywhere else."""

    def __init__(self, title: str, total: int | None, done: int, display: Progress) -> None:
        self._title, self._total, self._done, self._display = title, total, done, display
        self._task = display.add_task(title, total=total, completed=done, note="")
        self._last_line = time.monotonic()
        self._first: tuple[float, int] | None = None  # Step 1 may compile, so it is not timed.

    def advance(self) -> None:
        self._done += 1
        self._display.update(self._task, completed=self._done)
        now = time.monotonic()
        then, done = self._first = self._first or (now, self._done)
        if now - self._last_line > _SECONDS_BETWEEN_LINES:
            text = f"{self._done:,}" + (f" of {self._total:,}" if self._total else "")
            if self._total and self._done > done:
                left = (now - then) / (self._done - done) * (self._total - self._done)
                text += f", {datetime.timedelta(seconds=round(left))} left"
            self._line(text)

    def note(self, text: str, is_minor: bool = False) -> None:
        """Show the text beside the bar. Off a terminal, print it as a line unless it is minor."""
        self._display.update(self._task, note=text)
        if not is_minor:
            self._line(text)

    def _line(self, text: str) -> None:
        self._last_line = time.monotonic()
        if self._display.disable:
            print(f"{self._title}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def bar(title: str, total: int | None, done: int = 0) -> Iterator[Bar]:
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as display:
        yield Bar(title, total, done, display)


def tracked(
    title: str, work: Iterable[Item], unit: str = "batches", total: int | None = None
) -> Iterator[Item]:
    """Yield each item. A bar appears only if the work takes over a second."""
    if total is None:
        work = list(work)
        total = len(work)
    items, start = iter(work), time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if 2 <= done < total and time.monotonic() - start >= _SECONDS_UNSEEN:
            with bar(title, total, done) as shown:
                shown.note(f"{total:,} {unit}")
                for later in items:
                    yield later
                    shown.advance()


@dataclass(frozen=True)
class Timing:
    """The median of the later calls, and how much longer the first call took."""

    ms: float
    compile_s: float


def race(rivals: Mapping[Name, Callable[[], object]], seconds: float) -> dict[Name, Timing]:
    """Call the rivals in turn, so that a slow spell of the machine falls on all of them.

    After a first call of each, it runs three rounds, and more until `seconds` have passed.
    """
    first = {name: duration(rival) for name, rival in rivals.items()}
    later: dict[Name, list[float]] = {name: [] for name in rivals}
    deadline = time.perf_counter() + seconds
    for rounds in range(_MAX_ROUNDS):
        if rounds >= _MIN_ROUNDS and time.perf_counter() > deadline:
            break
        for name, rival in rivals.items():
            later[name].append(duration(rival))
    medians = {name: statistics.median(durations) for name, durations in later.items()}
    return {name: Timing(1000 * s, max(0, first[name] - s)) for name, s in medians.items()}


def duration(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start
