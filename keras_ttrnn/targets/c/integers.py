"""The library of a C file that has no floating point."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.integers.nodes import ScaledProduct, ShiftedProduct
from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Type
from keras_ttrnn.targets.c import fixed, syntax
from keras_ttrnn.targets.c.library import Library, Pointer
from keras_ttrnn.targets.c.placement import is_wide

TILE = 4  # A product takes so many inputs, and gives so many outputs, at a time.

# Any other function is a helper of its own name.
_FUNCTIONS = {Function.ABS: "absolute", Function.FROM_ID: ""}
_MATRIX_BYTES = 24


class IntegerLibrary(Library):
    """Numbers are stored in 16 bits, and computed in 32. It needs no C library."""

    number, local = "int16_t", "int32_t"
    number_bytes, grain = 2, 1
    gap, is_gap = "INT16_MIN", "({} == INT16_MIN)"
    includes = ()

    def __init__(self) -> None:
        super().__init__()
        self.longest_row = 0

    def type_of(self, node: Node) -> str:
        return self.local if _has_32_bits(node) else self.number

    def bytes_of(self, *nodes: Node) -> int:
        return sum(node.size * (4 if _has_32_bits(node) else 2) for node in nodes)

    def work(self, size: int) -> list[str]:
        return [f"int16_t work[{size}];"] if size else []

    def stored(self, node: Node, value: str) -> str:
        if is_wide(node):
            return value
        is_sum = " " in value and not value.startswith(f"{self.function(Function.SATURATE)}(")
        return f"(int16_t)({value})" if is_sum else f"(int16_t){value}"

    def copy(self, target: str, source: str, node: Node) -> str:
        if _has_32_bits(node):
            return syntax.loop("i", node.size, [f"({target})[i] = ({source})[i];"])
        return f"copy({target}, {source}, {node.size});"

    def clear(self, pointer: str) -> str:
        return f"clear({pointer}, sizeof *{pointer});"

    def function(self, function: Function) -> str:
        return _FUNCTIONS.get(function, function.name.lower())

    def product(self, node: Node, pointer: Pointer) -> str:
        x, weights = node.args
        if isinstance(node, ShiftedProduct):
            shape = np.array([node.before, node.contracted, node.produced, node.shift], np.int32)
            operands = [*map(pointer, (x, weights, node)), self.array(f"{node.owner}_sizes", shape)]
            return f"shifted_product({', '.join(operands)});"
        assert isinstance(node, ScaledProduct)
        assert isinstance(weights, Constant)
        if node not in self._names:
            stem = f"{node.owner}_{weights.role}"
            name = self.name(node, stem)
            words = _packed(weights.values, node.multipliers)
            array = self.array(f"{name}_words", words)
            sizes = node.before, node.contracted, node.produced, node.after
            fields = array, f"{array} + {len(words)}", *map(str, sizes)
            self._products.append(f"static const matrix {name} = {{{', '.join(fields)}}};")
            self.constant_bytes += _MATRIX_BYTES
            self.longest_row = max(self.longest_row, padded(node.contracted))
        return f"product(&{self._names[node]}, {pointer(x)}, {pointer(node)});"

    def definitions(self, users: Iterable[str]) -> list[str]:
        helpers = fixed.paragraphs(__package__, "helpers/integers.h", "\n".join(users))
        row = [f"enum {{ LONGEST_ROW = {self.longest_row} }};"] if self.longest_row else []
        return [*row, *helpers, *self._constants, *self._products]


def _has_32_bits(node: Node) -> bool:
    return node.type in (Type.WIDE, Type.ID)


def padded(count: int) -> int:
    return -(-count // TILE) * TILE


def _packed(weights: NDArray[Any], multipliers: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """Return the `words` of a `matrix`, given `(contracted, produced)` weights."""
    whole = np.pad(weights.astype(int), [(0, padded(size) - size) for size in weights.shape])
    count = whole.shape[1] // TILE
    tiles = (whole + 128).reshape(-1, TILE, count, TILE)[:, [0, 2, 1, 3]]
    tiles = tiles.transpose(2, 0, 3, 1).reshape(count, -1)  # (outputs, inputs, output, input)
    ends = np.pad(multipliers, (0, count * TILE - len(multipliers))).reshape(count, TILE)
    return np.hstack([tiles, ends]).astype(np.uint8).view("<u4").astype(np.uint32).ravel()
