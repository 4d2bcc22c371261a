"""The parts of a C file that its functions share: constants, helpers and matrix products."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.integers.nodes import ScaledProduct, ShiftedProduct
from keras_ttrnn.maths.graph.nodes import Constant, Function, Matrix, Node, Product, Type
from keras_ttrnn.targets.c import kernels, syntax

TILE = 4  # A product of integers takes this many inputs, and gives this many outputs, at a time.

_PER_LINE = {1: 16, 2: 12, 4: 6, 8: 4}  # Numbers on a line of a constant array, by their bytes.
_MATRIX_BYTES = 24  # The size of the struct `matrix` in `integers.h`.

# In C, any other function has its own name in lower case.
_FLOAT_NAMES = {"abs": "fabsf", "tanh": "fast_tanh", "from_id": "(float)"}
_FLOAT_NAMES |= {name: f"{name}f" for name in ("sqrt", "exp", "log", "erf", "sin")}
_INTEGER_NAMES = {"abs": "absolute", "from_id": ""}

Pointer = Callable[[Node], str]  # Returns the C expression of a node's address.


class Library:
    """Collects the constants and products that functions ask for, and gives each a unique name.

    It also decides what a number is in C. Here it is a float, and subclasses change that.

    Attributes:
        number: The C type of a stored number. `local` is the type of a variable within a loop.
        grain: Each value in scratch memory starts at a multiple of this many numbers.
        gap: The value that marks a missing reading in a frame. `is_gap` is the test for it.
        longest_row: How many numbers a product copies to the stack, at most.
    """

    number = local = "float"
    number_bytes, grain = 4, 8
    gap, is_gap = "NAN", "isnan({})"
    includes: tuple[str, ...] = ("math.h", "string.h")
    function_names = _FLOAT_NAMES

    def __init__(self, is_int8: bool = False) -> None:
        self.constant_bytes = self.longest_row = 0
        self._is_int8 = is_int8
        self._names: dict[Hashable, str] = {}
        self._taken: set[str] = set()
        self._constants: list[str] = []
        self._products: list[str] = []

    def name(self, key: Hashable, stem: str) -> str:
        """Return the identifier of `key`: `stem`, with a number if that is taken."""
        if key not in self._names:
            name, count = stem, 1
            while name in self._taken:
                name = f"{stem}_{(count := count + 1)}"
            self._names[key] = name
            self._taken.add(name)
        return self._names[key]

    def name_of(self, node: Node) -> str:
        return self.name(node, f"{node.owner or 'model'}_{node.role}")

    def named_arrays(self, **arrays: syntax.Numbers) -> None:
        """Add constant arrays that fixed C knows by these names."""
        for name, values in arrays.items():
            self.array(name, values, key=name)

    def array(self, stem: str, values: syntax.Numbers, key: Hashable = None) -> str:
        """Return the name of a constant array. Equal ones are stored once."""
        key = key or (values.dtype.name, values.tobytes())
        if key not in self._names:
            words, count = syntax.literals(values), _PER_LINE[values.itemsize]
            rows = (", ".join(words[i : i + count]) for i in range(0, len(words), count))
            head = f"static const {syntax.type_of(values)} {self.name(key, stem)}[{values.size}]"
            is_aligned = self.grain > 1 and values.nbytes >= kernels.ALIGNED_BYTES
            head += " ALIGNED" * is_aligned
            self._constants.append(f"{head} = {{\n    " + ",\n    ".join(rows) + "\n};")
            self.constant_bytes += values.nbytes
        return self._names[key]

    def constant(self, node: Constant) -> tuple[str, str | None]:
        """Return the names of its values, and of their scales if they are in 8 bits."""
        stem = f"{node.owner or 'model'}_{node.role}"
        if not (self._is_int8 and isinstance(node, Matrix)):
            return self.array(stem, node.values), None
        values, scales = node.in_int8()
        name = self.array(stem, values)
        return name, self.array(f"{name}_scales", scales)

    def type_of(self, node: Node) -> str:
        return "int32_t" if node.type in (Type.WIDE, Type.ID) else self.number

    def bytes_of(self, *nodes: Node) -> int:
        return sum(node.size * (2 if self.type_of(node) == "int16_t" else 4) for node in nodes)

    def member(self, node: Node) -> str:
        """Return the member of a struct that holds a node."""
        return f"{self.type_of(node)} {self.name_of(node)}[{node.size}];"

    def work(self, size: int) -> list[str]:
        """Return the declaration of a step's scratch array."""
        return [f"float work[{size}] ALIGNED;"] if size else []

    def shared(self, value: str) -> str:
        """Convert a float that all sequences share, such as a weight, to a `number`."""
        return value

    def stored(self, node: Node, value: str) -> str:
        """Convert a `local` to the type in which a node is stored."""
        return value

    def copy(self, target: str, source: str, node: Node) -> str:
        return f"memcpy({target}, {source}, {node.size} * sizeof({self.type_of(node)}));"

    def clear(self, pointer: str) -> str:
        return f"memset({pointer}, 0, sizeof *{pointer});"

    def function(self, function: Function) -> str:
        return self.function_names.get(function.name.lower(), function.name.lower())

    def product(self, node: Node, pointer: Pointer) -> str:
        """Return the statement that computes a matrix product."""
        assert isinstance(node, Product)
        assert node.is_transposed == (node.after > 1)
        x, matrix = node.args
        shape = kernels.ProductShape.of(node, self._is_int8 and isinstance(matrix, Matrix))
        if shape not in self._names:
            stem = f"product_{shape.rows}x{shape.inner}x{shape.columns}"
            self._products.append(kernels.function(self.name(shape, stem), shape))
        weights, scales = (
            self.constant(matrix) if isinstance(matrix, Constant) else (pointer(matrix), None)
        )
        data, to, is_repeated = pointer(x), pointer(node), node.after > 1 and node.before > 1
        if is_repeated:
            data += f" + i * {node.contracted * node.after}"
            to += f" + i * {node.produced * node.after}"
        factors = [data, weights] if node.after == 1 else [weights, data]
        call = f"{self._names[shape]}({', '.join(filter(None, [*factors, scales, to]))});"
        return syntax.loop("i", node.before, [call]) if is_repeated else call

    def definitions(self, users: Iterable[str]) -> list[str]:
        """Return the macros, constants and helpers that the functions in `users` need."""
        helpers = syntax.fixed_parts("tanh.h", "floats.h", used_by=users)
        macros = [kernels.PREAMBLE, *([kernels.WIDEN] if self._is_int8 else [])]
        return [*macros, *self._constants, *helpers, *self._products]


class IntegerLibrary(Library):
    """Numbers are stored in 16 bits, and computed in 32. It needs no C library."""

    number, local = "int16_t", "int32_t"
    number_bytes, grain = 2, 1
    gap, is_gap = "INT16_MIN", "({} == INT16_MIN)"
    includes = ()
    function_names = _INTEGER_NAMES

    def work(self, size: int) -> list[str]:
        return [f"int16_t work[{size}];"] if size else []

    def stored(self, node: Node, value: str) -> str:
        if node.type is Type.WIDE:
            return value
        is_sum = " " in value and not value.startswith(f"{self.function(Function.SATURATE)}(")
        return f"(int16_t)({value})" if is_sum else f"(int16_t){value}"

    def copy(self, target: str, source: str, node: Node) -> str:
        if self.type_of(node) == "int32_t":
            return syntax.loop("i", node.size, [f"({target})[i] = ({source})[i];"])
        return f"copy({target}, {source}, {node.size});"

    def clear(self, pointer: str) -> str:
        return f"clear({pointer}, sizeof *{pointer});"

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
        helpers = syntax.fixed_parts("integers.h", used_by=users)
        row = [f"enum {{ LONGEST_ROW = {self.longest_row} }};"] if self.longest_row else []
        return [*row, *helpers, *self._constants, *self._products]


def padded(count: int, multiple: int = TILE) -> int:
    return -(-count // multiple) * multiple


def _packed(weights: syntax.Numbers, multipliers: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """Return the `words` of a `matrix`, given `(contracted, produced)` weights."""
    whole = np.pad(weights.astype(int), [(0, padded(size) - size) for size in weights.shape])
    count = whole.shape[1] // TILE
    tiles = (whole + 128).reshape(-1, TILE, count, TILE)[:, [0, 2, 1, 3]]
    tiles = tiles.transpose(2, 0, 3, 1).reshape(count, -1)  # (outputs, inputs, output, input)
    ends = np.pad(multipliers, (0, count * TILE - len(multipliers))).reshape(count, TILE)
    return np.hstack([tiles, ends]).astype(np.uint8).view("<u4").astype(np.uint32).ravel()
