"""The shape of a tensor train, how its factors are chosen, and how a kernel's gates lie in it."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

CoreShape = tuple[int, int, int, int]


@dataclass(frozen=True)
class TTShape:
    """A matrix of `prod(input_factors)` rows and `prod(output_factors)` columns.

    Core k has the axes (left bond, input factor k, output factor k, right bond). Row and column
    numbers are read as digits, the first core's being the most significant.

    Attributes:
        input_factors: The factors of the row count, one for each core.
        output_factors: The factors of the column count, one for each core.
        ranks: The size of each bond between neighbouring cores.
    """

    input_factors: tuple[int, ...]
    output_factors: tuple[int, ...]
    ranks: tuple[int, ...]

    @property
    def cores(self) -> int:
        return len(self.input_factors)

    @property
    def rows(self) -> int:
        return math.prod(self.input_factors)

    @property
    def columns(self) -> int:
        return math.prod(self.output_factors)

    @property
    def core_shapes(self) -> tuple[CoreShape, ...]:
        return tuple(self.merged_shape(range(k, k + 1)) for k in range(self.cores))

    @property
    def parameters(self) -> int:
        return sum(math.prod(shape) for shape in self.core_shapes)

    @property
    def is_low_rank(self) -> bool:
        """Whether the matrix is a product of two narrow ones, which meet at the last bond."""
        last_factors = self.input_factors[-1], self.output_factors[-1]
        return self.cores > 1 and last_factors == (1, self.columns)

    @property
    def full_ranks(self) -> tuple[int, ...]:
        """For each bond, the rank that holds any matrix. A higher one adds nothing."""
        sizes = [i * o for i, o in zip(self.input_factors, self.output_factors, strict=True)]
        return tuple(min(math.prod(sizes[:k]), math.prod(sizes[k:])) for k in range(1, self.cores))

    def merged_shape(self, cores: range) -> CoreShape:
        """Return the shape of the one core that these neighbouring cores multiply out to."""
        bonds = (1, *self.ranks, 1)
        return (
            bonds[cores.start],
            math.prod(self.input_factors[cores.start : cores.stop]),
            math.prod(self.output_factors[cores.start : cores.stop]),
            bonds[cores.stop],
        )


# A core's size grows with its factor, so the sum of the factors measures a factoring.
# An exact factoring is kept until its sum is this much worse than a padded one's.
_PADDING_THRESHOLD = 1.5


@functools.lru_cache(maxsize=1024)
def choose_factors(width: int, count: int) -> tuple[int, ...]:
    """Return `count` ascending factors, as balanced as possible, that cover `width`.

    Their product is `width`, or a little more if `width` factors badly.

    >>> choose_factors(768, 3)
    (8, 8, 12)
    >>> choose_factors(97, 2)
    (10, 10)
    """
    exact = min(_exact_factorings(width, count), key=lambda factors: (sum(factors), factors[-1]))
    padded = _padded_factoring(width, count)
    return exact if sum(exact) <= _PADDING_THRESHOLD * sum(padded) else padded


def _exact_factorings(width: int, count: int, smallest: int = 1) -> Iterator[tuple[int, ...]]:
    if count == 1:
        yield (width,)
        return
    factor = smallest
    while factor**count <= width:
        if width % factor == 0:
            for rest in _exact_factorings(width // factor, count - 1, factor):
                yield (factor, *rest)
        factor += 1


def _padded_factoring(width: int, count: int) -> tuple[int, ...]:
    factors = [int(width ** (1 / count))] * count
    while math.prod(factors) < width:
        factors = [*factors[1:], factors[0] + 1]
    return tuple(factors)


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

    def pad(self, kernel: NDArray[np.floating]) -> list[NDArray[np.floating]]:
        """Return the matrix of each train for a dense kernel, with zeros as padding."""
        matrices = np.zeros((self.trains, self.train.rows, self.train.columns), kernel.dtype)
        matrices[:, : self.inputs, self._used_columns()] = np.split(kernel, self.trains, axis=1)
        return list(matrices)

    def unpad(self, matrices: Sequence[NDArray[np.floating]]) -> NDArray[np.floating]:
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
