"""Choose the tile of each product in `products.h`, and write the calls to it."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keras_ttrnn.maths.graph.nodes import Function, Node, Outer, Product
from keras_ttrnn.targets.c import compiler, syntax
from keras_ttrnn.targets.c.library import Library, Pointer, padded

_MOST_TALL, _MOST_WIDE = 28, 8
_BUSY = 10  # Sums that must be under way at once, if the multipliers are never to wait.
_LOAD = 0.25  # The time of a load, in multiply-adds.
_TRANSPOSE = 5  # The time to transpose one vector, in multiply-adds.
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


class _TiledShape(NamedTuple):
    """The struct `shape` of `products.h`."""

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
        return padded(self.rows, self.tall)

    def padded_depth(self, lanes: int) -> int:
        """Return how many vectors a row of an outer product's sums takes."""
        return padded(self.depth, self.wide * lanes) // lanes

    def spare(self, lanes: int) -> int:
        """Return the most scratch vectors that either kind of product takes."""
        if lanes == 1:
            return self.depth * self.after
        return self.wide * max(self.depth, _COLUMNS_AT_ONCE * lanes)


def _tile_of_product(node: Product, vectors: Vectors) -> _TiledShape:
    def cost(s: _TiledShape) -> float:
        return _time(s) * s.padded_rows * padded(s.before * s.after, s.wide)

    sizes = node.before, node.after, node.produced, node.contracted
    return min(_shapes(*sizes, vectors), key=cost)


def _tile_of_outer(node: Outer, vectors: Vectors) -> tuple[_TiledShape, bool]:
    """Also return whether it is quicker with its two arguments exchanged."""

    def cost(s: _TiledShape) -> float:
        if vectors.lanes == 1:
            return -s.depth
        return (_time(s) * s.padded_rows + _TRANSPOSE) * s.padded_depth(vectors.lanes)

    plain, exchanged = (
        min(_shapes(node.before, node.after, *sizes, vectors), key=cost)
        for sizes in ((node.rows, node.columns), (node.columns, node.rows))
    )
    return (exchanged, True) if cost(exchanged) < cost(plain) else (plain, False)


def _shapes(before: int, after: int, rows: int, depth: int, vectors: Vectors) -> list[_TiledShape]:
    if vectors.lanes == 1:
        return [_TiledShape(before, after, rows, depth, rows, depth)]
    tiles = itertools.product(range(1, min(rows, _MOST_TALL) + 1), range(1, _MOST_WIDE + 1))
    return [
        _TiledShape(before, after, rows, depth, tall, wide)
        for tall, wide in tiles
        if (tall + 1) * wide + 2 <= vectors.registers + (vectors.registers < 32)
    ]


def _time(s: _TiledShape) -> float:
    """Return the time for each multiply-add of a tile."""
    sums = s.tall * s.wide
    return (max(sums, _BUSY) + _LOAD * (s.tall + s.wide)) / sums


class LaneLibrary(Library):
    """What the steps of one pass share. A number is a vector, with one sequence in each lane.

    Attributes:
        packed_size: In floats. The other sizes are in vectors.
        packing: The statements that fill `packed` from `weights`.
        adding: The statements that add `sums` to `gradients`.
    """

    number = local = "lanes"

    def __init__(self, vectors: Vectors, weights: Sequence[Node]) -> None:
        super().__init__()
        self._vectors, self._weights = vectors, weights
        self.packed_size = self.sums_size = self.work_size = self.spare_size = 0
        self.packing: list[str] = []
        self.adding: list[str] = []
        self._packed: dict[tuple[Node, _TiledShape, bool], str] = {}

    def work(self, size: int) -> list[str]:
        self.work_size = max(self.work_size, size)
        return []

    def shared(self, value: str) -> str:
        return f"splat({value})"

    def function(self, function: Function) -> str:
        return f"{function.name.lower()}_of"

    def product(self, node: Node, pointer: Pointer) -> str:
        if isinstance(node, Outer):
            shape, is_exchanged = _tile_of_outer(node, self._vectors)
            operands = map(pointer, node.args[:: -1 if is_exchanged else 1])
            return self._call("outer", shape, "lanes", pointer(node), *operands)
        assert isinstance(node, Product)
        (x, matrix), shape = node.args, _tile_of_product(node, self._vectors)
        if (key := (matrix, shape, node.is_transposed)) not in self._packed:
            self._packed[key] = f"packed + {self.packed_size}"
            self.packed_size += shape.padded_rows * shape.depth
            strides = f"{shape.depth}, 1" if node.is_transposed else f"1, {shape.rows}"
            source = f"weights[{self._weights.index(matrix)}].data"
            self.packing.append(f"pack({shape}, {self._packed[key]}, {source}, {strides});")
        return self._call("product", shape, "float", pointer(node), self._packed[key], pointer(x))

    def sum_of(self, weight: Node, term: Node) -> str:
        """Return the array in which to add up a term of a weight's gradient."""
        sums, gradient = (
            f"sums + {self.sums_size}",
            f"gradients[{self._weights.index(weight)}].data",
        )
        if isinstance(term, Outer):
            shape, is_exchanged = _tile_of_outer(term, self._vectors)
            strides = f"1, {shape.rows}" if is_exchanged else f"{shape.depth}, 1"
            self.adding.append(f"unpack({shape}, {gradient}, {strides}, {sums});")
            self.sums_size += shape.padded_rows * shape.padded_depth(self._vectors.lanes)
        else:
            each = f"EACH(i, {term.size}) EACH(l, LANES)"
            self.adding.append(f"{each} {gradient}[i] += LANE(({sums})[i], l);")
            self.sums_size += term.size
        return sums

    def definitions(self, users: Iterable[str]) -> list[str]:
        return [*self._constants, *self._products]

    def _call(self, kind: str, shape: _TiledShape, second: str, *operands: str) -> str:
        """Each shape is compiled once, in a function of its own."""
        self.spare_size = max(self.spare_size, shape.spare(self._vectors.lanes))
        if (key := (kind, shape)) not in self._names:
            name = self.name(key, f"{kind}_{shape.rows}x{shape.depth}")
            head = f"static __attribute__((noinline)) void {name}"
            head += f"(lanes *y, const {second} *a, const lanes *b, lanes *spare)"
            self._products.append(syntax.function(head, [f"{kind}({shape}, y, a, b, spare);"]))
        return f"{self._names[key]}({', '.join(operands)}, work + SPARE);"
