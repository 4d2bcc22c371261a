"""Decide what the forward and backward kernels read and write, and when they compute each node.

Number `i` of a pointwise node lies in a register of thread `i % threads`, and a scalar lies in
every thread. Only a product, a reduction, a part and a join need other threads' numbers.
Those come through shared memory and a barrier, and the barriers cut a step into *phases*.
"""

import collections
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.gradients import gradients, recorded, terms_of
from keras_ttrnn.maths.graph.nodes import Join, Node, Outer, Part, Pointwise, Product, Reduction
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, dummy_weights
from keras_ttrnn.maths.graph.schedule import Loop, needed, of_kind
from keras_ttrnn.targets.cuda import tiles
from keras_ttrnn.targets.cuda.tiles import Indices, ThreadBlock

_THREADS = (128, 256)  # For small layers, and for the rest. More have too few registers each.
_MAX_SPILLED = 64  # Registers of a thread.
_MAX_INSTRUCTIONS = 6000  # Of a thread's products in a step. More would take long to compile.
_REGISTERS = 255  # Of a thread, in a block of up to 256.
_SPARE_REGISTERS = 40  # For the loop itself, and for temporaries.
_ADDRESS_REGISTERS = 4  # For each product.

# In cycles, on an H100.
_PHASE = 90  # A barrier, and the first load after it.
_POINTWISE = 0.5  # For a warp, of which four run at once.


TOO_MANY_REGISTERS = "a step is too large for the registers of a multiprocessor"


class TooLargeError(OSError):
    """A step does not fit in a multiprocessor."""


class ArrayPlace(NamedTuple):
    """Where a sequence's numbers lie in one of a kernel's arrays.

    Attributes:
        width: The numbers of each step, or 0 if the array has no steps.
    """

    array: int
    width: int = 0
    start: int = 0


@dataclass(frozen=True)
class Sweep:
    """What a kernel reads and writes as it goes over the steps of a sequence.

    Attributes:
        arrays: How many arrays it takes.
        given: Where each argument comes from.
        carried: For each argument that is a state: its next value, and where its last one goes.
        results: What each step writes.
        sums: Each term that is summed over all steps and sequences, and the weight it belongs to.
        is_backward: Whether it starts at the last step. Only some calls then ask for its result.
    """

    arrays: int
    given: Mapping[Node, ArrayPlace]
    carried: Mapping[Node, tuple[Node, ArrayPlace]]
    results: Sequence[tuple[Node, ArrayPlace]]
    sums: Mapping[Node, Node] = field(default_factory=dict)
    is_backward: bool = False


class JoinPiece(NamedTuple):
    """Consecutive numbers of a computed node, which lie at `position` in a `Join`."""

    node: Node
    start: int
    size: int
    position: int


@dataclass
class Phase:
    """What a block does between two barriers, in this order."""

    read: list[Node] = field(default_factory=list)  # From shared memory into registers.
    computed: list[Node] = field(default_factory=list)  # In registers.
    products: list[Product | Outer] = field(default_factory=list)


class BlockSchedule:
    """The phases of a sweep's step, and the tiling of each product. Raises `TooLargeError`.

    Attributes:
        last_read: For each node that is held in shared memory, the last phase that reads it.
        exact: Those of them that must not be rounded to TF32, as not only tensor cores read them.
        optional: The nodes that only a backward sweep's result needs.
        cycles: An estimate of a step's time, without those.
    """

    def __init__(self, sweep: Sweep, block: ThreadBlock) -> None:
        self.sweep, self.block = sweep, block
        ends = [*(x for x, _ in sweep.carried.values()), *sweep.sums]
        for_states = needed([*ends, *sweep.carried], known=sweep.given)
        ends += [x for x, _ in sweep.results]
        self.nodes = needed([*ends, *sweep.carried], known=sweep.given)
        self.optional = set(self.nodes) - set(for_states) if sweep.is_backward else set()
        computed = [node for node in self.nodes if node not in sweep.given]
        self._in_registers = {arg for node in of_kind(Pointwise, computed) for arg in node.args}
        self._in_registers |= {node for node in ends if not isinstance(node, Outer)}

        self.exact: set[Node] = set()
        self.phase_of: dict[Node, int] = {}
        self.phases: dict[int, Phase] = collections.defaultdict(Phase)
        self.last_read: dict[Node, int] = {}
        for node in self.nodes:
            self._place(node)
        self._used = {piece.node for whole in self.last_read for piece in self.pieces(whole)}
        self._used |= self._in_registers | set(sweep.carried)
        self._used |= {node for node in computed if not isinstance(node, Product | Outer)}
        self._tile()

    def slots(self, node: Node) -> int:
        """Return how many registers a node takes in each thread."""
        return -(-node.size // self.block.threads)

    def is_used(self, node: Node) -> bool:
        """False for an argument that nothing reads, and for the matrix of a product."""
        return node in self._used

    def whole(self, node: Node) -> tuple[Node, int]:
        """Return the node that this is a part of, and its start there."""
        if isinstance(node, Part) and node not in self.sweep.given:
            whole, start = self.whole(node.args[0])
            return whole, start + node.start
        return node, 0

    def pieces(self, node: Node) -> Iterator[JoinPiece]:
        """Yield the computed nodes that make this one up."""
        whole, start = self.whole(node)
        if not isinstance(whole, Join) or whole in self.sweep.given:
            yield JoinPiece(whole, start, node.size, 0)
            return
        for part, offset in n.side_by_side(whole.args):
            for piece in self.pieces(part):
                position = offset - start + piece.position
                first, stop = max(position, 0), min(position + piece.size, node.size)
                if first < stop:
                    yield JoinPiece(piece.node, piece.start + first - position, stop - first, first)

    def copies(self, whole: Node) -> int:
        """Count its copies in shared memory. A sum that is split among warps has one a part."""
        tilings = (self.tilings.get(piece.node) for piece in self.pieces(whole))
        return max(tiling.splits if tiling else 1 for tiling in tilings)

    @property
    def least_shared_bytes(self) -> int:
        """The shared memory that it needs before rows are padded."""
        values = sum(whole.size * self.copies(whole) for whole in self.last_read)
        return 4 * (values + sum(tiling.staged for tiling in self.tilings.values()))

    @property
    def needs_last_barrier(self) -> bool:
        """Whether a step's first writes could overtake the last reads of the step before."""
        return any(
            self.phase_of[piece.node] == 0
            for whole, phase in self.last_read.items()
            if phase == len(self.phases) - 1
            for piece in self.pieces(whole)
        )

    def _place(self, node: Node) -> None:
        if node in self.sweep.given or not node.args:
            self.phase_of[node] = 0
            self.phases[0].computed.append(node)
        elif isinstance(node, Pointwise):
            self.phase_of[node] = max(self.held_from(arg) for arg in node.args)
            self.phases[self.phase_of[node]].computed.append(node)
        elif isinstance(node, Reduction):
            self.phases[self._reads(node, node.args)].read.append(node)
        elif isinstance(node, Product | Outer):
            shared = node.args[: 1 + isinstance(node, Outer)]
            self.phases[self._reads(node, shared)].products.append(node)
        if node in self._in_registers and self._is_in_shared_memory(node):
            self.phases[self.held_from(node)].read.append(node)
            self._note_read([node], self.held_from(node), is_exact=True)

    def _is_in_shared_memory(self, node: Node) -> bool:
        return isinstance(node, Product | Part | Join) and node not in self.sweep.given

    def held_from(self, node: Node) -> int:
        """Return the phase from which it can be in registers."""
        return self._written(node) + 1 if self._is_in_shared_memory(node) else self.phase_of[node]

    def _written(self, node: Node) -> int:
        return max(self.phase_of[piece.node] for piece in self.pieces(self.whole(node)[0]))

    def _reads(self, node: Node, args: Sequence[Node]) -> int:
        self.phase_of[node] = 1 + max(map(self._written, args))
        self._note_read(args, self.phase_of[node], isinstance(node, Reduction))
        return self.phase_of[node]

    def _note_read(self, args: Sequence[Node], phase: int, is_exact: bool) -> None:
        for whole, _ in map(self.whole, args):
            self.exact |= {whole} if is_exact else set()
            self.last_read[whole] = max(phase, self.last_read.get(whole, 0))

    def _tile(self) -> None:
        sweep = self.sweep
        products = [node for phase in self.phases.values() for node in phase.products]
        kept = [node for node in sweep.given if self.is_used(node)]
        kept += [node for node in sweep.sums if not isinstance(node, Outer)]
        free = _REGISTERS - _SPARE_REGISTERS
        free -= sum(map(self.slots, kept)) + _ADDRESS_REGISTERS * len(products)
        # A product that is seldom run gets the tiling with the fewest registers.
        choices = [
            tiles.options(x, self.block)[-1 if x in self.optional else 0 :] for x in products
        ]
        chosen = tiles.within(free, choices)
        self.tilings: dict[Node, tiles.WarpTiling] = dict(zip(products, chosen, strict=True))
        spilled = sum(tiling.registers for tiling in chosen) - free
        if spilled > _MAX_SPILLED or sum(x.instructions for x in chosen) > _MAX_INSTRUCTIONS:
            raise TooLargeError(TOO_MANY_REGISTERS)
        usual = [node for node in self.nodes if node not in self.optional]
        work = sum(-(-node.size // tiles.WARP) for node in of_kind(Pointwise, usual))
        self.cycles = _PHASE * len(self.phases) + _POINTWISE * work
        self.cycles += sum(self.tilings[x].cycles for x in products if x not in self.optional)


class StoredRun(NamedTuple):
    """Consecutive numbers of one array. With all arrays end to end, they start at `position`."""

    array: int
    start: int
    size: int
    position: int


@dataclass(frozen=True)
class Storage:
    """Where a loop's weights lie in the arrays that a layer stores.

    The kernels read those arrays as they are, and write their gradients likewise: on a GPU, a
    framework would take longer to transpose and concatenate them than a small layer takes to run.
    A matrix may take runs of several arrays, in any order. Any other weight is one run.
    """

    sizes: list[int]  # Of the arrays.
    positions: Mapping[Node, Indices]  # Of each weight's numbers, with all arrays end to end.

    @classmethod
    def of(cls, loop: Loop, recurrence: Recurrence, options: LoopOptions) -> "Storage":
        """Find where each number of the cores goes, by arranging their positions in their place."""
        sizes: list[int] = []

        def numbered(size: int) -> Indices:
            sizes.append(size)
            return np.arange(sum(sizes[:-1]), sum(sizes))

        positions = map(np.ravel, dummy_weights(recurrence, options, numbered).flat())
        return cls(sizes, dict(zip(loop.weights, positions, strict=True)))

    def runs(self, weight: Node) -> Iterator[StoredRun]:
        positions, ends = self.positions[weight], np.cumsum([0, *self.sizes])
        arrays = np.searchsorted(ends, positions, "right") - 1
        for array in np.unique(arrays).tolist():
            own = positions[arrays == array]
            yield StoredRun(array, int(own.min() - ends[array]), len(own), int(own.min()))

    def order(self, weight: Node) -> Indices:
        """Return where each of its numbers lies if its own runs are laid end to end."""
        return np.argsort(np.argsort(self.positions[weight]))


class Sweeps:
    """Both kernels of a loop, scheduled and not yet written. Raises `TooLargeError`.

    Both take these arrays: the loop's arguments, the record, the final states and the sequence of
    outputs. The backward kernel takes the gradients of the last two instead, and then writes the
    gradients of the inputs and of the first states, and each block's sums for the weights.

    Attributes:
        slot_size: The floats that a step adds to the record: the states before it, and every gate.
        terms: The terms of each weight's gradient, which are summed separately.
        cycles: An estimate of one step's time, forwards and backwards.
    """

    def __init__(
        self, loop: Loop, storage: Storage, has_tensor_cores: bool, splits_sums: bool = True
    ) -> None:
        self.loop, self.storage = loop, storage
        nodes, count = needed(loop.nexts, known=loop.arguments), len(loop.states)
        first_weight = len(loop.arguments) - len(loop.weights)
        record = first_weight + len(storage.sizes)
        finals, sequence, d_frames = record + 1, record + 1 + count, record + 2 + count
        given = {
            node: ArrayPlace(index, node.size * (node in loop.frames))
            for index, node in enumerate(loop.arguments[:first_weight])
        }
        for weight in loop.weights:
            run = next(storage.runs(weight))
            given[weight] = ArrayPlace(first_weight + run.array, 0, run.start)
        kept = [*loop.states, *recorded(nodes, 1, Pointwise)]
        self.slot_size = sum(node.size for node in kept)
        slot = {x: ArrayPlace(record, self.slot_size, start) for x, start in n.side_by_side(kept)}
        frame, output = loop.frames[0], ArrayPlace(sequence, loop.states[0].size)
        forward = Sweep(
            sequence + 1,
            given,
            {state: (state.next, ArrayPlace(finals + i)) for i, state in enumerate(loop.states)},
            [*slot.items(), (loop.nexts[0], output)],
        )

        after = [n.Argument(state.size, n.Type.REAL) for state in loop.states]
        d_output = n.Input(output.width, frame.clock)
        seeds = zip(loop.nexts, [after[0] + d_output, *after[1:]], strict=True)
        d_frame, *rest = gradients(seeds, [frame, *loop.states, *loop.weights])
        self.terms = terms = [list(terms_of(total)) for total in rest[count:]]
        d_given = {d: ArrayPlace(finals + i) for i, d in enumerate(after)} | {d_output: output}
        backward = Sweep(
            d_frames + count + 2,
            given | slot | d_given,
            {d: (rest[i], ArrayPlace(d_frames + 1 + i)) for i, d in enumerate(after)},
            [(d_frame, ArrayPlace(d_frames, frame.size))],
            sums={term: x for x, own in zip(loop.weights, terms, strict=True) for term in own},
            is_backward=True,
        )
        threads = _THREADS[max(node.size for node in nodes) > 4 * _THREADS[0]]
        self.block = ThreadBlock(threads, has_tensor_cores, splits_sums)
        self.forward, self.backward = (BlockSchedule(x, self.block) for x in (forward, backward))
        self.cycles = self.forward.cycles + self.backward.cycles
