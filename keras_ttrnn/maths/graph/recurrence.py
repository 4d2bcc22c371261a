"""One step of a cell: its equations joined to planned products with its kernels.

This is the only place that puts a step together. Every engine and every export runs it, on a back
end's tensors or on nodes, and supplies only the `Arithmetic`.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import (
    Argument,
    Constant,
    Input,
    Join,
    Matrix,
    Node,
    Product,
    State,
    Type,
)
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.maths.tt.plans import Plan, Step
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape, lay_out

Value = Any  # `units` numbers for each sequence, in whatever form the target holds them.


class Operations(Protocol):
    """The products give one value for each gate, in Keras's order."""

    def of_input(self, x: Value) -> list[Value]:
        """x W + b"""

    def of_state(self, h: Value) -> list[Value]:
        """h U, plus the second bias if there is one"""

    def of_both(self, x: Value, h: Value) -> list[Value]:
        """x W + h U + b"""

    def sigma(self, value: Value) -> Value:
        """The gates' function: the cell's `recurrent_activation`, or else the sigmoid."""

    def activation(self, value: Value) -> Value:
        """The cell's `activation`."""


class Equations(Protocol):
    """The arithmetic of one kind of cell. It holds no values, and is hashable.

    One that cuDNN also has gives Keras's name for it as `fused_name`.
    """

    @property
    def sums_products(self) -> bool:
        """Whether the step calls `of_both`, so that the two products may share their last part."""

    def __call__(self, op: Operations, x: Value, states: Sequence[Value]) -> list[Value]:
        """Return the next states. The first of them is the output."""


class Arithmetic(Protocol):
    """What differs between tensors and nodes. `matrices` has one for each step of the plan."""

    def final_operand(self, plan: Plan, matrices: Sequence[Value], x: Value, /) -> Value:
        """Run every step but the final one."""

    def finish(self, plan: Plan, matrix: Value, *operands: Value) -> Value:
        """Run the final step, on operands that are joined along the axis that it sums."""

    def split(self, shape: KernelShape, product: Value) -> list[Value]:
        """Cut the product with one train into its gates, and drop the padding."""

    def where(self, mask: Value, then: Value, otherwise: Value) -> Value: ...


class Weights(NamedTuple):
    """A cell's weights, as its plans want them.

    Attributes:
        kernel: For each train, the matrix of each step.
        recurrent_kernel: The same. If the recurrence is joined, each train's final matrix has the
            input kernel's stacked behind it, and that kernel has none.
        biases: No bias, one, or one for each kernel. Each has a value for each gate.
        activation: The activation's own weights, if it has any.
    """

    kernel: list[list[Value]]
    recurrent_kernel: list[list[Value]]
    biases: list[list[Value]]
    activation: list[Value]

    def flat(self) -> list[Value]:
        groups = *self.kernel, *self.recurrent_kernel, *self.biases, self.activation
        return [weight for group in groups for weight in group]

    def map(self, function: Callable[[Value], Value]) -> "Weights":
        """Replace each weight, in the order of `flat`."""
        kernel, recurrent, biases = ([list(map(function, g)) for g in each] for each in self[:3])
        return Weights(kernel, recurrent, biases, list(map(function, self.activation)))


@dataclass(frozen=True)
class Recurrence:
    """All that a step needs except values, so that equal layers share their compiled code."""

    equations: Equations
    activation: Callable[..., Value]
    recurrent_activation: Callable[[Value], Value]
    kernel: KernelShape
    recurrent_kernel: KernelShape
    plan: Plan
    recurrent_plan: Plan
    may_join: bool = True

    @property
    def is_joined(self) -> bool:
        """Whether the two products share their final step, which saves a pass over the gates."""
        is_aligned = self.kernel.column_pieces == self.recurrent_kernel.column_pieces
        ends_alike = bool(self.plan.steps) and self.plan.ends_like(self.recurrent_plan)
        return self.may_join and self.equations.sums_products and is_aligned and ends_alike

    def after_input_product(self) -> "Recurrence":
        """Return the recurrence whose input is the product of this one's with the input kernel."""
        units, gates = self.kernel.units, self.kernel.gates
        identity = TTShape((gates * units,), (gates * units,), ())
        kernel = lay_out("merged", identity, inputs=gates * units, units=units, gates=gates)
        return replace(self, kernel=kernel, plan=Plan(identity, steps=()))

    def advance(
        self,
        arithmetic: Arithmetic,
        weights: Weights,
        x: Value,
        states: Sequence[Value],
        state_dropout: Value | None = None,
        mask: Value | None = None,
    ) -> list[Value]:
        """Return the next states. A sequence whose mask is false keeps the ones that it has."""
        new = self.equations(_Operations(self, arithmetic, weights, state_dropout), x, states)
        if mask is None:
            return new
        return [arithmetic.where(mask, *pair) for pair in zip(new, states, strict=True)]


def multiply(
    arithmetic: Arithmetic,
    shape: KernelShape,
    plan: Plan,
    trains: Sequence[Sequence[Value]],
    x: Value,
) -> list[Value]:
    """Return the product of `x` with each gate's part of a kernel."""
    if not plan.steps:  # The kernel is the identity.
        return arithmetic.split(shape, x)
    products = (
        arithmetic.finish(plan, matrices[-1], arithmetic.final_operand(plan, matrices, x))
        for matrices in trains
    )
    return [gate for product in products for gate in arithmetic.split(shape, product)]


@dataclass(frozen=True)
class _Operations:
    """What `equations.Operations` describes."""

    recurrence: Recurrence
    arithmetic: Arithmetic
    weights: Weights
    state_dropout: Value | None

    def of_input(self, x: Value) -> list[Value]:
        shape, plan = self.recurrence.kernel, self.recurrence.plan
        gates = multiply(self.arithmetic, shape, plan, self.weights.kernel, x)
        return _added(gates, *self.weights.biases[:1])

    def of_state(self, h: Value) -> list[Value]:
        shape, plan = self.recurrence.recurrent_kernel, self.recurrence.recurrent_plan
        trains = self.weights.recurrent_kernel
        gates = multiply(self.arithmetic, shape, plan, trains, self._dropped(h))
        return _added(gates, *self.weights.biases[1:])

    def of_both(self, x: Value, h: Value) -> list[Value]:
        recurrence, arithmetic, weights = self.recurrence, self.arithmetic, self.weights
        if not recurrence.is_joined:
            return _added(self.of_input(x), self.of_state(h))
        h, gates = self._dropped(h), []
        for u, w in zip(weights.recurrent_kernel, weights.kernel, strict=True):
            from_x = arithmetic.final_operand(recurrence.plan, w, x)
            from_h = arithmetic.final_operand(recurrence.recurrent_plan, u, h)
            product = arithmetic.finish(recurrence.recurrent_plan, u[-1], from_h, from_x)
            gates += arithmetic.split(recurrence.kernel, product)
        return _added(gates, *weights.biases)

    def sigma(self, value: Value) -> Value:
        return self.recurrence.recurrent_activation(value)

    def activation(self, value: Value) -> Value:
        return self.recurrence.activation(value, *self.weights.activation)

    def _dropped(self, h: Value) -> Value:
        return h if self.state_dropout is None else h * self.state_dropout


def _added(gates: list[Value], *others: list[Value]) -> list[Value]:
    for other in others:
        gates = list(map(operator.add, gates, other))
    return gates


class OnNodes:
    """The `Arithmetic` of graphs. A value is one sequence's vector."""

    where = staticmethod(f.where)

    def final_operand(self, plan: Plan, matrices: Sequence[Node], x: Node) -> Node:
        if padding := plan.shape.rows - x.size:
            x = Join(x, Constant(np.zeros(padding), "padding"))
        for step, matrix in zip(plan.steps[:-1], matrices, strict=False):
            x = _product(step, matrix, x)
        return x

    def finish(self, plan: Plan, matrix: Node, *operands: Node) -> Node:
        return _product(plan.steps[-1], matrix, Join(*operands) if operands[1:] else operands[0])

    def split(self, shape: KernelShape, product: Node) -> list[Node]:
        starts = itertools.accumulate((size for size, _ in shape.column_pieces), initial=0)
        pieces = zip(starts, shape.column_pieces, strict=False)
        return [product.part(start, size) for start, (size, is_gate) in pieces if is_gate]


@dataclass(frozen=True)
class LoopOptions:
    """What a sequence layer's loop is given, besides its inputs and its kernels.

    Attributes:
        states, biases, activation_weights: How many there are of each.
    """

    states: int
    biases: int
    activation_weights: int = 0
    is_masked: bool = False
    has_dropout: bool = False


def following(recurrence: Recurrence, plan: Plan, recurrent_plan: Plan) -> Recurrence:
    """Give it other plans. The operands of a joined product must lie one behind the other."""
    may_join = recurrent_plan.steps[-1].before == 1
    return replace(recurrence, plan=plan, recurrent_plan=recurrent_plan, may_join=may_join)


def loop_of(recurrence: Recurrence, form: LoopOptions) -> Loop:
    """Return a sequence layer's loop. The recurrence's activations must be functions of nodes."""
    clock, units = Clock(None), recurrence.kernel.units
    x, mask = Input(recurrence.kernel.inputs, clock), Input(1, clock) if form.is_masked else None
    dropout = Argument(units, Type.REAL) if form.has_dropout else None
    weights = _sizes(recurrence, form).map(Argument)
    before = [State(units, clock, "state") for _ in range(form.states)]
    after = recurrence.advance(OnNodes(), weights, x, before, dropout, mask)
    for state, value in zip(before, after, strict=True):
        state.next = value
    frames, held = (x, mask) if mask else (x,), (dropout,) if dropout else ()
    return Loop(frames, held, tuple(before), tuple(weights.flat()))


def _sizes(recurrence: Recurrence, form: LoopOptions) -> Weights:
    """Return each weight's count of numbers, in its place."""
    kernel, recurrent = (
        [step.contracted * step.produced for step in plan.steps]
        for plan in (recurrence.plan, recurrence.recurrent_plan)
    )
    if recurrence.is_joined:
        recurrent[-1] += kernel.pop()
    shape = recurrence.kernel
    return Weights(
        [kernel] * shape.trains,
        [recurrent] * recurrence.recurrent_kernel.trains,
        [[shape.units] * shape.gates] * form.biases,
        [shape.units] * form.activation_weights,
    )


def _product(step: Step, matrix: Node, x: Node) -> Node:
    """A constant says which way round it lies. An argument lies as the back end's tensor does."""
    is_transposed = matrix.output_axis == 0 if isinstance(matrix, Matrix) else not step.is_last
    return Product(x, matrix, step.before, step.after, is_transposed)
