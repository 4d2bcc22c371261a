"""Run any graph in NumPy, in float64. It is slow and plain: the oracle of every target."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.graph import nodes as n
from keras_ttrnn.graph.nodes import Function
from keras_ttrnn.graph.schedule import needed, of_kind

Array = NDArray[np.float64]

_FUNCTIONS: dict[Function, Callable[..., Any]] = {
    Function.ADD: np.add,
    Function.SUBTRACT: np.subtract,
    Function.MULTIPLY: np.multiply,
    Function.DIVIDE: np.divide,
    Function.MAXIMUM: np.maximum,
    Function.MINIMUM: np.minimum,
    Function.ABS: np.abs,
    Function.EXP: np.exp,
    Function.LOG: np.log,
    Function.SQRT: np.sqrt,
    Function.ERF: np.vectorize(math.erf),
    Function.SIN: np.sin,
    Function.TANH: np.tanh,
    Function.SIGMOID: lambda x: 0.5 + 0.5 * np.tanh(x / 2),
    Function.IF_LESS: lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
    Function.IF_EQUAL: lambda a, b, then, otherwise: np.where(a == b, then, otherwise),
    Function.COPY: np.copy,
    Function.FROM_ID: np.copy,
}


def evaluate(root: n.Node, given: Mapping[n.Node, Array]) -> Array:
    """Return `(steps, size)` for a node with a clock, and `(size,)` for any other.

    Args:
        given: One sequence's inputs and arguments, and any state that is not to start at zero.
    """
    steps = max((len(given[each]) for each in of_kind(n.Input, given)), default=0)

    @functools.cache
    def run(root: n.Node) -> tuple[Array, dict[n.Node, Array]]:
        """Return its value at each step, and the states after the last."""
        nodes, rows = needed([root]), []
        states = of_kind(n.State, nodes)
        held: dict[n.Node, Array] = {each: given.get(each, np.zeros(each.size)) for each in states}
        for t in range(root.clock.steps(steps) if root.clock else 1):
            values = dict(held)
            for node in nodes:
                if isinstance(node, n.Input | n.Rearranged):
                    values[node] = sequence(node)[t]
                elif isinstance(node, n.Final):
                    values[node] = run(node.source)[1][node.source]
                elif isinstance(node, n.Argument):
                    values[node] = given[node]
                elif node not in held:
                    values[node] = _computed(node, *(values[arg] for arg in node.args)).ravel()
            rows.append(values[root])
            held = {each: values[each.next] for each in states}
        return np.reshape(rows, (-1, root.size)), held

    def sequence(node: n.Input | n.Rearranged) -> Array:
        if isinstance(node, n.Input):
            return given[node]
        rows = run(node.source)[0]
        if isinstance(node, n.Reversed):
            return rows[::-1]
        if isinstance(node, n.Permuted):
            return rows[node.order]
        return np.resize(rows, (rows.size // node.size, node.size))

    return run(root)[0] if root.clock else run(root)[0][0]


def _computed(node: n.Node, *args: Array) -> Array:
    match node:
        case n.Constant():
            return node.values.astype(np.float64)
        case n.Pointwise():
            return np.array(_FUNCTIONS[node.function](*args))
        case n.Reduction():
            return np.array(functools.reduce(_FUNCTIONS[node.function], args[0]))
        case n.Part():
            return args[0][node.start : node.start + node.size]
        case n.Join():
            return np.concatenate(args)
        case n.Lookup():
            return np.array(
                args[1].reshape(node.rows, -1)[int(args[0][0]) // node.divisor % node.rows]
            )
        case n.Outer():
            left, right = (each.reshape(node.before, -1, node.after) for each in args)
            return np.array(np.einsum("bra,bca->rc", left, right))
    assert isinstance(node, n.Product)
    x, matrix = args[0].reshape(node.before, node.contracted, node.after), args[1]
    if node.is_transposed:
        matrix = matrix.reshape(node.produced, node.contracted).T
    return np.array(np.einsum("bka,kp->bpa", x, matrix.reshape(node.contracted, node.produced)))
