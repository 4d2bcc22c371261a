"""The ways to hold a layer's matrices in trains, and what each costs, from shapes alone."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from keras_ttrnn.tt.factoring import choose_factors
from keras_ttrnn.tt.layouts import KernelShape, default_gate_rank, lay_out
from keras_ttrnn.tt.plan import all_plans
from keras_ttrnn.tt.shape import TTShape

Factors = tuple[int, ...]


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
class Design:
    """The TT arguments of a layer. None leaves one at its default."""

    cores: int
    rank: int | tuple[int, ...]
    layout: str | None = None
    input_factors: Factors | None = None
    unit_factors: Factors | None = None
    gate_unit_factors: Factors | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return (self.rank,) * (self.cores - 1) if isinstance(self.rank, int) else self.rank

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def kernels(self, matrices: Matrices) -> tuple[KernelShape, ...]:
        """Return the shapes that the layer would give its input kernel and any recurrent one."""
        layout, units, gates = self.layout or "merged", matrices.units, matrices.gates
        columns = unit_factors = self.unit_factors or choose_factors(units, self.cores)
        if layout == "merged" and gates > 1:
            columns = self.gate_unit_factors or choose_factors(gates * units, self.cores)
        rows = [
            (matrices.inputs, self.input_factors or choose_factors(matrices.inputs, self.cores))
        ]
        rows += [(units, unit_factors)] * matrices.is_recurrent
        sizes = {"units": units, "gates": gates, "gate_rank": default_gate_rank(self.ranks, gates)}
        return tuple(
            lay_out(layout, TTShape(factors, columns, self.ranks), inputs=inputs, **sizes)
            for inputs, factors in rows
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
    columns: list[dict[str, Any]] = [{}]
    if layout == "merged" and matrices.gates > 1:
        first, *others = choose_factors(matrices.units, cores)
        columns.append({"gate_unit_factors": (matrices.gates * first, *others)})
    for rows, column in itertools.product(({}, {"input_factors": inputs[::-1]}), columns):
        yield rows | column
