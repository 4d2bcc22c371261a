"""What the user asks of their data."""

import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

TARGET_KINDS = ("class", "number")
TABLE_FLAGS = ("target", "window", "horizon", "group", "time", "ignore", "known")
MAX_HORIZONS = 1_000
MAX_ROWS = 10_000_000
MAX_ROWS_IN_EXAMPLE = 100_000


@dataclass(frozen=True)
class Question:
    """The flags of the same names. `TABLE_FLAGS` are for tables alone.

    Attributes:
        horizon: How many rows after a window's last the target lies, or an ascending tuple of such
            counts. Default: 1 for a number, and 0 for a class.
        group: The columns whose values together tell one series from another.
        target_is: One of `TARGET_KINDS`, where the values alone would mislead.
        time: The columns that order the rows, the most significant first.
        ignore: The columns not to read.
        stream: Whether a classifier is never to need a reset. Default: for recordings and windows.
        front_end: The settings that turn recordings into frames, or that made an array's.
        negatives: The path of audio, or of frames, in which no class is heard.
        known: The columns whose future values a forecast may read.
        interval: The share of the targets that each number's low and high bounds are to hold.
        skipped_checks, code_page: As in `Table`. They are no flags: a stored search sets them.
    """

    target: str | None = None
    window: int | None = None
    horizon: int | tuple[int, ...] | None = None
    group: tuple[str, ...] = ()
    target_is: str | None = None
    time: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    stream: bool | None = None
    front_end: Mapping[str, object] | None = None
    negatives: str | None = None
    known: tuple[str, ...] = ()
    interval: float | None = None
    skipped_checks: tuple[str, ...] = ()
    code_page: str = ""

    def __post_init__(self) -> None:
        """Take what Python and JSON give: one name or several, and any sequence of horizons."""
        for name in ("group", "time", "ignore", "known", "skipped_checks"):
            vars(self)[name] = _names(getattr(self, name))
        if self.interval is not None:
            if not (isinstance(self.interval, numbers.Real) and 0 < self.interval < 1):
                raise ValueError(
                    f"--interval must lie between 0 and 1, as 0.8 does. Received: {self.interval!r}"
                )
            vars(self)["interval"] = float(self.interval)
        if self.target is not None:
            vars(self)["target"] = str(self.target)
        if self.negatives is not None:
            vars(self)["negatives"] = os.fspath(self.negatives)
        if self.window is not None:
            vars(self)["window"] = _whole("--window", self.window, 1, MAX_ROWS_IN_EXAMPLE)
        if self.horizon is not None:
            vars(self)["horizon"] = _horizon(self.horizon)
        if self.target_is not in (None, *TARGET_KINDS):
            raise ValueError(
                f"--target-is must be one of {TARGET_KINDS}. Received: {self.target_is!r}"
            )

    @property
    def wants_calendar(self) -> bool:
        """Whether a forecast gains features for the calendar.

        Programs feed a model its features by position, so a question that has no range of
        horizons, `time` or `known` must keep getting the table's own columns alone.
        """
        return isinstance(self.horizon, tuple) or bool(self.time or self.known)


def _names(names: object) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (str(names),)
    return tuple(dict.fromkeys(map(str, names)))


def _whole(flag: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{flag} must be a whole number. Received: {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{flag} must be from {least} to {most:,}. Received: {int(value):,}")
    return int(value)


def _horizon(value: object) -> int | tuple[int, ...]:
    if isinstance(value, str) and all(map(str.isdecimal, ends := value.split(":", 1))):
        value = range(int(ends[0]), int(ends[1]) + 1) if ends[1:] else int(value)
    if isinstance(value, str) or not isinstance(value, Collection):
        return _whole("--horizon", value, 0, MAX_ROWS)
    if not 1 <= len(value) <= MAX_HORIZONS:
        raise ValueError(
            f"--horizon must give from 1 to {MAX_HORIZONS:,} steps, as 1:24 does. "
            f"Received: {len(value):,}"
        )
    return tuple(sorted({_whole("--horizon, as a range,", step, 1, MAX_ROWS) for step in value}))
