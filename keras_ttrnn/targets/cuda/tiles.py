"""Share a matrix product among the warps of a block.

A warp works in *tiles* of 16 rows and 8 columns, of which each of its 32 lanes holds four numbers.
That is the layout of the instruction `mma.m16n8k8`, and the code for plain float32 follows it too.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.nodes import Node, Outer, Product

Indices = NDArray[np.int64]  # Of a node's numbers. -1 is padding.
Mask = NDArray[np.bool_]  # Of threads.

WARP = 32
_SCHEDULERS = 4  # Of a multiprocessor. Each has its own arithmetic units.

# In cycles, on an H100.
_TILE = {True: 7.0, False: 4.0}  # A scheduler's time for one tile, with and without tensor cores.
_TILE_LATENCY = {True: 24.0, False: 4.0}
_ACCESS = 3.0  # A warp's own time for a load or a store. Shared memory serves one a cycle.
_SPLIT_READS = 3.0  # How often each number of a split sum is read again.
_TOGETHER, _ALONE = 0.65, 1.3  # Fitted weights of the whole block's time, and of one warp's.
_SUM_REGISTER = 2.0  # A gradient that is split takes more registers, and so risks a spill.


class ThreadBlock(NamedTuple):
    """How the kernels of a loop use a multiprocessor.

    Attributes:
        splits_sums: Whether warps may share a long sum, which is quicker and takes more memory.
    """

    threads: int
    has_tensor_cores: bool
    splits_sums: bool = True


class Operand(NamedTuple):
    node: Node
    indices: Indices  # `(rows or columns, depth)`


class Matmul(NamedTuple):
    """`result[row, column]` is the sum over `k` of `left[row, k] * right[column, k]`."""

    left: Operand
    right: Operand
    result: Indices

    @classmethod
    def of(cls, node: Product | Outer) -> "Matmul":
        def by_middle_axis(size: int) -> Indices:
            indices = np.arange(size).reshape(node.before, -1, node.after)
            return indices.swapaxes(0, 1).reshape(indices.shape[1], -1)

        if isinstance(node, Outer):
            left, right = (Operand(arg, by_middle_axis(arg.size)) for arg in node.args)
            return cls(left, right, np.arange(node.size).reshape(node.rows, node.columns))
        x, matrix = node.args
        flat = np.arange(matrix.size)
        rows = node.produced
        weights = flat.reshape(rows, -1) if node.is_transposed else flat.reshape(-1, rows).T
        data = by_middle_axis(x.size).T
        return cls(Operand(matrix, weights), Operand(x, data), by_middle_axis(node.size))

    def transposed(self) -> "Matmul":
        return Matmul(self.right, self.left, self.result.T)


@dataclass(frozen=True)
class WarpTiling:
    """Each warp has a job of `tall` by `wide` tiles, and one of `splits` parts of the sum.

    Attributes:
        grid: The number of jobs along the rows and along the columns.
        steps: The length of a job's sum. A step takes 8 terms with tensor cores, and 1 without.
        weights: Which operand is a weight: 0 for the left, 1 for the right, None for neither. With
            neither, the result is a weight's gradient, which is added up in registers.
        holds_weights: Whether they stay in registers, and not in shared memory.
    """

    tall: int
    wide: int
    grid: tuple[int, int]
    splits: int
    steps: int
    is_transposed: bool
    weights: int | None
    holds_weights: bool
    has_tensor_cores: bool

    @property
    def jobs(self) -> int:
        return math.prod(self.grid) * self.splits

    @property
    def depth(self) -> int:
        return 8 if self.has_tensor_cores else 1

    @property
    def fragments(self) -> list[int]:
        """The numbers of each operand that a lane takes at a step."""
        return [(4 if self.has_tensor_cores else 2) * self.tall, 2 * self.wide]

    @property
    def sums(self) -> int:
        return 4 * self.tall * self.wide

    @property
    def registers(self) -> int:
        """The registers that a thread keeps from one time step to the next."""
        if self.weights is None:
            return self.sums
        return self.holds_weights * self.steps * self.fragments[self.weights]

    @property
    def staged(self) -> int:
        """How many weights it keeps in shared memory."""
        if self.weights is None or self.holds_weights:
            return 0
        rows = self.grid[self.weights] * (16 * self.tall, 8 * self.wide)[self.weights]
        return rows * self.splits * self.steps * self.depth

    @property
    def instructions(self) -> int:
        each = self.tall * self.wide if self.has_tensor_cores else self.sums
        return self.steps * (sum(self.fragments) + each)

    @functools.cached_property
    def cycles(self) -> float:
        tiles = self.tall * self.wide * self.steps * _TILE[self.has_tensor_cores]
        accesses: float = self.steps * sum(self.fragments)
        if self.weights is not None:
            accesses += self.sums * (1 + _SPLIT_READS * (self.splits > 1)) - self.registers
        together = max(self.jobs * accesses, math.ceil(self.jobs / _SCHEDULERS) * tiles)
        alone = max(tiles + _ACCESS * accesses, self.steps * _TILE_LATENCY[self.has_tensor_cores])
        kept = self.sums * (self.weights is None)
        return _TOGETHER * together + _ALONE * alone + _SUM_REGISTER * kept


def options(node: Product | Outer, block: ThreadBlock) -> list[WarpTiling]:
    """Return the tilings that no other beats in both time and registers, the quickest first."""
    if isinstance(node, Outer):
        sizes = node.rows, node.columns, node.before * node.after
    else:
        sizes = node.produced, node.before * node.after, node.contracted
    return _options(*sizes, isinstance(node, Outer), block)


def within(registers: int, choices: Sequence[Sequence[WarpTiling]]) -> list[WarpTiling]:
    """Choose a tiling from each list to fit in `registers`, losing as little time as possible."""
    chosen = [each[0] for each in choices]
    while sum(tiling.registers for tiling in chosen) > registers:
        trades = [
            ((other.cycles - now.cycles) / (now.registers - other.registers), index, other)
            for index, now in enumerate(chosen)
            for other in choices[index]
            if other.registers < now.registers
        ]
        if not trades:
            break
        _, index, chosen[index] = min(trades, key=lambda trade: trade[0])
    return chosen


@functools.lru_cache(maxsize=4096)
def _options(
    rows: int, columns: int, depth: int, is_outer: bool, block: ThreadBlock
) -> list[WarpTiling]:
    warps, has_tensor_cores = block.threads // WARP, block.has_tensor_cores
    every, steps = [], math.ceil(depth / (8 if has_tensor_cores else 1))
    for is_transposed, (m, n) in enumerate([(rows, columns), (columns, rows)]):
        cuts = _cuts(math.ceil(m / 16), warps), _cuts(math.ceil(n / 8), warps)
        for (down, tall), (across, wide), (splits, length) in itertools.product(
            *cuts, _cuts(steps, warps if block.splits_sums or is_outer else 1)
        ):
            if down * across * splits <= warps:
                shape = tall, wide, (down, across), splits, length, bool(is_transposed)
                weights = None if is_outer else is_transposed
                every += [
                    WarpTiling(*shape, weights, x, has_tensor_cores) for x in (False, not is_outer)
                ]
    best: list[WarpTiling] = []
    for tiling in sorted(every, key=lambda tiling: (tiling.cycles, tiling.registers)):
        if not best or tiling.registers < best[-1].registers:
            best.append(tiling)
    return best


def _cuts(count: int, most: int) -> list[tuple[int, int]]:
    """Return the ways to cut `count` things into equal parts, as their number and their size."""
    sizes = {math.ceil(count / parts) for parts in range(1, most + 1)}
    return [(math.ceil(count / size), size) for size in sorted(sizes)]


class Fragments:
    """Which numbers of a product each thread holds. The last axis of each array is the thread.

    A lane has two neighbouring columns, and two terms of the sum. Any numbering of either is right
    if both operands share it. Four apart along an axis that is contiguous in memory, and adjacent
    along any other, lets one pitch spread both over the banks of shared memory.

    Attributes:
        is_active: Whether a thread's warp has a job, and `split` its part of the sum.
        operands: The left and the right one's indices, as `(steps, tiles, fragment, threads)`.
        staging: Where each of the weights lies in shared memory, in the same form.
        result: `(tall, wide, 4, threads)`.
    """

    def __init__(self, matmul: Matmul, tiling: WarpTiling, threads: int, first_warp: int) -> None:
        job = (np.arange(threads) // WARP - first_warp) % (threads // WARP)
        self.is_active, self._tiling = job < tiling.jobs, tiling
        self.split, self._down, self._across = np.unravel_index(
            job % tiling.jobs, (tiling.splits, *tiling.grid)
        )
        data = matmul.right if tiling.weights == 0 else matmul.left
        left, right, result = self._places(*map(_is_contiguous, (data.indices, matmul.result)))
        self.operands = self._at(matmul.left.indices, *left), self._at(matmul.right.indices, *right)
        self.result = self._at(matmul.result, *result)
        row, term = self._places(True, False)[tiling.weights or 0]
        terms = tiling.splits * tiling.steps * tiling.depth
        self.staging = np.where(self.is_active, (row // 8 * terms + term) * 8 + row % 8, -1)

    def _places(self, has_terms_apart: bool, has_columns_apart: bool) -> list[list[Indices]]:
        """Return the two coordinates of each number of the left, the right and the result."""
        tiling, lane = self._tiling, np.arange(len(self.split)) % WARP
        group, place = lane // 4, lane % 4
        columns, rows = _pair(place, has_columns_apart), np.array([group, group + 8])
        if tiling.has_tensor_cores:
            terms = _pair(place, has_terms_apart)
            column = np.choose(group % 2, _pair(group // 2, has_columns_apart))
            left, right = (rows[[0, 1, 0, 1]], terms[[0, 0, 1, 1]]), (column[None], terms)
        else:
            left, right = (rows, 0 * rows), (columns, 0 * columns)

        def starts(part: Indices, count: int, size: int) -> Indices:
            return (part * count + np.arange(count)[:, None, None]) * size

        top, side = starts(self._down, tiling.tall, 16), starts(self._across, tiling.wide, 8)
        first = starts(self.split, tiling.steps, tiling.depth)[:, None]
        return [
            [top + left[0], first + left[1]],
            [side + right[0], first + right[1]],
            [top[:, None] + rows[[0, 0, 1, 1]], side + columns[[0, 1, 0, 1]]],
        ]

    def _at(self, indices: Indices, row: Indices, column: Indices) -> Indices:
        height, width = indices.shape
        is_real = self.is_active & (row < height) & (column < width)
        return np.where(is_real, indices[row % height, column % width], -1)


def _pair(place: Indices, is_apart: bool) -> Indices:
    return np.array([place, place + 4] if is_apart else [2 * place, 2 * place + 1])


def _is_contiguous(indices: Indices) -> bool:
    return bool(np.ptp(indices[0, :2]) <= 1)
