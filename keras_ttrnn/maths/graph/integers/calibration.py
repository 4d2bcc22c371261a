"""Measure each node's range on examples, and choose the scales of its 16-bit integers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.maths.graph.integers.nodes import GAP, MOST
from keras_ttrnn.maths.graph.interpreter import Array, outputs_of
from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Pointwise, Product
from keras_ttrnn.maths.graph.schedule import Graph, of_kind

HEADROOM = 2  # How far beyond the calibrated values an integer reaches before it saturates.

_SHARED = 16  # Numbers up to this much smaller than the largest share its scale.
_FAR = 4  # Values this many half-widths from zero get a zero of their own.


class Span(NamedTuple):
    """The minimum and maximum of each of a node's elements."""

    low: Array
    high: Array

    def including(self, values: Array) -> "Span":
        return Span(np.fmin(self.low, values), np.fmax(self.high, values))


class Moments:
    """The mean and covariance of the vectors that a product's matrix multiplies."""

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
        """Its shape is `(before, contracted, after)`."""
        return self._first + self._sums / max(self._count, 1)

    @property
    def scatter(self) -> Array:
        """The covariance along the contracted axis, up to a constant factor."""
        return self._squares - _squares(self._sums[None]) / max(self._count, 1)


def calibrate(
    graph: Graph, batches: Iterable[Sequence[Array]]
) -> tuple[dict[Node, Span], dict[Product, Moments]]:
    """Return each node's range, and the moments of each product's input.

    A batch has an array for each input. A range is zero where the node never had a finite value.
    """
    moments = {node: Moments(node) for node in of_kind(Product, graph.nodes)}
    padding = {port.node: _padding(graph, port.node) for port in graph.inputs}
    spans: dict[Node, Span] = {}

    def observe(values: Mapping[Node, Array]) -> None:
        for node, array in values.items():
            if isinstance(node, Constant) and node in spans:
                continue
            rows = array.reshape(-1, node.size)
            if node in padding:  # Padding may be any number. It can saturate.
                rows = np.where((rows == padding[node]).all(1, keepdims=True), np.nan, rows)
            low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
            spans[node] = spans.get(node, Span(low, low)).including(low).including(high)
            if isinstance(node, Product):
                moments[node].add(values[node.args[0]])

    for batch in batches:
        outputs_of(graph, batch, observe)
    return {x: Span(*np.nan_to_num(spans[x], posinf=0, neginf=0)) for x in spans}, moments


def _padding(graph: Graph, frame: Node) -> float:
    """Return the value that marks padding in an input, or NaN if the model has none."""
    tests = (x.args for x in of_kind(Pointwise, graph.nodes) if x.function is Function.IF_EQUAL)
    values = of_kind(Constant, (args[1] for args in tests if args[0] is frame))
    return float(values[0].values.flat[0]) if values else np.nan


def _squares(x: Array) -> Array:
    rows = x.swapaxes(2, 3).reshape(-1, x.shape[2])
    return rows.T @ rows


@dataclass(frozen=True, eq=False)
class Form:
    """The integer q stands for `zero + scale * q`. Each scale is a power of two."""

    scale: Array
    zero: Array

    @classmethod
    def of(cls, size: int, scale: ArrayLike, zero: ArrayLike = 0) -> "Form":
        return cls(np.full(size, scale, np.float64), np.full(size, zero, np.float64))

    @classmethod
    def shared(cls, span: Span, limit: float = np.inf) -> "Form":
        """Give all elements one scale. `limit` is a bound that holds for any input."""
        peak = HEADROOM * max(-span.low.min(), span.high.max())
        return cls.of(len(span.low), scale_for(min(peak, limit) or 1))

    @classmethod
    def separate(cls, span: Span, may_move_zero: bool) -> "Form":
        """Give each element its own scale, as the columns of a table need."""
        centre, half = (span.high + span.low) / 2, (span.high - span.low) / 2
        is_far = may_move_zero & (half > 0) & (abs(centre) > _FAR * half)
        peak = np.where(is_far, HEADROOM * half, abs(centre) + half)
        scale = scale_for(HEADROOM * np.where(half > 0, peak, np.maximum(peak, 1)))
        scale = np.where(scale * _SHARED >= scale.max(), scale.max(), scale)
        return cls(scale, np.where(is_far, np.rint(centre / scale) * scale, 0))

    def integers(self, values: ArrayLike) -> NDArray[np.int16]:
        exact = np.clip(np.rint(np.subtract(values, self.zero) / self.scale), -MOST, MOST)
        return np.where(np.isnan(exact), GAP, exact).astype(np.int16)

    def values(self, integers: ArrayLike) -> NDArray[np.float32]:
        return np.asarray(self.zero + np.multiply(self.scale, integers), np.float32)


def scale_for(peak: ArrayLike) -> Array:
    """Return the least power of two at which 16 bits reach `peak`, or all but its last step."""
    return np.asarray(2 ** np.ceil(np.log2(np.clip(peak, 1e-30, 1e38))) / (MOST + 1))
