"""The shape of a matrix held as a tensor train."""

import math
from dataclasses import dataclass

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
        """Whether the last bond parts all of a row's number from all of a column's."""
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
