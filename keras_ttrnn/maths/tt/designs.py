"""The ways to hold a layer's matrices in trains, and what each costs, from shapes alone."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from keras_ttrnn.maths.tt import shapes
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape, choose_factors, lay_out

Factors = tuple[int, ...]
Ranks = int | tuple[int, ...]

FACTORINGS = ("balanced", "low_rank")


@dataclass(frozen=True)
class Matrices:
    """A layer's dense weights: an input kernel, perhaps a recurrent one, and `biases` numbers."""

    inputs: int
    units: int
    biases: int
    gates: int = 1
    is_recurrent: bool = False

    @property
    def parameters(self) -> int:
        rows = self.inputs + self.units * self.is_recurrent
        return rows * self.gates * self.units + self.biases


@dataclass(frozen=True)
class Train:
    """The kind of train that holds one kernel. With one core it is a dense matrix."""

    cores: int
    rank: Ranks
    factoring: str

    @property
    def ranks(self) -> tuple[int, ...]:
        return (self.rank,) * (self.cores - 1) if isinstance(self.rank, int) else tuple(self.rank)

    def shape(
        self, rows: int, columns: int, row_factors: Factors | None, column_factors: Factors | None
    ) -> TTShape:
        """Return its shape for a matrix. Factors for another number of cores are ignored."""
        if self.factoring == "low_rank" and self.cores == 2:
            return TTShape((rows, 1), (1, columns), self.ranks)
        row_factors, column_factors = (
            tuple(given) if given and len(given) == self.cores else choose_factors(size, self.cores)
            for given, size in ((row_factors, rows), (column_factors, columns))
        )
        return TTShape(row_factors, column_factors, self.ranks)


@dataclass(frozen=True)
class Design:
    """The TT arguments of a layer. None leaves one at its default."""

    cores: int
    rank: Ranks
    layout: str | None = None
    input_factors: Factors | None = None
    unit_factors: Factors | None = None
    gate_unit_factors: Factors | None = None
    gate_rank: int | None = None
    factoring: str | None = None
    recurrent_factoring: str | None = None
    recurrent_cores: int | None = None
    recurrent_rank: Ranks | None = None

    @property
    def train(self) -> Train:
        return Train(self.cores, self.rank, self.factoring or "balanced")

    @property
    def recurrent_train(self) -> Train:
        factoring = self.recurrent_factoring or self.train.factoring
        cores = self.recurrent_cores or (2 if factoring == "low_rank" else self.cores)
        rank = self.rank if self.recurrent_rank is None else self.recurrent_rank
        return Train(cores, rank if cores > 1 else (), factoring)

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def kernels(self, matrices: Matrices) -> tuple[KernelShape, ...]:
        """Return the shapes of the input kernel and of any recurrent one."""
        layout, units, gates = self.layout or "merged", matrices.units, matrices.gates
        width, columns = units, self.gate_unit_factors or self.unit_factors
        if layout == "merged" and gates > 1:
            width, columns = gates * units, self.gate_unit_factors
        kernels = [(self.train, matrices.inputs, self.input_factors)]
        kernels += [(self.recurrent_train, units, self.unit_factors)] * matrices.is_recurrent
        gate_rank = self.gate_rank or shapes.default_gate_rank(self.train.ranks, gates)
        sizes = {"units": units, "gates": gates, "gate_rank": gate_rank}
        return tuple(
            lay_out(layout, train.shape(inputs, width, rows, columns), inputs=inputs, **sizes)
            for train, inputs, rows in kernels
        )

    def parameters(self, matrices: Matrices) -> int:
        return sum(kernel.parameters for kernel in self.kernels(matrices)) + matrices.biases

    def operations(self, matrices: Matrices) -> int:
        """Return the multiplications and additions of one step of one row, in the best order."""
        return sum(
            kernel.trains * min(plan.operations for plan in all_plans(kernel.train))
            for kernel in self.kernels(matrices)
        )


def factorings(matrices: Matrices, cores: int, layout: str | None) -> Iterator[dict[str, Any]]:
    """Yield factor arguments worth trying, the defaults first. Some may come to the same shapes.

    Factors ascend by default. Pairing a small input factor with a large output factor instead gives
    smaller cores, and a first core that spans all the gates lets the others follow the units.
    """
    inputs = choose_factors(matrices.inputs, cores)
    columns: list[dict[str, Factors]] = [{}]
    if layout == "merged" and matrices.gates > 1:
        first, *others = choose_factors(matrices.units, cores)
        columns.append({"gate_unit_factors": (matrices.gates * first, *others)})
    for rows, column in itertools.product(({}, {"input_factors": inputs[::-1]}), columns):
        yield rows | column
