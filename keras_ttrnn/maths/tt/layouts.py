"""The three ways to hold a kernel of several gates in tensor trains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.shape import TTShape

LAYOUTS = ("merged", "gate_core", "per_gate")


@dataclass(frozen=True)
class KernelShape:
    """An `(inputs, gates * units)` kernel, held in `trains` tensor trains of one shape.

    A train may have more rows and columns than the kernel needs. The rest is padding, which
    never reaches a result.

    Attributes:
        stride: The number of columns from the start of one gate to the next, within a train.
    """

    inputs: int
    units: int
    gates: int
    train: TTShape
    trains: int
    stride: int

    @property
    def parameters(self) -> int:
        return self.trains * self.train.parameters

    @property
    def column_pieces(self) -> list[tuple[int, bool]]:
        """The runs of one train's columns, in order: their size, and whether each is a gate."""
        gates = self.gates // self.trains
        pieces = [(self.units, True), (self.stride - self.units, False)] * gates
        pieces.append((self.train.columns - gates * self.stride, False))
        return [(size, is_gate) for size, is_gate in pieces if size]

    def pad(self, kernel: Array) -> list[Array]:
        """Return the matrix of each train for a dense kernel, with zeros as padding."""
        matrices = np.zeros((self.trains, self.train.rows, self.train.columns), kernel.dtype)
        matrices[:, : self.inputs, self._used_columns()] = np.split(kernel, self.trains, axis=1)
        return list(matrices)

    def unpad(self, matrices: Sequence[Array]) -> Array:
        """Return the dense kernel that the trains' matrices hold."""
        return np.hstack([matrix[: self.inputs, self._used_columns()] for matrix in matrices])

    def _used_columns(self) -> NDArray[np.bool_]:
        return np.concatenate([np.full(size, is_gate) for size, is_gate in self.column_pieces])


def default_gate_rank(ranks: Sequence[int], gates: int) -> int:
    return min((*ranks[:1], gates))


def lay_out(
    layout: str, train: TTShape, *, inputs: int, units: int, gates: int = 1, gate_rank: int = 1
) -> KernelShape:
    """Arrange a kernel in one of `LAYOUTS`.

    The columns of `train` cover all the gates for "merged", and one gate otherwise.
    """
    if layout == "merged":
        return KernelShape(inputs, units, gates, train, trains=1, stride=units)
    if layout == "per_gate":
        return KernelShape(inputs, units, gates, train, trains=gates, stride=train.columns)
    with_gate_core = TTShape(
        (1, *train.input_factors), (gates, *train.output_factors), (gate_rank, *train.ranks)
    )
    return KernelShape(inputs, units, gates, with_gate_core, trains=1, stride=train.columns)
