"""The sizes of a task's model, and its number of parameters, from shapes alone."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.tt.designs import Design, Factors, Matrices, Ranks

READINGS = ("rows", "pixels", "permuted")

_EMBEDDING_WIDTH = 16


@dataclass(frozen=True)
class Architecture:
    """One recurrent layer and an output layer. Fields that `Design` has are the former's.

    Attributes:
        reading: "rows" takes an example's first axis as time. "pixels" takes one pixel a step, and
            "permuted" does so in a fixed random order.
        kind: "tt", or "dense" for Keras's own layers, which ignore the TT sizes.
        projection: The width of a linear layer in front. For text, that of the embedding.
        pools: Whether the output layer reads each unit's largest value over time, or its last.
        head: A TT model's output layer: "dense", or a factoring. Numbers always get a dense one.
        head_rank: Of a train of two cores. Without one, the head has `cores` and `rank`.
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
    head: str = "balanced"
    head_rank: int | None = None

    @property
    def design(self) -> Design | None:
        sizes = {field.name: getattr(self, field.name, None) for field in fields(Design)}
        return Design(**sizes) if self.kind == "tt" else None  # type: ignore[arg-type]

    def head_design(self, data: Dataset) -> Design | None:
        if self.kind == "dense" or self.head == "dense" or not data.classes:
            return None
        if self.head_rank:
            return Design(2, self.head_rank, factoring=self.head)
        return Design(self.cores, self.rank)

    def projected_width(self, data: Dataset) -> int | None:
        return self.projection or (_EMBEDDING_WIDTH if data.is_text else None)

    def matrices(self, data: Dataset) -> Matrices:
        """Return the dense shapes of the recurrent layer."""
        inputs = self.projected_width(data) or sequence_shape(data, self.reading)[1]
        gates = LAYERS[self.cell].cell_class.gate_count
        biases = gates * self.units * (2 if self.cell == "gru" else 1)
        return Matrices(inputs, self.units, biases, gates, is_recurrent=True)

    def other_parameters(self, data: Dataset) -> int:
        """Return the count outside the recurrent layer."""
        projection = (self.projected_width(data) or 0) * sequence_shape(data, self.reading)[1]
        head = Matrices(self.units, data.outputs, data.outputs)
        return projection + _count(self.head_design(data), head)

    def parameters(self, data: Dataset) -> int:
        return _count(self.design, self.matrices(data)) + self.other_parameters(data)

    def operations(self, data: Dataset) -> int:
        """Return the multiplications and additions of the recurrent layer's products in a step."""
        matrices, design = self.matrices(data), self.design
        return (
            design.operations(matrices) if design else 2 * (matrices.parameters - matrices.biases)
        )

    def widest(self, widths: Sequence[int], fits: Callable[[Self], bool]) -> Self | None:
        """Return this with the last of the ascending `widths` that fits, found by bisection."""
        count = bisect.bisect(widths, False, key=lambda n: not fits(replace(self, units=n)))
        return replace(self, units=widths[count - 1]) if count else None


def sequence_shape(data: Dataset, reading: str) -> tuple[int | None, int]:
    """Return the steps and features that an example is read as. A character is one-hot."""
    shape = data.train.x.shape[1:]
    if reading != "rows" and (data.is_text or data.is_per_step or not data.is_array):
        raise ValueError(f"--reading {reading} is for images with one target each. Leave it out.")
    if data.is_text:
        return None, len(data.classes)
    if not data.is_array:
        return shape[0], shape[1]
    features = math.prod(shape[1:] if reading == "rows" else shape[2:])
    return math.prod(shape) // features, features


def _count(design: Design | None, matrices: Matrices) -> int:
    return matrices.parameters if design is None else design.parameters(matrices)
