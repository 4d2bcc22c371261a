"""A recurrence as a graph: its cell's equations, run on nodes."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import tree
from keras_ttrnn.engine.activations import graph_form
from keras_ttrnn.engine.recurrence import Recurrence, Weights
from keras_ttrnn.graph import functions as f
from keras_ttrnn.graph.clocks import Clock
from keras_ttrnn.graph.nodes import (
    Argument,
    Constant,
    Input,
    Join,
    Node,
    Product,
    State,
    Type,
)
from keras_ttrnn.graph.schedule import Loop
from keras_ttrnn.tt.layouts import KernelShape
from keras_ttrnn.tt.plan import Plan


def loop_of(
    recurrence: Recurrence, sizes: Weights, states: int, is_masked: bool, has_dropout: bool
) -> Loop:
    """Return the loop that `portable.scan` runs. `sizes` has each weight's in its place."""
    clock, units = Clock(None), recurrence.kernel.units
    x, mask = Input(recurrence.kernel.inputs, clock), Input(1, clock) if is_masked else None
    dropout = Argument(units, Type.REAL) if has_dropout else None
    weights = tree.map_structure(Argument, sizes)
    before = [State(units, clock, "state") for _ in range(states)]
    after = recurrence.equations(_Operations(recurrence, weights, dropout), x, before)
    for state, value in zip(before, after, strict=True):
        state.next = f.where(mask, value, state)
    frames, held = (x, mask) if mask else (x,), (dropout,) if dropout else ()
    return Loop(frames, held, tuple(before), tuple(tree.flatten(weights)))


def padded(x: Node, plan: Plan) -> Node:
    """Return the input with a number for each of the train's rows."""
    padding = plan.shape.rows - x.size
    return Join(x, Constant(np.zeros(padding), "padding")) if padding else x


def gates_of(shape: KernelShape, product: Node) -> list[Node]:
    """Cut the product with one train into its gates, and drop the padding."""
    starts = itertools.accumulate((size for size, _ in shape.column_pieces), initial=0)
    pieces = zip(starts, shape.column_pieces, strict=False)
    return [product.part(start, size) for start, (size, is_gate) in pieces if is_gate]


@dataclass(frozen=True)
class _Operations:
    """`equations.Operations` on nodes."""

    recurrence: Recurrence
    weights: Weights
    dropout: Node | None

    def of_input(self, x: Node) -> list[Node]:
        plan = self.recurrence.plan
        products = [_through(plan, train, padded(x, plan)) for train in self.weights.kernel]
        return _gates(self.recurrence.kernel, products, self.weights.biases[:1])

    def of_state(self, h: Node) -> list[Node]:
        plan, h = self.recurrence.recurrent_plan, self._operand(h)
        products = [_through(plan, train, h) for train in self.weights.recurrent_kernel]
        return _gates(self.recurrence.recurrent_kernel, products, self.weights.biases[1:])

    def of_both(self, x: Node, h: Node) -> list[Node]:
        recurrence, weights = self.recurrence, self.weights
        if not recurrence.is_joined:
            return list(map(operator.add, self.of_input(x), self.of_state(h)))
        plan, x, h = recurrence.recurrent_plan, padded(x, recurrence.plan), self._operand(h)
        products = [
            _through(
                plan, u[-1:], Join(_through(plan, u[:-1], h), _through(recurrence.plan, w, x)), -1
            )
            for u, w in zip(weights.recurrent_kernel, weights.kernel, strict=True)
        ]
        return _gates(recurrence.kernel, products, weights.biases)

    def sigma(self, value: Node) -> Node:
        return _activated(self.recurrence.recurrent_activation, value)

    def activation(self, value: Node) -> Node:
        return _activated(self.recurrence.activation, value, *self.weights.activation)

    def _operand(self, h: Node) -> Node:
        return padded(h * self.dropout if self.dropout else h, self.recurrence.recurrent_plan)


def _through(plan: Plan, matrices: Sequence[Node], x: Node, first: int = 0) -> Node:
    """Run a step of the plan for each matrix, from step `first` on."""
    for step, matrix in zip(plan.steps[first:], matrices, strict=False):
        x = Product(x, matrix, step.before, step.after, is_transposed=not step.is_last)
    return x


def _gates(shape: KernelShape, products: list[Node], biases: list[list[Node]]) -> list[Node]:
    gates = [gate for product in products for gate in gates_of(shape, product)]
    for bias in biases:
        gates = list(map(operator.add, gates, bias))
    return gates


def _activated(activation: Any, *args: Node) -> Node:
    form = graph_form(activation)
    assert form
    return form(*args)
