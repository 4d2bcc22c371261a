"""Run a graph on examples, and keep what quantisation needs to know of each node."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.maths.graph.interpreter import Array, outputs_of
from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Pointwise, Product
from keras_ttrnn.maths.graph.schedule import Graph, of_kind


@dataclass(frozen=True)
class Span:
    """The least and the most of each of a node's numbers."""

    low: Array
    high: Array

    def including(self, values: Array) -> "Span":
        return Span(np.fmin(self.low, values), np.fmax(self.high, values))


class Moments:
    """Of the vectors that a product's matrix multiplies."""

    def __init__(self, product: Product) -> None:
        self._shape = -1, product.before, product.contracted, product.after
        self._count, self._first = 0, np.zeros(self._shape[1:])
        self._sums = np.zeros(self._shape[1:])
        self._squares = np.zeros((product.contracted, product.contracted))

    def add(self, values: Array) -> None:
        x = values.reshape(self._shape)
        x = x[np.isfinite(x).all((1, 2, 3))]
        if len(x) and not self._count:
            self._first = x[0]  # Without it, a large offset would cancel all digits.
        x = x - self._first
        self._count += len(x)
        self._sums += x.sum(0)
        self._squares += _squares(x)

    @property
    def mean(self) -> Array:
        """`(before, contracted, after)`."""
        return self._first + self._sums / max(self._count, 1)

    @property
    def scatter(self) -> Array:
        """The covariance along the contracted axis, times some number."""
        return self._squares - _squares(self._sums[None]) / max(self._count, 1)


class Calibration:
    """A batch has an array for each input."""

    def __init__(self, graph: Graph, batches: Iterable[Sequence[Array]]) -> None:
        self._spans: dict[Node, Span] = {}
        self.moments = {node: Moments(node) for node in graph.nodes if isinstance(node, Product)}
        self._padding = {port.node: _padding(graph, port.node) for port in graph.inputs}
        for batch in batches:
            outputs_of(graph, batch, self._observe)

    def span(self, node: Node) -> Span:
        """It is zero where no finite value was met."""
        span = self._spans.get(node, Span(np.zeros(node.size), np.zeros(node.size)))
        return Span(*(np.nan_to_num(end, posinf=0, neginf=0) for end in (span.low, span.high)))

    def _observe(self, values: Mapping[Node, Array]) -> None:
        for node, array in values.items():
            if isinstance(node, Constant) and node in self._spans:
                continue
            rows = array.reshape(-1, node.size)
            if node in self._padding:  # Padding may be any number. It can saturate.
                rows = np.where((rows == self._padding[node]).all(1, keepdims=True), np.nan, rows)
            low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
            self._spans[node] = self._spans.get(node, Span(low, low)).including(low).including(high)
            if isinstance(node, Product):
                self.moments[node].add(values[node.args[0]])


def _padding(graph: Graph, frame: Node) -> float:
    """Return the value that an input is compared with, or else NaN."""
    tests = (x.args for x in of_kind(Pointwise, graph.nodes) if x.function is Function.IF_EQUAL)
    values = of_kind(Constant, (args[1] for args in tests if args[0] is frame))
    return float(values[0].values.flat[0]) if values else np.nan


def _squares(x: Array) -> Array:
    rows = x.swapaxes(2, 3).reshape(-1, x.shape[2])
    return rows.T @ rows
