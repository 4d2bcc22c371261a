"""Functions that layers share, made of nodes: arithmetic, summaries over time, and moving data."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Function, Node


def _pointwise(function: Function) -> Callable[..., Node]:
    return lambda *args: n.Pointwise(function, *args)


absolute, sqrt = _pointwise(Function.ABS), _pointwise(Function.SQRT)
exp, log = _pointwise(Function.EXP), _pointwise(Function.LOG)
erf, sin = _pointwise(Function.ERF), _pointwise(Function.SIN)
tanh, sigmoid = _pointwise(Function.TANH), _pointwise(Function.SIGMOID)
maximum, minimum = _pointwise(Function.MAXIMUM), _pointwise(Function.MINIMUM)
if_less, if_equal = _pointwise(Function.IF_LESS), _pointwise(Function.IF_EQUAL)


def from_ids(x: Node) -> Node:
    return n.Pointwise(Function.FROM_ID, x) if x.type is n.Type.ID else x


def where(mask: Node | None, then: Node, otherwise: n.Operand) -> Node:
    return then if mask is None else if_equal(mask, 0, otherwise, then)


def clip(x: Node, lowest: n.Operand, highest: n.Operand) -> Node:
    return minimum(maximum(x, lowest), highest)


def maximum_of_all(nodes: list[Node]) -> Node:
    """Unlike `maximum`, it is NaN if any of them is, and not only if the first is."""
    return functools.reduce(lambda a, b: if_equal(b, b, maximum(a, b), b), nodes)


def softplus(x: Node) -> Node:
    return maximum(x, 0) + log(1 + exp(0 - absolute(x)))


def leaky(x: Node, slope: Node | float) -> Node:
    return if_less(0, x, x, x * slope)


def elu(x: Node, alpha: float = 1.0) -> Node:
    return if_less(x, 0, affine(exp(minimum(x, 0)) - 1, alpha), x)


def softmax(x: Node) -> Node:
    powers = exp(x - n.Reduction(Function.MAXIMUM, x))
    return powers / total(powers)


def log_softmax(x: Node) -> Node:
    shifted = x - n.Reduction(Function.MAXIMUM, x)
    return shifted - log(total(exp(shifted)))


def affine(x: Node, scale: ArrayLike = 1, offset: ArrayLike = 0) -> Node:
    """Return `x * scale + offset`, with no more operations and constants than that needs."""

    def of_features(values: ArrayLike, role: str) -> Node:
        values = np.asarray(values)
        if math.prod(values.shape[:-1]) > 1:
            raise n.UnsupportedError("it has other weights for each step")
        return n.Constant(values.ravel() if np.ptp(values) else values.flat[0], role)

    x = x * of_features(scale, "scale") if np.any(np.not_equal(scale, 1)) else x
    return x + of_features(offset, "offset") if np.any(offset) else x


def total(x: Node) -> Node:
    return n.Reduction(Function.ADD, x)


def mean(x: Node) -> Node:
    return total(x) / x.size


def unit_length(x: Node, least_square: float) -> Node:
    return x / sqrt(maximum(total(x * x), least_square))


def previous(x: Node, role: str = "previous", needs_zeros: bool = True) -> n.State:
    """Return the value of the step before, which is zero at first."""
    state = n.State(x.size, x.clock, role, needs_zeros)
    state.next = x
    return state


def has_started(x: Node) -> Node:
    """Return 0 at the first step of `x`, and 1 from then on."""
    state = n.State(1, x.clock, "has_started")
    state.next = n.Constant(1)
    return state


def last(x: Node) -> Node:
    return n.Final(previous(x, "last", needs_zeros=False))


def mean_over_time(x: Node, mask: Node | None = None) -> Node:
    return n.Final(n.Mean(x, mask))


def total_over_time(x: Node) -> Node:
    so_far = n.Summary(x, "total")
    so_far.next = so_far + x
    return n.Final(so_far)


def maximum_over_time(x: Node) -> Node:
    peak = n.Summary(x, "peak", needs_zeros=False)
    peak.next = where(has_started(x), maximum_of_all([peak, x]), x)
    return n.Final(peak)


def take(x: Node, indices: ArrayLike) -> Node:
    """Return the numbers at `indices`, and zero for -1, with as few nodes as possible."""
    indices = np.ravel(indices)
    is_real = indices >= 0
    if np.array_equal(indices, np.arange(x.size)):
        return x
    if not is_real.any():
        return n.Constant(np.zeros(len(indices)), "padding")
    if isinstance(x, n.Constant):
        return n.Constant(np.where(is_real, x.values.ravel()[indices], 0), x.role)
    if isinstance(x, n.Gather):
        return take(x.args[0], np.where(is_real, x.indices[indices], -1))
    if isinstance(x, n.Part):
        return take(x.args[0], np.where(is_real, indices + x.start, -1))
    least, most = indices[is_real].min(), indices.max()
    if isinstance(x, n.Join):
        for part, start in n.side_by_side(x.args):
            if start <= least and most < start + part.size and part.clock == x.clock:
                return take(part, np.where(is_real, indices - start, -1))
    if np.array_equal(indices, np.arange(least, most + 1)):
        return x.part(int(least), len(indices))
    return n.Gather(x, indices)


def joined(parts: list[Node]) -> Node:
    return n.Join(*parts) if len(parts) > 1 else parts[0]


def repeated(x: Node, clock: Clock) -> Node:
    """Return a sequence that is the vector `x` at every step."""
    made = n.Pointwise(Function.COPY, x)
    made.clock = clock
    return made


def taps(
    x: Node, width: int, stride: int = 1, left: int = 0, right: int = 0, edge: n.Edge = n.Edge.ZEROS
) -> Node:
    """Return `Taps`, or an equivalent that streams better. Negative padding crops."""
    if right < 0:
        return taps(x, width - right, stride, left, 0, edge).part(0, width * x.size)
    if isinstance(x, n.Taps) and x.is_padding and edge is n.Edge.ZEROS and left >= 0:
        return taps(x.source, width, stride, left + x.left, right + x.right)
    if (stride, left, right) != (1, width - 1, 0) or (left and edge is n.Edge.MIRROR):
        return n.Taps(x, width, stride, left, right, edge)
    if width == 1:
        return x
    history = n.Summary(x, "history", steps=left)
    window = n.Join(history, x)
    history.next = window.part(x.size, history.size)
    return window


def centred_taps(x: Node, width: int, stride: int) -> Node:
    """Pad as `padding="same"` does. A stream of free length counts as whole strides."""
    assert x.clock
    left = n.Taps.centring(width, stride, x.clock.length or 0)
    edge = n.Edge.CENTRED if stride > 1 and width > 2 else n.Edge.ZEROS
    return taps(x, width, stride, left, width - 1 - left, edge)


def regrouped(x: Node, size: int) -> Node:
    """Return the same numbers in the same order, `size` to a step. A short last step is dropped."""
    count, rest = divmod(size, x.size)
    return n.Regrouped(x, size) if rest else taps(x, count, count)


def flattened(x: Node) -> Node:
    """Return all of a sequence as one vector."""
    assert x.clock
    if x.clock.length is None:
        raise n.UnsupportedError("it needs a sequence of fixed length")
    return last(taps(x, x.clock.length))


def first(x: Node) -> Node:
    held = n.Summary(x, "first", needs_zeros=False)
    held.next = where(has_started(x), held, x)
    return n.Final(held)
