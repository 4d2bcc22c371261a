"""One step of a cell: its equations, joined to the planned products with its kernels.

This is the only place that puts a step together. Every engine and every export calls
`Recurrence.advance`, and supplies only the `Arithmetic`: on a back end's tensors, or on nodes.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Node
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.maths.tt.plans import Plan, Step
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape, lay_out

Value = Any  # A tensor, an array or a node, depending on the `Arithmetic`.

_NUMPY = SimpleNamespace(**vars(np) | {"unstack": list})


class Equations(Protocol):
    """The arithmetic of one kind of cell, such as `layers.lstm.LSTMEquations`. It is hashable.

    It may use `Operations`, and `+`, `-` and `*` of values with each other and with numbers. If
    cuDNN has the same cell, it gives Keras's name for that as `fused_name`.
    """

    @property
    def sums_products(self) -> bool:
        """Whether the step calls `of_both`, so that the two products may share their last part."""

    def __call__(self, op: "Operations", x: Value, states: Sequence[Value]) -> list[Value]:
        """Return the next states. The first of them is the output."""


class Arithmetic(Protocol):
    """What differs between tensors and nodes. `matrices` has one for each step of the plan."""

    def final_operand(self, plan: Plan, matrices: Sequence[Value], x: Value, /) -> Value:
        """Run every step but the final one."""

    def finish(self, plan: Plan, matrix: Value, *operands: Value) -> Value:
        """Run the final step, on operands that are concatenated along the axis that it sums."""

    def split(self, shape: KernelShape, product: Value) -> list[Value]:
        """Cut the product with one train into its gates, and drop the padding."""

    def where(self, mask: Value, then: Value, otherwise: Value) -> Value: ...


class Cores(NamedTuple):
    """A cell's weights as it stores them. Each kernel is a list of trains, each a list of cores."""

    kernel: list[list[Value]]
    recurrent_kernel: list[list[Value]]
    bias: list[Value]  # One, or none.
    activation: list[Value]

    def flat(self) -> list[Value]:
        return list(itertools.chain(*self.kernel, *self.recurrent_kernel, *self[2:]))

    @property
    def biases(self) -> int:
        """How many there are. A bias with two axes has a row for each kernel."""
        return len(self.bias[0].shape) if self.bias else 0


class Weights(NamedTuple):
    """A cell's weights, as the matrices that its plans multiply by.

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

    def with_plans(self, plan: Plan, recurrent_plan: Plan) -> "Recurrence":
        """Return a copy for generated code, which joins only operands that are each one row."""
        may_join = recurrent_plan.steps[-1].before == 1
        return replace(self, plan=plan, recurrent_plan=recurrent_plan, may_join=may_join)

    def after_input_product(self) -> "Recurrence":
        """Return the recurrence for inputs that are already multiplied by the input kernel."""
        units, gates = self.kernel.units, self.kernel.gates
        identity = TTShape((gates * units,), (gates * units,), ())
        kernel = lay_out("merged", identity, inputs=gates * units, units=units, gates=gates)
        return replace(self, kernel=kernel, plan=Plan(identity, steps=()))

    def arranged(self, merged: Cores, library: SimpleNamespace) -> Weights:
        """Turn one merged core for each step into matrices, with `library`'s reshapes alone."""
        kernel = [as_matrices(self.plan, train, library) for train in merged.kernel]
        plan, gates, biases = self.recurrent_plan, self.kernel.gates, []
        recurrent = [as_matrices(plan, train, library) for train in merged.recurrent_kernel]
        if self.is_joined:
            for u, w in zip(recurrent, kernel, strict=True):
                u[-1] = library.concatenate([u[-1], w.pop()], plan.steps[-1].summed_axes[1])
        for bias in merged.bias:
            each = library.unstack(library.reshape(bias, (merged.biases * gates, -1)))
            biases = [each[first : first + gates] for first in range(0, len(each), gates)]
        return Weights(kernel, recurrent, biases, merged.activation)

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
        new = self.equations(Operations(self, arithmetic, weights, state_dropout), x, states)
        if mask is None:
            return new
        return [arithmetic.where(mask, *pair) for pair in zip(new, states, strict=True)]


@dataclass(frozen=True)
class Operations:
    """What a cell's equations may call. A product gives a value for each gate, in Keras's order."""

    recurrence: Recurrence
    arithmetic: Arithmetic
    weights: Weights
    state_dropout: Value | None

    def of_input(self, x: Value) -> list[Value]:
        """x W + b"""
        shape, plan = self.recurrence.kernel, self.recurrence.plan
        gates = multiply(self.arithmetic, shape, plan, self.weights.kernel, x)
        return _added(gates, *self.weights.biases[:1])

    def of_state(self, h: Value) -> list[Value]:
        """h U, plus the second bias if there is one"""
        shape, plan = self.recurrence.recurrent_kernel, self.recurrence.recurrent_plan
        trains = self.weights.recurrent_kernel
        gates = multiply(self.arithmetic, shape, plan, trains, self._dropped(h))
        return _added(gates, *self.weights.biases[1:])

    def of_both(self, x: Value, h: Value) -> list[Value]:
        """x W + h U + b"""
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
        """The gates' function: the cell's `recurrent_activation`, or else the sigmoid."""
        return self.recurrence.recurrent_activation(value)

    def activation(self, value: Value) -> Value:
        return self.recurrence.activation(value, *self.weights.activation)

    def _dropped(self, h: Value) -> Value:
        return h if self.state_dropout is None else h * self.state_dropout


def multiply(
    arithmetic: Arithmetic, shape: KernelShape, plan: Plan, trains: list[list[Value]], x: Value
) -> list[Value]:
    """Return the product of `x` with each gate's part of a kernel."""
    if not plan.steps:  # The kernel is the identity.
        return arithmetic.split(shape, x)
    products = (
        arithmetic.finish(plan, matrices[-1], arithmetic.final_operand(plan, matrices, x))
        for matrices in trains
    )
    return [gate for product in products for gate in arithmetic.split(shape, product)]


def as_matrices(plan: Plan, merged: Sequence[Value], library: SimpleNamespace) -> list[Value]:
    """Reshape the merged core of each step into the matrix that `Step.equation` takes."""
    matrices = []
    for step, group in zip(plan.steps, merged, strict=True):
        core = library.reshape(group, plan.shape.merged_shape(step.cores))
        matrix = library.reshape(library.transpose(core, step.core_order), (step.contracted, -1))
        matrices.append(matrix if step.is_last else library.transpose(matrix))
    return matrices


def _added(gates: list[Value], *others: list[Value]) -> list[Value]:
    for other in others:
        gates = list(map(operator.add, gates, other))
    return gates


class OnNodes:
    """The `Arithmetic` of graphs. A value is one sequence's vector."""

    where = staticmethod(f.where)

    def final_operand(self, plan: Plan, matrices: Sequence[Node], x: Node) -> Node:
        if padding := plan.shape.rows - x.size:
            x = n.Join(x, n.Constant(np.zeros(padding), "padding"))
        for step, matrix in zip(plan.steps[:-1], matrices, strict=False):
            x = _product(step, matrix, x)
        return x

    def finish(self, plan: Plan, matrix: Node, *operands: Node) -> Node:
        return _product(plan.steps[-1], matrix, n.Join(*operands) if operands[1:] else operands[0])

    def split(self, shape: KernelShape, product: Node) -> list[Node]:
        starts = itertools.accumulate((size for size, _ in shape.column_pieces), initial=0)
        pieces = zip(starts, shape.column_pieces, strict=False)
        return [product.part(start, size) for start, (size, is_gate) in pieces if is_gate]


def _product(step: Step, matrix: Node, x: Node) -> Node:
    """A constant knows whether it is transposed. An argument comes from `as_matrices`."""
    is_transposed = matrix.output_axis == 0 if isinstance(matrix, n.Matrix) else not step.is_last
    return n.Product(x, matrix, step.before, step.after, is_transposed)


class LoopOptions(NamedTuple):
    """What a loop is given besides its inputs and kernels. The integers are counts."""

    states: int
    biases: int
    activation_weights: int = 0
    is_masked: bool = False
    has_dropout: bool = False


def loop_of(recurrence: Recurrence, options: LoopOptions) -> Loop:
    """Return a sequence layer's loop as a graph. Both activations must be functions of nodes."""
    clock, units = Clock(None), recurrence.kernel.units
    x = n.Input(recurrence.kernel.inputs, clock)
    mask = n.Input(1, clock) if options.is_masked else None
    dropout = n.Argument(units, n.Type.REAL) if options.has_dropout else None
    arrays = dummy_weights(recurrence, options, lambda size: np.empty(size, bool))
    weights = arrays.map(lambda array: n.Argument(array.size))
    before = [n.State(units, clock, "state") for _ in range(options.states)]
    after = recurrence.advance(OnNodes(), weights, x, before, dropout, mask)
    for state, value in zip(before, after, strict=True):
        state.next = value
    frames, held = (x, mask) if mask else (x,), (dropout,) if dropout else ()
    return Loop(frames, held, tuple(before), tuple(weights.flat()))


def dummy_weights(
    recurrence: Recurrence, options: LoopOptions, make: Callable[[int], Value]
) -> Weights:
    """Arrange NumPy vectors as if they were the merged cores. `make` gives each, from its size."""

    def trains(shape: KernelShape, plan: Plan) -> list[list[Value]]:
        return [[make(s.contracted * s.produced) for s in plan.steps] for _ in range(shape.trains)]

    kernel, rows = recurrence.kernel, options.biases
    merged = Cores(
        trains(kernel, recurrence.plan),
        trains(recurrence.recurrent_kernel, recurrence.recurrent_plan),
        [make(rows * kernel.gates * kernel.units).reshape(*[2] * (rows - 1), -1)] if rows else [],
        [make(kernel.units) for _ in range(options.activation_weights)],
    )
    return recurrence.arranged(merged, _NUMPY)
