"""The parts of a C file that its functions share: constants, helpers and matrix products."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.integers.nodes import ScaledProduct, ShiftedProduct
from keras_ttrnn.maths.graph.nodes import Constant, Function, Matrix, Node, Product, Type
from keras_ttrnn.targets.c import syntax

TILE = 4  # A product of integers takes this many inputs, and gives this many outputs, at a time.

_PER_LINE = {1: 16, 2: 12, 4: 6, 8: 4}  # Numbers on a line of a constant array, by their bytes.
_MATRIX_BYTES = 24  # The size of the struct `matrix` in `integers.h`.
_ALIGNED_BYTES = 256  # Smaller arrays are not worth the padding.

# In C, any other function has its own name in lower case.
_FLOAT_NAMES = {"abs": "fabsf", "tanh": "fast_tanh", "from_id": "(float)"}
_FLOAT_NAMES |= {name: f"{name}f" for name in ("sqrt", "exp", "log", "erf", "sin")}
_INTEGER_NAMES = {"abs": "absolute", "from_id": ""}

PREAMBLE = """\
#ifdef __cplusplus
#define restrict __restrict
#endif

/* Products use vectors where there are any. Define NO_VECTORS for C99 and nothing else. */
#if defined(NO_VECTORS) || !defined(__GNUC__) || !(defined(__SSE2__) || defined(__ARM_NEON))
#define LANES(most)
#define ALIGNED
#else
#if defined(__AVX512F__)
#define WIDEST 16
#elif defined(__AVX__)
#define WIDEST 8
#else
#define WIDEST 4
#endif
#define LANES(most) __attribute__((vector_size(4 * ((most) < WIDEST ? (most) : WIDEST))))
#define ALIGNED __attribute__((aligned(64)))
#endif"""

WIDEN = r"""/* Loads N weights of 8 bits into lanes. */
#define WIDEN(to, from) \
    do { \
        float floats[N]; \
        for (int j = 0; j < N; ++j) { \
            floats[j] = (float)(from)[j]; \
        } \
        memcpy(&(to), floats, sizeof floats); \
    } while (0)"""

_REGISTERS = 12  # Vector registers to use for sums. AVX2 has 16 in all.
_BUSY = 8  # Sums that must be under way at once, if the multipliers are never to wait.
_USUAL_LANES = 8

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
            is_aligned = self.grain > 1 and values.nbytes >= _ALIGNED_BYTES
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
        shape = ProductShape.of(node, self._is_int8 and isinstance(matrix, Matrix))
        if shape not in self._names:
            stem = f"product_{shape.rows}x{shape.inner}x{shape.columns}"
            self._products.append(_product_function(self.name(shape, stem), shape))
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
        macros = [PREAMBLE, *([WIDEN] if self._is_int8 else [])]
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


class ProductShape(NamedTuple):
    """`c = a b`, of `(rows, inner)` by `(inner, columns)`.

    Attributes:
        in_int8: "a" or "b", if that one is in 8 bits. It then has a scale for each row or column.
    """

    rows: int
    inner: int
    columns: int
    in_int8: str | None

    @classmethod
    def of(cls, node: Product, is_int8: bool) -> "ProductShape":
        if node.after == 1:
            return cls(node.before, node.contracted, node.produced, "b" if is_int8 else None)
        return cls(node.produced, node.contracted, node.after, "a" if is_int8 else None)


def _product_function(name: str, shape: ProductShape) -> str:
    """Write a product for one shape, so that the compiler knows every loop's length.

    It works on a tile of its result that stays in registers. The tile is made of `lanes`, which is
    a vector where the compiler and the processor have them, and one float anywhere else. Left to
    find the vectors themselves, gcc and clang each want another order of loops, and each is five
    times slower in the other's.
    """
    rows, vectors, lanes = _tile(shape)
    inner, columns = shape.inner, shape.columns
    sums = [[f"s{i}_{j}" for j in range(vectors)] for i in range(rows)]
    a, b = ("int8_t" if shape.in_int8 == each else "float" for each in "ab")

    def offset(i: int, stride: int | str) -> str:
        return f" + {i} * {stride}" if i else ""

    def load(j: int) -> str:
        start = f"right{offset(j, 'N')}"
        return f"memcpy(&b{j}, {start}, sizeof b{j});" if b == "float" else f"WIDEN(b{j}, {start});"

    step = [f"const {b} *const right = b + k * {columns} + column;"]
    step += [f"lanes {', '.join(f'b{j}' for j in range(vectors))};", *map(load, range(vectors))]
    for i, row in enumerate(sums):
        step += [f"const float a{i} = {'(float)' * (a != 'float')}left[k{offset(i, inner)}];"]
        step += [f"{each} += a{i} * b{j};" for j, each in enumerate(row)]
    ending = ["lanes scale;"] if b != "float" else []
    for j, i in itertools.product(range(vectors), range(rows)):
        if b != "float" and not i:
            ending += [f"memcpy(&scale, scales + column{offset(j, 'N')}, sizeof scale);"]
        if shape.in_int8:
            ending += [f"{sums[i][j]} *= {'scale' if b != 'float' else f'scales[row + {i}]'};"]
        place = f"result{offset(i, columns)}{offset(j, 'N')}"
        ending += [f"memcpy({place}, &{sums[i][j]}, sizeof(lanes));"]
    tile = [
        f"const {a} *const left = a + row * {inner};",
        f"float *const result = c + row * {columns} + column;",
        *(f"lanes {', '.join(f'{each} = {{0}}' for each in row)};" for row in sums),
        syntax.loop("k", inner, step),
        *ending,
    ]
    tiles = _tiles("row", shape.rows, str(rows), not shape.rows % rows, tile)
    head = f"static void {name}(const {a} *restrict a, const {b} *restrict b, "
    head += "const float *restrict scales, " if shape.in_int8 else ""
    return syntax.function(
        f"{head}float *restrict c)",
        [
            f"typedef float lanes{f' LANES({lanes})' if lanes > 1 else ''};",
            "enum { N = sizeof(lanes) / sizeof(float) };",
            _tiles("column", columns, f"{vectors} * N", not columns % (vectors * lanes), [tiles]),
        ],
    )


def _tiles(index: str, count: int, size: str, divides: bool, lines: list[str]) -> str:
    """Loop over tiles. The last may overlap the one before it, and so needs no code of its own."""
    if divides:
        return syntax.block(f"for (int {index} = 0; {index} < {count}; {index} += {size})", lines)
    at, latest = f"next_{index}", f"{count} - {size}"
    start = f"const int {index} = {at} < {latest} ? {at} : {latest};"
    return syntax.block(f"for (int {at} = 0; {at} < {count}; {at} += {size})", [start, *lines])


def _tile(shape: ProductShape) -> tuple[int, int, int]:
    """Return the tile that should be quickest: its rows, vectors a row, and lanes a vector."""

    def cost(tile: tuple[int, int, int]) -> tuple[float, int]:
        rows, vectors, lanes = tile
        width = vectors * min(lanes, _USUAL_LANES)
        tiles = math.ceil(shape.rows / rows) * math.ceil(shape.columns / width)
        return tiles * (max(rows * vectors, _BUSY) + (rows + vectors) / 2), -lanes

    tiles = (
        (rows, vectors, lanes)
        for rows, vectors, lanes in itertools.product(range(1, 9), range(1, 9), (1, 4, 8, 16))
        if rows <= shape.rows and vectors * lanes <= shape.columns
        if rows * vectors + min(vectors, rows) <= _REGISTERS + 2 and rows * vectors <= _REGISTERS
        if lanes <= _USUAL_LANES or not shape.columns % (vectors * lanes)
    )
    return min(tiles, key=cost)


def sums_at_once(node: Product) -> int:
    """Return how many sums a product's code keeps in registers."""
    rows, vectors, _ = _tile(ProductShape.of(node, is_int8=False))
    return rows * vectors
