"""Choose the tile of each product in `products.h`."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from keras_ttrnn.maths.graph.nodes import Outer, Product
from keras_ttrnn.targets.c import compiler

_MOST_TALL, _MOST_WIDE = 28, 8
_BUSY = 10  # Sums that must be under way at once, if the multipliers are never to wait.
_LOAD = 0.25  # The time of a load, beside a multiply-add's.
_TRANSPOSE = 5  # Likewise, for each vector.
_COLUMNS_AT_ONCE = 4


@dataclass(frozen=True)
class Vectors:
    """A processor's vector registers."""

    lanes: int
    registers: int

    @classmethod
    def here(cls) -> "Vectors":
        macros = compiler.macros()
        if "__AVX512F__" in macros:
            return cls(16, 32)
        return cls(8, 16) if "__AVX__ " in macros else cls(4, 32 if "__aarch64__" in macros else 16)


ONE_LANE = Vectors(1, 0)


class Shape(NamedTuple):
    """The struct of that name."""

    before: int
    after: int
    rows: int
    depth: int
    tall: int
    wide: int

    def __str__(self) -> str:
        return f"(shape){{{', '.join(map(str, self))}}}"

    @property
    def padded_rows(self) -> int:
        return _padded(self.rows, self.tall)

    def padded_depth(self, lanes: int) -> int:
        """In vectors of an outer product's sums."""
        return _padded(self.depth, self.wide * lanes) // lanes

    def spare(self, lanes: int) -> int:
        """Return the most scratch vectors that either kind of product takes."""
        if lanes == 1:
            return self.depth * self.after
        return self.wide * max(self.depth, _COLUMNS_AT_ONCE * lanes)


def of_product(node: Product, vectors: Vectors) -> Shape:
    def cost(s: Shape) -> float:
        return _time(s) * s.padded_rows * _padded(s.before * s.after, s.wide)

    sizes = node.before, node.after, node.produced, node.contracted
    return min(_shapes(*sizes, vectors), key=cost)


def of_outer(node: Outer, vectors: Vectors) -> tuple[Shape, bool]:
    """Also return whether it is quicker with its two arguments exchanged."""

    def cost(s: Shape) -> float:
        if vectors.lanes == 1:
            return -s.depth
        return (_time(s) * s.padded_rows + _TRANSPOSE) * s.padded_depth(vectors.lanes)

    plain, exchanged = (
        min(_shapes(node.before, node.after, *sizes, vectors), key=cost)
        for sizes in ((node.rows, node.columns), (node.columns, node.rows))
    )
    return (exchanged, True) if cost(exchanged) < cost(plain) else (plain, False)


def _shapes(before: int, after: int, rows: int, depth: int, vectors: Vectors) -> list[Shape]:
    if vectors.lanes == 1:
        return [Shape(before, after, rows, depth, rows, depth)]
    tiles = itertools.product(range(1, min(rows, _MOST_TALL) + 1), range(1, _MOST_WIDE + 1))
    return [
        Shape(before, after, rows, depth, tall, wide)
        for tall, wide in tiles
        if (tall + 1) * wide + 2 <= vectors.registers + (vectors.registers < 32)
    ]


def _time(s: Shape) -> float:
    """Return the time for each multiply-add of a tile."""
    sums = s.tall * s.wide
    return (max(sums, _BUSY) + _LOAD * (s.tall + s.wide)) / sums


def _padded(length: int, size: int) -> int:
    return math.ceil(length / size) * size
