"""Run any graph in NumPy, in float64. It is slow and simple: the reference for every target.

float64 holds every integer that a graph of integers computes, so those come out exactly.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.integers import nodes as i
from keras_ttrnn.maths.graph.nodes import Function
from keras_ttrnn.maths.graph.schedule import Graph, needed, of_kind

Array = NDArray[np.float64]
Observer = Callable[[Mapping[n.Node, Array]], None]

FUNCTIONS: dict[Function, Callable[..., Any]] = {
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
    Function.SHIFT: lambda x, bits: np.floor(x / 2**bits),
    Function.SATURATE: lambda x: _saturated(x),
    Function.QUOTIENT: lambda a, b: np.trunc(a / np.where(b == 0, 1, b)),
    Function.ROOT: lambda x: np.floor(np.sqrt(np.maximum(x, 0))),
    Function.INTERPOLATE: lambda x, table: _interpolated(x, table),
    Function.INTERPOLATE_ODD: lambda x, table: np.copysign(_interpolated(abs(x), table), x + 0),
}


def outputs_of(
    graph: Graph, inputs: Sequence[Array], observe: Observer = lambda values: None
) -> list[Array]:
    """Return each output for a batch of each input. Those with one clock share a loop."""
    given = {
        port.node: x.reshape(len(x), *[-1] * bool(port.node.clock), port.node.size)
        for port, x in zip(graph.inputs, inputs, strict=True)
    }
    ends = [port.node for port in graph.outputs]
    results: dict[n.Node, Array] = {}
    for clock in dict.fromkeys(node.clock for node in ends):
        own = [node for node in ends if node.clock == clock]
        values = evaluate(n.Join(*own) if own[1:] else own[0], given, observe)
        parts = np.split(values, np.cumsum([node.size for node in own]), -1)
        results |= dict(zip(own, parts, strict=False))
    return [results[node] for node in ends]


def evaluate(
    root: n.Node, given: Mapping[n.Node, Array], observe: Observer = lambda values: None
) -> Array:
    """Return `(steps, size)` for a node with a clock, and `(size,)` for any other.

    Args:
        given: The inputs and arguments, and any state that is not to start at zero. Axes in front
            of an input's steps are a batch, and stand in front of the result's too.
        observe: It is called with the values of each step of each loop.
    """
    inputs = {x: given[x].shape for x in of_kind(n.Input, given)}
    batch = max((shape[: -2 if x.clock else -1] for x, shape in inputs.items()), default=())
    lengths = {x.clock.origin: shape[-2] for x, shape in inputs.items() if x.clock}

    def for_batch(node: n.Node, values: Array) -> Array:
        return np.broadcast_to(values, (*batch, node.size))

    @functools.cache
    def run(root: n.Node) -> tuple[Array, dict[n.Node, Array]]:
        """Return its value at each step, and the states after the last."""
        nodes = needed([root])
        states = of_kind(n.State, nodes)
        held: dict[n.Node, Array] = {x: for_batch(x, given.get(x, np.zeros(1))) for x in states}
        steps = root.clock.steps(lengths.get(root.clock.origin, 0)) if root.clock else 1
        rows = np.empty((*batch, steps, root.size))
        constants: dict[n.Node, Array] = {x: _computed(x) for x in of_kind(n.Constant, nodes)}
        for t in range(steps):
            values = held | constants
            for node in nodes:
                if isinstance(node, n.Input | n.Rearranged) and node.clock:
                    values[node] = sequence(node)[..., t, :]
                elif isinstance(node, n.Final):
                    values[node] = run(node.source)[1][node.source]
                elif isinstance(node, n.Argument | n.Input):
                    values[node] = given[node]
                elif node not in values:
                    values[node] = _computed(node, *(values[arg] for arg in node.args))
            observe(values)
            rows[..., t, :] = values[root]
            held = {each: for_batch(each, values[each.next]) for each in states}
        return rows, held

    @functools.cache
    def sequence(node: n.Input | n.Rearranged) -> Array:
        if isinstance(node, n.Input):
            return np.asarray(given[node], np.float64)
        rows = run(node.source)[0]
        return _taken(rows.reshape(*batch, -1), node.places(rows.shape[-2]))

    with np.errstate(all="ignore"):  # As in C, the branch that a condition drops may be NaN.
        return run(root)[0] if root.clock else run(root)[0][..., 0, :]


def one_step(roots: Sequence[n.Node], given: Mapping[n.Node, ArrayLike]) -> list[Array]:
    """Return `(batch, size)` for each root, given that for the states and the other arguments.

    A weight has no batch axis.
    """
    values = {node: np.asarray(array, np.float64) for node, array in given.items()}
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in values.values()))
    with np.errstate(all="ignore"):
        for node in needed(roots, known=given):
            if node not in values:
                values[node] = _computed(node, *(values[arg] for arg in node.args))
    return [np.broadcast_to(values[root], (*batch, root.size)) for root in roots]


def _computed(node: n.Node, *args: Array) -> Array:
    match node:
        case n.Constant():
            return node.values.astype(np.float64).ravel()
        case i.Exact() if node.table:
            return np.array(FUNCTIONS[node.function](*args, _computed(node.table)))
        case n.Pointwise():
            values = np.asarray(FUNCTIONS[node.function](*args))
            return values.astype(np.float32).astype(np.float64) if node.is_rounded else values
        case n.Reduction():
            return np.array(FUNCTIONS[node.function].reduce(args[0], -1, keepdims=True))  # type: ignore[attr-defined]
        case n.Part():
            return args[0][..., node.start : node.start + node.size]
        case n.Gather():
            return _taken(args[0], node.indices)
        case n.Join():
            batch = np.broadcast_shapes(*(each.shape[:-1] for each in args))
            return np.concatenate([np.broadcast_to(x, (*batch, x.shape[-1])) for x in args], -1)
        case n.Lookup():
            ids = args[0][..., 0].astype(int)
            rows = np.where((ids >= 0) & (ids < node.limit), ids, 0) // node.divisor % node.rows
            return np.array(args[1].reshape(node.rows, -1)[rows])
        case n.Outer():
            left, right = (_shaped(each, node.before, -1, node.after) for each in args)
            return _flat(np.einsum("...bra,...bca->...rc", left, right), 2)
    assert isinstance(node, n.Product)
    return _flat(_product(node, *args), 3)


def _product(node: n.Product, x: Array, matrix: Array) -> Array:
    x = _shaped(x, node.before, node.contracted, node.after)
    if node.is_transposed:
        matrix = _shaped(matrix, 1, node.produced, node.contracted)
    else:
        matrix = _shaped(matrix, 1, node.contracted, node.produced).swapaxes(-1, -2)
    if isinstance(node, i.ShiftedProduct):
        terms = matrix[..., None] * x[..., None, :, :]
        return _saturated(np.floor(terms / 2**node.shift).sum(-2))
    is_shared = matrix.ndim == 3  # Then one large product does for all examples.
    sums = np.tensordot(x, matrix[0], (-2, 1)).swapaxes(-1, -2) if is_shared else matrix @ x
    if isinstance(node, i.ScaledProduct):
        scaled = np.floor(sums / 2**i.PRODUCT_SHIFT) * node.multipliers[:, None]
        return _saturated(np.floor(scaled / 2**i.PRODUCT_SHIFT))
    return np.asarray(sums)


def _taken(x: Array, indices: NDArray[np.integer]) -> Array:
    """-1 takes a zero."""
    return np.concatenate([x, np.zeros((*x.shape[:-1], 1))], -1)[..., indices]


def _saturated(x: Array) -> Array:
    return np.clip(x, i.LEAST, i.MOST)


def _interpolated(x: Array, table: Array) -> Array:
    knots = np.linspace(0, i.MOST + 1, i.SEGMENTS + 1)
    return np.floor(np.interp(np.clip(x, 0, i.MOST), knots, table) + 0.5)


def _shaped(x: Array, *shape: int) -> Array:
    return x.reshape(*x.shape[:-1], *shape)


def _flat(x: Array, axes: int) -> Array:
    return x.reshape(*x.shape[:-axes], -1)
