"""A recurrence as a graph."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.maths.tt.layouts import KernelShape
from keras_ttrnn.maths.tt.plan import Plan, Step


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
class Form:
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


def loop_of(recurrence: Recurrence, form: Form) -> Loop:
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


def _sizes(recurrence: Recurrence, form: Form) -> Weights:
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
