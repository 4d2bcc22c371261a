"""The nodes that only a graph of integers has.

Each has bounds that hold for any input. They show which nodes need 32 bits and which need
saturating, and they prove that none overflows.
"""

import itertools
import math
import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Part, Pointwise, Product, Type

LEAST, MOST = -(2**15), 2**15 - 1
MOST_WIDE = 2**31 - 1
GAP = LEAST  # In a frame, it stands for NaN.
SEGMENTS = 128  # In an activation's table, which covers the arguments from 0 to `MOST`.
PRODUCT_SHIFT = 8

# These functions are most extreme where their arguments are.
_AT_CORNERS: dict[Function, Callable[..., int]] = {
    Function.ADD: operator.add,
    Function.SUBTRACT: operator.sub,
    Function.MULTIPLY: operator.mul,
    Function.SHIFT: operator.rshift,
    Function.MAXIMUM: max,
    Function.MINIMUM: min,
    Function.FROM_ID: int,
    Function.SATURATE: lambda x: min(max(x, LEAST), MOST),
    Function.ROOT: lambda x: math.isqrt(max(x, 0)),
}


class Whole(Constant):
    """Constant integers, in the narrowest type that holds them."""

    def __init__(self, values: ArrayLike, role: str = "constant", least_bytes: int = 1) -> None:
        super().__init__(values, role)
        values = np.asarray(values, np.int64)
        least = min(values.min(), -1 - values.max(), -(256**least_bytes) // 2)
        self.values = values.astype(np.min_scalar_type(least))
        assert self.values.itemsize <= 4


def whole(values: ArrayLike, role: str = "constant") -> Whole:
    """Return a constant for arithmetic. If its numbers are all equal, one stands for them."""
    return Whole(values if np.ptp(np.ravel(values)) else np.ravel(values)[:1], role)


class Exact(Pointwise):
    """A function of integers, which is computed in 32 bits.

    Args:
        within: Its bounds, if they are tighter than its arguments' bounds imply.
    """

    def __init__(
        self,
        function: Function,
        *args: Node | ArrayLike,
        table: Whole | None = None,
        within: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(function, *(x if isinstance(x, Node) else Whole(x) for x in args))
        self.table = table
        self.bounds = within or self._bounds()
        assert reach(self) <= MOST_WIDE
        self.type = Type.REAL if is_narrow(self) else Type.WIDE

    def _bounds(self) -> tuple[int, int]:
        ends = list(map(bounds, self.args))
        if self.table:
            values = [*bounds(self.table)]
            values += [-each for each in values if self.function is Function.INTERPOLATE_ODD]
        elif self.function in _AT_CORNERS:
            values = list(itertools.starmap(_AT_CORNERS[self.function], itertools.product(*ends)))
        elif self.function in (Function.IF_LESS, Function.IF_EQUAL):
            values = [*ends[2], *ends[3]]
        else:  # A quotient is no larger than its dividend.
            most = reach(self.args[0])
            values = [0 if self.function is Function.ABS else -most, most]
        return min(values), max(values)


class ScaledProduct(Product):
    """A product with weights of 8 bits: `saturate(((sums >> 8) * multipliers) >> 8)`.

    Attributes:
        multipliers: One for each output, from 1 to 255. None of this can overflow 32 bits.
    """

    def __init__(
        self, x: Node, weights: Whole, multipliers: NDArray[np.float64], like: Product
    ) -> None:
        super().__init__(x, weights, like.before, like.after, is_transposed=False)
        self.multipliers = multipliers.astype(np.uint8)


class ShiftedProduct(Product):
    """A product of two values, as in a TT embedding. Each of its terms is shifted right."""

    def __init__(self, x: Node, matrix: Node, shift: int, like: Product) -> None:
        assert like.after == 1
        super().__init__(x, matrix, like.before)
        self.shift = shift


def bounds(node: Node) -> tuple[int, int]:
    if isinstance(node, Constant):
        return int(node.values.min()), int(node.values.max())
    if isinstance(node, Part):
        return bounds(node.args[0])
    widest = (LEAST, MOST) if node.type is Type.REAL else (-MOST_WIDE, MOST_WIDE)
    return getattr(node, "bounds", widest)


def bounded(node: Node, least: int, most: int) -> Node:
    """Promise that a node stays within bounds that do not follow from those of its arguments."""
    vars(node)["bounds"] = least, most
    node.type = Type.REAL if is_narrow(node) else Type.WIDE
    return node


def reach(node: Node) -> int:
    """Return the largest magnitude that a node can have."""
    return max(map(abs, bounds(node)))


def is_narrow(node: Node) -> bool:
    least, most = bounds(node)
    return least >= LEAST and most <= MOST
