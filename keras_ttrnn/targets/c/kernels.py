"""Matrix products in C, each for one shape, so that the compiler knows every loop's length.

A product works on a tile of its result that stays in registers. The tile is made of `lanes`, which
is a vector where the compiler and the processor have them, and one float anywhere else. Left to
find the vectors themselves, gcc and clang each want another order of loops, and each is five times
slower in the other's.
"""

import itertools
import math
from dataclasses import dataclass

from keras_ttrnn.maths.graph.nodes import Product
from keras_ttrnn.targets.c import syntax

ALIGNED_BYTES = 256  # Smaller arrays are not worth the padding.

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


@dataclass(frozen=True)
class ProductShape:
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


def function(name: str, shape: ProductShape) -> str:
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
