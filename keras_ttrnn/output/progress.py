"""Progress on standard error: a bar on a terminal, and an occasional line anywhere else."""

import contextlib
import datetime
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from keras_ttrnn.output.tables import one_line

Item = TypeVar("Item")

_SECONDS_BETWEEN_LINES = 30
_SECONDS_UNSEEN = 1


class Bar:
    """Counts the work done, out of `total`."""

    def __init__(self, title: str, total: int | None, done: int, display: Progress) -> None:
        self._title, self._total, self._done, self._display = title, total, done, display
        self._task = display.add_task(title, total=total, completed=done, note="")
        self._last_line = time.monotonic()
        self._first: tuple[float, int] | None = None  # The first round may hold a compilation.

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
        """A minor note shows beside a bar, but is not worth a line."""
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


def tracked(title: str, work: Iterable[Item], unit: str = "batches") -> Iterator[Item]:
    """Yield each item. A bar appears only if the work lasts."""
    items, start, done = list(work), time.monotonic(), 0
    while done < len(items) and (done < 2 or time.monotonic() - start < _SECONDS_UNSEEN):
        yield items[done]
        done += 1
    if done < len(items):
        with bar(title, len(items), done) as shown:
            shown.note(f"{len(items):,} {unit}")
            for item in items[done:]:
                yield item
                shown.advance()


def notes(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print(one_line(sentence), file=sys.stderr)
