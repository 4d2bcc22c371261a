"""Time rival functions against each other."""

import statistics
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

Name = TypeVar("Name", bound=Hashable)

_MIN_ROUNDS = 3
_MAX_ROUNDS = 200


@dataclass(frozen=True)
class Timing:
    """The median of the later calls, and how much longer the first call took."""

    ms: float
    compile_s: float


def race(rivals: Mapping[Name, Callable[[], Any]], seconds: float) -> dict[Name, Timing]:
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


def compared(dense: Timing, tt: Timing) -> dict[str, float]:
    return {"dense_ms": dense.ms, "tt_ms": tt.ms, "speedup": dense.ms / tt.ms}


def duration(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start
