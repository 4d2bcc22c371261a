"""Move numbers between places in a vector, and between steps."""

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Function, Node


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
    return f.last(taps(x, x.clock.length))


def first(x: Node) -> Node:
    held = n.Summary(x, "first", needs_zeros=False)
    held.next = f.where(f.has_started(x), held, x)
    return n.Final(held)
