"""One step of a cell: its equations joined to planned products with its kernels."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keras_ttrnn.backend.compat import Tensor, tree
from keras_ttrnn.backend.ops import ops
from keras_ttrnn.engine import contraction
from keras_ttrnn.engine.equations import Equations
from keras_ttrnn.tt.layouts import KernelShape
from keras_ttrnn.tt.plan import Plan

Settle = Callable[[Tensor], Tensor]


def _as_it_is(values: Tensor) -> Tensor:
    return values


class Weights(NamedTuple):
    """A cell's weights, as its plans want them.

    Attributes:
        kernel: For each train, the matrix of each step.
        recurrent_kernel: The same. If the recurrence is joined, each train's final matrix has the
            input kernel's stacked behind it, and that kernel has none.
        biases: No bias, one, or one for each kernel. Each has a tensor for each gate.
        activation: The activation's own weights, if it has any.
    """

    kernel: list[list[Tensor]]
    recurrent_kernel: list[list[Tensor]]
    biases: list[list[Tensor]]
    activation: list[Tensor]

    def sizes(self) -> "Weights":
        """Return each tensor's count of numbers, in its place."""
        sizes: Weights = tree.map_structure(lambda each: math.prod(each.shape), self)
        return sizes


@dataclass(frozen=True)
class Recurrence:
    """All that a step needs except tensors, so that equal layers share their compiled code."""

    equations: Equations
    activation: Callable[..., Tensor]
    recurrent_activation: Callable[[Tensor], Tensor]
    kernel: KernelShape
    recurrent_kernel: KernelShape
    plan: Plan
    recurrent_plan: Plan
    may_join: bool = True

    @property
    def is_joined(self) -> bool:
        """Whether the two products share their final step, which saves a pass over the gates."""
        is_aligned = self.kernel.column_pieces == self.recurrent_kernel.column_pieces
        ends_alike = self.plan.ends_like(self.recurrent_plan)
        return self.may_join and self.equations.sums_products and is_aligned and ends_alike

    def prepare(
        self,
        trains: Sequence[Sequence[Tensor]],
        recurrent_trains: Sequence[Sequence[Tensor]],
        bias: Tensor | None,
        activation: list[Tensor],
    ) -> Weights:
        """Do the work on the weights that is the same at every step."""
        kernel = [contraction.step_matrices(self.plan, cores) for cores in trains]
        recurrent = [
            contraction.step_matrices(self.recurrent_plan, cores) for cores in recurrent_trains
        ]
        if self.is_joined:
            axis = self.plan.steps[-1].summed_axes[1]
            for u, w in zip(recurrent, kernel, strict=True):
                u[-1] = ops.concatenate([u[-1], w.pop()], axis)
        biases = []
        if bias is not None:
            rows = ops.unstack(ops.reshape(bias, (-1, self.kernel.gates, self.kernel.units)))
            biases = [ops.unstack(row) for row in rows]
        return Weights(kernel, recurrent, biases, activation)

    def check_width(self, x: Tensor) -> None:
        if x.shape[-1] != self.kernel.inputs:  # Padding would hide the difference.
            raise ValueError(
                f"The layer was built for inputs of width {self.kernel.inputs}. "
                f"Received: inputs of width {x.shape[-1]}"
            )

    def advance(
        self,
        weights: Weights,
        x: Tensor,
        states: Sequence[Tensor],
        state_dropout: Tensor | None,
        mask: Tensor | None = None,
        settle: Settle = _as_it_is,
    ) -> list[Tensor]:
        """Return the next states. Rows where the `(batch, 1)` mask is false keep theirs.

        Args:
            settle: An identity, for the transposed values around a joined product.
        """
        self.check_width(x)
        is_transposed = len(self.recurrent_plan.steps) > 1
        op = _Operations(self, weights, state_dropout, settle if is_transposed else _as_it_is)
        new = self.equations(op, x, states)
        if mask is None:
            return new
        return [ops.where(mask, after, before) for after, before in zip(new, states, strict=True)]


@dataclass(frozen=True)
class _Operations:
    """`equations.Operations` on the back end's tensors, which are `(batch, units)`."""

    recurrence: Recurrence
    weights: Weights
    state_dropout: Tensor | None
    settle: Settle

    def of_input(self, x: Tensor) -> list[Tensor]:
        plan = self.recurrence.plan
        products = [contraction.multiply(plan, train, x) for train in self.weights.kernel]
        return _gates(self.recurrence.kernel, products, self.weights.biases[:1])

    def of_state(self, h: Tensor) -> list[Tensor]:
        plan, h = self.recurrence.recurrent_plan, self._dropped(h)
        products = [contraction.multiply(plan, train, h) for train in self.weights.recurrent_kernel]
        return _gates(self.recurrence.recurrent_kernel, products, self.weights.biases[1:])

    def of_both(self, x: Tensor, h: Tensor) -> list[Tensor]:
        recurrence, weights = self.recurrence, self.weights
        if not recurrence.is_joined:
            return list(map(operator.add, self.of_input(x), self.of_state(h)))
        h, products = self._dropped(h), []
        for u, w in zip(weights.recurrent_kernel, weights.kernel, strict=True):
            from_x = contraction.final_operand(recurrence.plan, w, x)
            from_h = contraction.final_operand(recurrence.recurrent_plan, u, h)
            parts = [self.settle(from_h), self.settle(from_x)]
            operand = ops.concatenate(parts, recurrence.plan.steps[-1].summed_axes[0])
            product = contraction.finish(recurrence.recurrent_plan, u[-1], operand)
            products.append(self.settle(product))
        return _gates(recurrence.kernel, products, weights.biases)

    def sigma(self, value: Tensor) -> Tensor:
        return self.recurrence.recurrent_activation(value)

    def activation(self, value: Tensor) -> Tensor:
        return self.recurrence.activation(value, *self.weights.activation)

    def _dropped(self, h: Tensor) -> Tensor:
        return h if self.state_dropout is None else h * self.state_dropout


def _gates(shape: KernelShape, products: list[Tensor], biases: list[list[Tensor]]) -> list[Tensor]:
    gates = [gate for product in products for gate in contraction.split_gates(shape, product)]
    for bias in biases:
        gates = list(map(operator.add, gates, bias))
    return gates
