"""What decides a task's model: its layers' kinds and sizes, and the scale of its data."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.maths.tt.designs import Design, Factors, Ranks

READINGS = ("rows", "pixels", "permuted")
MAX_DEVIATIONS = 8  # A feature that is nearly always one value must not become huge elsewhere.

_MAX_CHANNELS = 64


@dataclass(frozen=True)
class Architecture:
    """One recurrent layer and an output layer. The fields of `Design` are the recurrent one's.

    Attributes:
        reading: "rows" takes an example's first axis as time. "pixels" takes one pixel a step, and
            "permuted" does so in a fixed random order.
        kind: "tt", or "dense" for Keras's own layers, which ignore the TT sizes.
        projection: The width of a linear layer in front. For text, that of the embedding.
        pools: Whether the output layer reads each unit's largest value over time, or its last.
        convolves: Whether two causal convolutions come before the recurrent layer, and halve its
            steps. They grow with it, and have a projection in front if the input is wider.
        head: A TT model's output layer: "dense", or a factoring. Numbers always get a dense one.
        head_rank: Of a train of two cores. Without one, the head has `cores` and `rank`.
        fold: How many rows of a forecast's window make one step, each less the last row. None
            takes a row at a step, as its change, and ignores the four fields below.
        columns: Whose rows a step holds: "own" for the target's alone, or "all". "levels" adds to
            the target's rows the other columns' values at the step's end.
        level: Whether a step holds the target's level too, which misleads if the series drifts.
        cycles: How many of the calendar's cycles a step holds, from the shortest.
        linear: Whether a linear function of the target's last rows is added to the forecast.
        chrono: Whether the gates start from `ChronoBias`, for a memory as long as the sequence.
    """

    cell: str = "lstm"
    units: int = 256
    cores: int = 2
    rank: Ranks = 4
    layout: str = "merged"
    reading: str = "rows"
    input_factors: Factors | None = None
    gate_unit_factors: Factors | None = None
    factoring: str | None = None
    recurrent_factoring: str | None = None
    recurrent_cores: int | None = None
    recurrent_rank: int | None = None
    kind: str = "tt"
    projection: int | None = None
    pools: bool = False
    convolves: bool = False
    head: str = "balanced"
    head_rank: int | None = None
    fold: int | None = None
    columns: str = "all"
    level: bool = False
    cycles: int = 0
    linear: bool = False
    chrono: bool = False

    def __post_init__(self) -> None:
        if self.cell not in LAYERS or self.reading not in READINGS:
            raise ValueError(
                f"`cell` must be one of {tuple(LAYERS)}, and `reading` one of {READINGS}. "
                f"Received: cell={self.cell!r}, reading={self.reading!r}"
            )

    @property
    def design(self) -> Design | None:
        sizes = {field.name: getattr(self, field.name, None) for field in fields(Design)}
        return Design(**sizes) if self.kind == "tt" else None  # type: ignore[arg-type]

    @property
    def head_design(self) -> Design | None:
        """The train of a classifier's output layer, or None for a dense one."""
        if self.kind == "dense" or self.head == "dense":
            return None
        if self.head_rank:
            return Design(2, self.head_rank, factoring=self.head)
        return Design(self.cores, self.rank)

    @property
    def channels(self) -> int:
        """The convolutions' width. A TT layer is about twice as wide as a dense one of its size."""
        return min(4 * max(1, round(self.units / (8 if self.kind == "tt" else 4))), _MAX_CHANNELS)

    def widest(self, widths: Sequence[int], fits: Callable[[Self], bool]) -> Self | None:
        """Return this with the last of the ascending `widths` that fits, found by bisection."""
        count = bisect.bisect(widths, False, key=lambda n: not fits(replace(self, units=n)))
        return replace(self, units=widths[count - 1]) if count else None


class Scale(NamedTuple):
    """Each column's centre and spread. `reach` is its farthest value from there, in spreads."""

    centre: Values
    spread: Values
    reach: Values

    @classmethod
    def of(cls, values: Values) -> "Scale":
        centre = values.mean(0, dtype=np.float64)
        reach = np.maximum(values.max(0) - centre, centre - values.min(0))
        spread = np.maximum(values.std(0, dtype=np.float64), reach / MAX_DEVIATIONS)
        spread = np.where(spread == 0, 1, spread)
        return cls(centre, spread, reach / spread)
