"""Write the source of a scheduled kernel. This deals with nodes, and knows nothing of cells."""

import collections
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.nodes import Constant, Node, Outer, Pointwise, Product, Reduction, Type
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.syntax import fixed_c
from keras_ttrnn.targets.cuda import memory, tiles
from keras_ttrnn.targets.cuda.memory import Addresses, SharedArray
from keras_ttrnn.targets.cuda.schedule import ArrayPlace, BlockSchedule, JoinPiece, Phase, Storage
from keras_ttrnn.targets.cuda.tiles import Fragments, Indices, Mask, Matmul, Operand, WarpTiling

Expressions = NDArray[np.object_]  # Of C, one for each number of `Fragments.operands`.

_BARRIER = "__syncthreads();"
_EACH_SEQUENCE = "for (int sequence = blockIdx.x; sequence < c.sequences; sequence += gridDim.x)"


class KernelWriter:
    """A block runs one sequence after another, and at the end writes its sums to the last array.

    Attributes:
        shared_bytes: The shared memory that a block needs.
        sum_starts: For each of the sweep's sums, the start of each of its parts in a block's row
            of that array. `sums_size` is the length of the row.
    """

    def __init__(self, schedule: BlockSchedule, storage: Storage) -> None:
        self._schedule, self._sweep = schedule, schedule.sweep
        self._storage, self._rounds = storage, schedule.block.has_tensor_cores
        self._names = {node: f"v{index}" for index, node in enumerate(schedule.nodes)}
        self._addresses = Addresses()
        self._tables: list[str] = []
        self._staging: list[SharedArray] = []
        self._buffers = {x: SharedArray(x.size, schedule.copies(x)) for x in schedule.last_read}
        self._writes: dict[Node, list[tuple[Node, JoinPiece]]] = collections.defaultdict(list)
        for whole in self._buffers:
            for piece in schedule.pieces(whole):
                self._writes[piece.node].append((whole, piece))

        self.sum_starts, self.sums_size = {}, 0
        for node in self._sweep.sums:
            parts = schedule.tilings[node].splits if isinstance(node, Outer) else 1
            self.sum_starts[node] = [self.sums_size + part * node.size for part in range(parts)]
            self.sums_size += parts * node.size

        self._before: list[str] = []  # Run once by each block, as is `_after`.
        self._after: list[str] = []
        self._sequence = self._one_sequence()
        self.shared_bytes = 4 * memory.lay_out([*self._buffers.values(), *self._staging])

    def source(self) -> str:
        before, sequence, after = (
            self._addresses.resolved(lines) for lines in (self._before, self._sequence, self._after)
        )
        lines = [
            "const int thread = threadIdx.x, warp = thread / 32;",
            "const cursor sums = cursor_of(c.arrays[ARRAYS - 1], blockIdx.x, 0);",
            f"for (int i = thread; i < {self.shared_bytes // 4}; i += THREADS) shared[i] = 0;",
            _BARRIER,
            *(f"float {name}[SLOTS({node.size})] = {{}};" for node, name in self._registers()),
            *before,
            syntax.block(_EACH_SEQUENCE, sequence),
            *after,
        ]
        rows = ",\n".join(",".join(map(str, row.tolist())) for row in self._addresses.table)
        tables = [f"__device__ const int places[][THREADS] = {{\n{rows or 0}\n}};", *self._tables]
        return source_of(self._schedule.block.threads, self._sweep.arrays, lines, tables)

    def _registers(self) -> Iterator[tuple[Node, str]]:
        sweep, schedule = self._sweep, self._schedule
        for node in (x for phase in schedule.phases.values() for x in phase.read + phase.computed):
            if schedule.is_used(node):
                yield node, self._names[node]
                if node in sweep.carried or (node in sweep.given and sweep.given[node].width):
                    yield node, f"next_{self._names[node]}"

    def _one_sequence(self) -> list[str]:
        sweep, names, schedule = self._sweep, self._names, self._schedule
        given = {node: at for node, at in sweep.given.items() if schedule.is_used(node)}
        stepped = {node: at for node, at in given.items() if at.width}
        starting: list[str] = []
        for node, at in given.items():
            if node not in stepped:
                lines = self._before if node.type is Type.WEIGHT else starting
                lines.append(_load_or_store("load", node, names[node], at))
        for node in sweep.sums:
            if not isinstance(node, Outer):
                (start,) = self.sum_starts[node]
                self._before.append(f"float sum_{start}[SLOTS({node.size})] = {{}};")
                self._after.append(f"store<{node.size}>(sum_{start}, sums, {start});")

        onward, first = (-1, "c.steps - 1") if sweep.is_backward else (1, "0")
        places = [*stepped.values(), *(at for _, at in sweep.results)]
        widths = {at.array: at.width for at in places}
        starting += [
            f"cursor at{array} = cursor_of(c.arrays[{array}], sequence, ({first}) * {width});"
            for array, width in widths.items()
        ]

        def fetched(ahead: int) -> Iterator[str]:
            for node, at in stepped.items():
                there = at._replace(start=at.start + ahead * onward * at.width)
                yield _load_or_store("load", node, f"next_{names[node]}", there)

        step = [_copied(names[node], f"next_{names[node]}", node) for node in stepped]
        for index, phase in sorted(schedule.phases.items()):
            step += [_BARRIER] * bool(index) + list(self._phase(index, phase))
            if index == 0:  # Prefetch: a load from global memory takes about a step.
                step.append(syntax.block("if (left > 1)", fetched(1)))
        step += [_BARRIER] * schedule.needs_last_barrier
        carried = sweep.carried.items()
        step += [_copied(f"next_{names[x]}", names[value], x) for x, (value, _) in carried]
        step += [_copied(names[x], f"next_{names[x]}", x) for x in sweep.carried]
        step += [f"at{array}.place += {onward * width};" for array, width in widths.items()]
        return [
            *starting,
            syntax.block("if (c.steps)", fetched(0)),
            '_Pragma("unroll 1")',
            syntax.block("for (int left = c.steps; left > 0; --left)", step),
            _BARRIER,  # A state's last value may overwrite its first.
            *(_load_or_store("store", x, names[x], at) for x, (_, at) in carried),
        ]

    def _phase(self, index: int, phase: Phase) -> Iterator[str]:
        sweep, schedule, names = self._sweep, self._schedule, self._names
        for node in phase.read:
            yield self._if_needed(node, list(self._read(node)))
        computed = (x for x in phase.computed if x not in sweep.given)
        groups = itertools.groupby(computed, lambda x: (x.size, x in schedule.optional))
        for (size, _), group in groups:
            nodes = list(group)
            lines = [f"{names[node]}[q] = {self._value(node)};" for node in nodes]
            yield self._if_needed(nodes[0], [syntax.block(f"EACH(q, {size})", lines)])
        for node in phase.read + phase.computed:
            if node in self._writes and node not in schedule.tilings:
                values = [f"{names[node]}[{q}]" for q in range(schedule.slots(node))]
                yield self._if_needed(node, list(self._written(node, self._owned(node), values)))
        for node, at in sweep.results:
            if schedule.held_from(node) == index:
                yield _load_or_store("store", node, names[node], at)
        for node in sweep.sums:
            if not isinstance(node, Outer) and schedule.held_from(node) == index:
                yield f"EACH(q, {node.size}) sum_{self.sum_starts[node][0]}[q] += {names[node]}[q];"
        first_warp = 0  # Small products go to different warps, and so run side by side.
        for product in phase.products:
            yield self._if_needed(product, [self._product(product, first_warp)])
            first_warp += schedule.tilings[product].jobs

    def _if_needed(self, node: Node, lines: list[str]) -> str:
        if node in self._schedule.optional:
            return syntax.block(f"if (c.arrays[{self._sweep.results[0][1].array}].data)", lines)
        return "\n".join(lines)

    def _value(self, node: Node) -> str:
        if isinstance(node, Pointwise):
            args = (f"{self._names[arg]}[{'q' if arg.size > 1 else 0}]" for arg in node.args)
            return f"{node.function.name.lower()}_of({', '.join(args)})"
        assert isinstance(node, Constant)
        if not np.ptp(node.values):
            return syntax.literal(node.values.flat[0])
        name, values = f"table_{self._names[node]}", ", ".join(syntax.literals(node.values))
        self._tables.append(f"__device__ const float {name}[] = {{{values}}};")
        return f"{name}[q * THREADS + thread]"

    def _owned(self, node: Node) -> Indices:
        """Return the index of the number in each register, as `(slots, threads)`."""
        threads = self._schedule.block.threads
        indices = np.arange(self._schedule.slots(node) * threads).reshape(-1, threads)
        return 0 * indices if node.size == 1 else np.where(indices < node.size, indices, -1)

    def _read(self, node: Node) -> Iterator[str]:
        name = self._names[node]
        if not isinstance(node, Reduction):
            for q, indices in enumerate(self._owned(node)):
                yield f"{name}[{q}] = {self._shared(node, indices)};"
            return
        (x,), function = node.args, f"{node.function.name.lower()}_of"
        first, *others = (self._shared(x, self._owned(node)[0] + i) for i in range(x.size))
        yield f"{name}[0] = {first};"
        yield from (f"{name}[0] = {function}({name}[0], {value});" for value in others)

    def _shared(self, node: Node, indices: Indices, is_active: Mask | bool = True) -> str:
        """Return the expression that reads one number for each thread."""
        whole, start = self._schedule.whole(node)
        buffer = self._buffers[whole]
        copies = (start + copy * whole.size for copy in range(buffer.copies))
        places = (np.where(indices < 0, -1, indices + first) for first in copies)
        return " + ".join(self._addresses.load(buffer, each, is_active) for each in places)

    def _written(
        self, node: Node, indices: Indices, values: list[str], parts: Fragments | None = None
    ) -> Iterator[str]:
        """Yield the statements that put a node's numbers wherever shared memory holds them."""
        copy, is_active = (parts.split, parts.is_active) if parts else (0, True)
        for whole, piece in self._writes[node]:
            is_inside = (indices >= piece.start) & (indices < piece.start + piece.size)
            places = indices + (piece.position - piece.start) + copy * whole.size
            for each, value in zip(np.where(is_inside, places, -1), values, strict=True):
                value = f"rounded({value})" if self._is_rounded(whole) else value
                yield from self._addresses.store(self._buffers[whole], each, value, is_active)

    def _is_rounded(self, whole: Node) -> bool:
        """Whether it is rounded for the tensor cores as it is written, and not at each read."""
        is_exact = whole in self._schedule.exact or self._buffers[whole].copies > 1
        return self._rounds and not is_exact

    def _product(self, node: Product | Outer, first_warp: int) -> str:
        tiling, name = self._schedule.tilings[node], f"tiles_{self._names[node]}"
        matmul = Matmul.of(node).transposed() if tiling.is_transposed else Matmul.of(node)
        parts = Fragments(matmul, tiling, self._schedule.block.threads, first_warp)
        left, right = (
            self._weight_operand(name, operand, parts, tiling)
            if side == tiling.weights
            else self._data_operand(node, operand, parts.operands[side], parts.is_active)
            for side, operand in enumerate([matmul.left, matmul.right])
        )
        lines = []
        for step in range(tiling.steps):
            loads = [
                f"const float {letter}{tile}_{index} = {value};"
                for letter, values in (("l", left), ("r", right))
                for (tile, index), value in np.ndenumerate(values[step])
            ]
            for row, column in np.ndindex(tiling.tall, tiling.wide):
                operands = [f"l{row}_{i}" for i in range(left.shape[2])]
                operands += [f"r{column}_{i}" for i in range(2)]
                loads.append(f"add_tile({name}[{row}][{column}], {', '.join(operands)});")
            lines.append(syntax.block("", loads).strip())

        declaration = f"float {name}[{tiling.tall}][{tiling.wide}][4] = {{}};"
        values = [f"{name}[{i}][{j}][{k}]" for i, j, k in np.ndindex(parts.result.shape[:3])]
        indices = parts.result.reshape(len(values), -1)
        if isinstance(node, Outer):
            self._before.append(declaration)
            row = f"(sums.place - thread + {self.sum_starts[node][0]})"
            as_stored = self._storage.order(self._sweep.sums[node])[indices]
            places = np.where(indices < 0, -1, as_stored + parts.split * node.size)
            for each, value in zip(places, values, strict=True):
                self._after += self._addresses.store(row, each, value)
        else:
            for whole, _ in self._writes[node]:
                self._buffers[whole].widths.add(node.after if node.after > 1 else node.produced)
            stores = self._written(node, indices, values, parts)
            lines = [declaration, *lines, *stores]
        warps = sum(1 << warp for warp in np.flatnonzero(parts.is_active[:: tiles.WARP]).tolist())
        condition = "" if parts.is_active.all() else f"if ({warps:#x}u >> warp & 1)"
        return syntax.block(condition, lines).strip()

    def _data_operand(
        self, node: Product | Outer, operand: Operand, indices: Indices, is_active: Mask
    ) -> Expressions:
        whole = self._schedule.whole(operand.node)[0]
        width = node.after if node.after > 1 else operand.node.size // node.before
        self._buffers[whole].widths.add(width)
        values = np.empty(indices.shape[:3], object)
        rounds_here = self._rounds and not self._is_rounded(whole)
        for at in np.ndindex(values.shape):
            value = self._shared(operand.node, indices[at], is_active)
            values[at] = f"rounded({value})" if rounds_here else value
        return values

    def _weight_operand(
        self, name: str, operand: Operand, parts: Fragments, tiling: WarpTiling
    ) -> Expressions:
        """Load a product's weights into registers or shared memory, in the order of their use."""
        indices = parts.operands[tiling.weights or 0]
        positions = np.where(indices < 0, -1, self._storage.positions[operand.node][indices])
        runs = list(self._storage.runs(operand.node))
        first = self._sweep.given[operand.node].array - runs[0].array
        self._staging.append(buffer := SharedArray(tiling.staged))
        values = np.empty(indices.shape[:3], object)
        for number, at in enumerate(np.ndindex(values.shape)):
            loads = []
            for run in runs:
                offsets, array = positions[at] - run.position, f"c.arrays[{first + run.array}].data"
                if (is_inside := (offsets >= 0) & (offsets < run.size)).any():
                    places = np.where(is_inside, offsets + run.start, -1)
                    loads.append(self._addresses.load(array, places))
            value = " + ".join(loads) or "0.0f"
            value = f"rounded({value})" if self._rounds else value
            if tiling.holds_weights:
                values[at] = f"weight_{name}_{number}"
                self._before.append(f"const float {values[at]} = {value};")
            else:
                self._before += self._addresses.store(buffer, parts.staging[at], value)
                values[at] = self._addresses.load(buffer, parts.staging[at], parts.is_active)
        return values


def source_of(threads: int, arrays: int, lines: list[str], tables: Sequence[str] = ()) -> str:
    """Return a whole file, given the body of its kernel."""
    sizes = syntax.defines({"THREADS": threads, "ARRAYS": arrays})
    head = 'extern "C" __global__ void __launch_bounds__(THREADS, 1) run(const call c)'
    shared = fixed_c("block.cuh", __package__)
    return syntax.paragraphs(sizes, shared, *tables, syntax.function(head, lines))


def _load_or_store(function: str, node: Node, name: str, at: ArrayPlace) -> str:
    sequence = 0 if node.type is Type.WEIGHT and function == "load" else "sequence"
    cursor = f"at{at.array}" if at.width else f"cursor_of(c.arrays[{at.array}], {sequence}, 0)"
    return f"{function}<{node.size}>({name}, {cursor}, {at.start});"


def _copied(target: str, source: str, node: Node) -> str:
    return f"UNROLLED(q, SLOTS({node.size})) {target}[q] = {source}[q];"
