"""Choose the tiles of a loop's products, write the `step.h` of both passes, and compile them."""

import contextlib
import ctypes
import functools
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.gradients import StepGradients, recorded, terms_of
from keras_ttrnn.maths.graph.nodes import Function, Node
from keras_ttrnn.maths.graph.passes import Buffer, Call, Launch, Pass, Passes, Shape, run_directly
from keras_ttrnn.maths.graph.schedule import Graph, Loop, multiplications, needed, of_kind
from keras_ttrnn.targets.c import compiler, syntax
from keras_ttrnn.targets.c.library import Library, Pointer, padded
from keras_ttrnn.targets.c.steps import CStep

Floats = NDArray[np.float32]

OPTIMIZATION = "-O2"
_FLAGS = ("-pthread", "-ftree-vectorize", "-fno-trapping-math", "-fno-math-errno")
_PASS = ctypes.CFUNCTYPE(ctypes.c_char_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)  # In `array.h`.

_LEAST_RECORD_BYTES = 2**29
_RECORDS_IN_MEMORY = 16  # Each layer and direction has one, and other programs need memory too.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_LEAST_RECORDED_SUM = 40  # A shorter sum is quicker to add up again than to fetch from memory.
_OPERATIONS_A_THREAD = 500_000  # On vectors. Fewer take less time than starting a thread.
_SHARED = (
    "const array *weights, const float *restrict packed, const lanes *restrict inputs, "
    "lanes *restrict slot, lanes *restrict work"
)
_BACKWARD = (
    "const lanes *restrict d_after, lanes *restrict d_before, lanes *restrict d_frame, "
    "lanes *restrict sums"
)

_MOST_TALL, _MOST_WIDE = 28, 8  # Of a tile in `products.h`.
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


def _tile_of_product(node: n.Product, vectors: Vectors) -> _TiledShape:
    def cost(s: _TiledShape) -> float:
        return _time(s) * s.padded_rows * padded(s.before * s.after, s.wide)

    sizes = node.before, node.after, node.produced, node.contracted
    return min(_shapes(*sizes, vectors), key=cost)


def _tile_of_outer(node: n.Outer, vectors: Vectors) -> tuple[_TiledShape, bool]:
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
        if isinstance(node, n.Outer):
            shape, is_exchanged = _tile_of_outer(node, self._vectors)
            operands = map(pointer, node.args[:: -1 if is_exchanged else 1])
            return self._call("outer", shape, "lanes", pointer(node), *operands)
        assert isinstance(node, n.Product)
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
        sums = f"sums + {self.sums_size}"
        gradient = f"gradients[{self._weights.index(weight)}].data"
        if isinstance(term, n.Outer):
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


class LanePasses(Passes):
    """Each pass is compiled when it is first needed.

    The forward pass keeps a *record* for the backward pass. Each step's *slot* in it holds the
    states before the step, and then its costly sums or gates. The rest is computed again.
    """

    def __init__(self, loop: Loop, vectors: Vectors) -> None:
        self.loop, self._vectors = loop, vectors
        self._nodes = needed(loop.nexts, known=loop.arguments)
        self._recorded = recorded(self._nodes, _LEAST_RECORDED_SUM)
        self._slot = _arrays("slot", [*loop.states, *self._recorded])
        self._slot_size = _size([*loop.states, *self._recorded])
        self._most_slots = max(1, record_limit() // (4 * vectors.lanes * self._slot_size))

    @functools.cached_property
    def forward_pass(self) -> Pass:
        library = LaneLibrary(self._vectors, self.loop.weights)
        step = self._header(library, [self._forward_step(library)])
        return self._compiled("forward.c", step)._replace(memory=self._record_shape)

    @functools.cached_property
    def backward_pass(self) -> Pass:
        loop, library = self.loop, LaneLibrary(self._vectors, self.loop.weights)
        d_after, d_frame, d_states, d_weights = StepGradients.of(loop)
        sums = {
            library.sum_of(weight, term): term
            for weight, total in zip(loop.weights, d_weights, strict=True)
            for term in terms_of(total)
        }
        results = dict(zip(_arrays("d_before", loop.states).values(), d_states, strict=True))
        given = self._slot | _arrays("d_after", d_after)
        functions = []
        for suffix, more in (("", {}), ("_to_frame", {"d_frame": d_frame})):
            head = f"static void backward_step{suffix}({_SHARED}, {_BACKWARD})"
            functions += [syntax.function(head, self._step(library, results | more, given, sums))]
        head = "static void add_sums(const array *gradients, const lanes *sums)"
        functions += [self._forward_step(library), syntax.function(head, library.adding)]
        return self._compiled("backward.c", self._header(library, functions))

    def _record_shape(self, batch: int, steps: int) -> Shape:
        tiles = (batch + self._vectors.lanes - 1) // self._vectors.lanes
        steps_a_slot = 1 + tiles * steps // self._most_slots  # As in `batch.h`.
        return tiles, steps // steps_a_slot + 1, self._slot_size, self._vectors.lanes

    def _forward_step(self, library: LaneLibrary) -> str:
        states = self.loop.states
        results = {self._slot[each]: each for each in self._recorded}
        results |= zip(_arrays("next", states).values(), self.loop.nexts, strict=True)
        lines = self._step(library, results, {each: self._slot[each] for each in states})
        return syntax.function(f"static void forward_step({_SHARED}, lanes *restrict next)", lines)

    def _step(
        self,
        library: LaneLibrary,
        results: dict[str, Node],
        given: Mapping[Node, str],
        sums: Mapping[str, Node] = {},
    ) -> list[str]:
        loop = self.loop
        weights = {weight: f"w{number}" for number, weight in enumerate(loop.weights)}
        given = {**given, **weights, **_arrays("inputs", [*loop.frames, *loop.held])}
        names = [f"const float *const w{i} = weights[{i}].data;" for i in range(len(weights))]
        return [*names, *CStep(library, {**results, **sums}, given=given, sums=sums).lines]

    def _header(self, library: LaneLibrary, functions: list[str]) -> str:
        loop = self.loop
        operations = multiplications(self._nodes) + _size(self._nodes)
        sizes = {name.upper(): len(each) for name, each in vars(loop).items()}
        sizes |= {
            "FRAME": _size(loop.frames),
            "INPUTS": _size([*loop.frames, *loop.held]),
            "STATE": _size(loop.states),
            "SLOT": self._slot_size,
            "MOST_SLOTS": self._most_slots,
            "SPARE": library.work_size,
            "WORK": library.work_size + library.spare_size + 1,
            "PACKED": library.packed_size,
            "SUMS": library.sums_size,
            "STEPS_A_THREAD": 1 + _OPERATIONS_A_THREAD // operations,
        }
        widths = ", ".join(str(each.size) for each in loop.arguments)
        packing = "static void pack_weights(float *packed, const array *weights)"
        return syntax.paragraphs(
            "#define ALIGNED",
            f"enum {{ {', '.join(f'{name} = {size}' for name, size in sizes.items())} }};",
            f"static const int sizes[] = {{{widths}}};",
            *library.definitions(functions),
            syntax.function(packing, library.packing),
            *functions,
        )

    def _compiled(self, source: str, step: str) -> Pass:
        own = functools.partial(syntax.fixed_c, package=__package__)
        headers = {name: own(name) for name in ("lanes.h", "products.h", "batch.h")}
        headers |= {name: syntax.fixed_c(name) for name in ("array.h", "tanh.h")}
        flags = OPTIMIZATION, *_FLAGS, f"-DLANES={self._vectors.lanes}"
        library = compiler.load(own(source), headers | {"step.h": step}, caches=True, flags=flags)
        address = int(ctypes.cast(library.run, ctypes.c_void_p).value or 0)  # It is never unloaded.

        def run(launch: Launch) -> None:
            fields = [field for buffer in launch.buffers for field in buffer]
            table = (ctypes.c_int64 * len(fields))(*fields)
            if error := _PASS(address)(launch.batch, launch.steps, launch.threads, table):
                raise ValueError(error.decode())

        return Pass(run, address=address)


class LaneModel:
    """Runs a whole streaming model on a batch, as the forward pass of a loop over its steps.

    If the model's output is a function of its final states, a second loop of one step computes it.
    """

    def __init__(self, graph: Graph, threads: int) -> None:
        self._call, vectors = numpy_call(threads), Vectors.here()
        self.least_batch = vectors.lanes * threads
        self._states, self._finals = of_kind(n.State, graph.nodes), of_kind(n.Final, graph.nodes)
        output = n.State(graph.output.size, graph.input.clock, "output")
        output.next = graph.output
        states = self._states if self._finals else [output, *self._states]
        self._steps = LanePasses(_loop([graph.input], states), vectors)
        self._ending = LanePasses(_loop(self._finals, [output]), vectors) if self._finals else None

    @staticmethod
    def can_run(graph: Graph) -> bool:
        if not (graph.has_one_of_each and graph.clock) or streams.obstacle(graph):
            return False
        return not any(isinstance(x, n.Rearranged | n.Lookup | n.Gather) for x in graph.nodes)

    def __call__(self, x: Floats) -> Floats:
        states, sequence = self._run(self._steps, [x])
        if not self._ending:
            return sequence
        finals = [states[self._states.index(final.source)][:, None] for final in self._finals]
        return self._run(self._ending, finals)[0][0]

    def _run(self, passes: LanePasses, frames: list[Floats]) -> tuple[list[Floats], Floats]:
        axes, loop = frames[0].shape[:2], passes.loop
        states = [np.zeros((axes[0], state.size), np.float32) for state in loop.states]
        weights = [np.ascontiguousarray(each.values) for each in of_kind(n.Matrix, loop.weights)]
        given = [*frames, *states, *weights]
        return passes.forward(self._call, given, axes, not self._finals, records=False)[:2]


def numpy_call(threads: int) -> Call:
    return functools.partial(
        run_directly,
        empty=functools.partial(np.empty, dtype=np.float32),
        locate=lambda array: Buffer(array.ctypes.data, array.size),
        threads=threads,
    )


def record_limit() -> int:
    """Return a record's most bytes. Past that, steps are replayed, which takes a third longer."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Not every system tells.
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit.
            sizes.append(int(Path(path).read_bytes()))
    return max(_LEAST_RECORD_BYTES, min(sizes, default=0) // _RECORDS_IN_MEMORY)


def _loop(frames: Sequence[Node], states: Sequence[n.State]) -> Loop:
    matrices = of_kind(n.Matrix, needed(states, known=frames))
    return Loop(tuple(frames), (), tuple(states), tuple(matrices))


def _arrays(name: str, nodes: Sequence[Node]) -> dict[Node, str]:
    return {node: f"{name} + {start}" for node, start in n.side_by_side(nodes)}


def _size(nodes: Sequence[Node]) -> int:
    return sum(node.size for node in nodes)
