"""Tell the user what was done with their table, or which limit it exceeds."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from keras_ttrnn.progress import bar

Item = TypeVar("Item")

LIMITS = {
    "bytes": 2**30,
    "bytes unpacked": 2**29,  # Of a workbook.
    "rows": 10_000_000,
    "columns": 5_000,
    "cells": 100_000_000,
    "values once each category is a feature": 250_000_000,  # 1 GB as float32.
    "targets": 250_000_000,
    "rows in a group": 100_000,
    "classes": 1_000,
}

_MAX_LISTED = 40
_MAX_SHOWN = 60
_MANY_ROWS = 200_000


class Notes:
    """Sentences for the user, in order. Columns that get the same sentence are listed in one."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = {}

    def add(self, sentence: str, *columns: str) -> None:
        known = self._columns.setdefault(sentence, [])
        known += [column for column in columns if column not in known]

    def skipped(self, why: str, count: int, what: str = "row") -> None:
        if count:
            self.add(f"Skipped {count:,} {what}{'s' if count > 1 else ''} {why}.")

    def sentences(self) -> tuple[str, ...]:
        """Return the notes. Only the longest list of columns may be shortened."""
        most = max(self._columns.values(), key=len, default=None)
        return tuple(
            f"{listed(columns, columns is most)}: {sentence}" if columns else sentence
            for sentence, columns in self._columns.items()
        )


def check_limit(what: str, count: int, fix: str = "Use a part of it.") -> None:
    if count > (limit := LIMITS[what]):
        raise ValueError(f"The table has more than {limit:,} {what}, which is the limit. {fix}")


def with_progress(items: Iterable[Item], title: str, total: int, rows: int) -> Iterator[Item]:
    """Yield the items, behind a bar if the table has enough rows to keep the user waiting."""
    if rows < _MANY_ROWS:
        yield from items
        return
    with bar(title, total) as progress:
        for item in items:
            yield item
            progress.advance()


def quoted(text: str) -> str:
    """Return a user's text on one short line, with nothing that a terminal would act on."""
    return repr(text if len(text) <= _MAX_SHOWN else text[:_MAX_SHOWN] + "...")


def listed(names: Sequence[str], may_cut: bool = True) -> str:
    shown = names[:_MAX_LISTED] if may_cut else names
    more = len(names) - len(shown)
    return ", ".join(map(quoted, shown)) + f" and {more:,} more" * (more > 0)


def as_flag(names: Sequence[str]) -> str:
    """Return the names as they would be typed after a flag."""
    return " ".join(name if name.isidentifier() else quoted(name) for name in names)
