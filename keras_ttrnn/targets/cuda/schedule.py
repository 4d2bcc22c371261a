"""Decide when a block computes each node of a step, and what passes through shared memory.

Number `i` of a pointwise node lies in a register of thread `i % threads`, and a scalar lies in
every thread. Only a product, a reduction, a part and a join need other threads' numbers.
Those come through shared memory and a barrier, and the barriers cut a step into *phases*.
"""

import collections
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from keras_ttrnn.maths.graph.nodes import Join, Node, Outer, Part, Pointwise, Product, Reduction
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.targets.cuda import tiles

_REGISTERS = 255  # Of a thread, in a block of up to 256.
_SPARE_REGISTERS = 40  # For the loop itself, and for temporaries.
_ADDRESS_REGISTERS = 4  # For each product.

# In cycles, on an H100.
_PHASE = 90  # A barrier, and the first load after it.
_POINTWISE = 0.5  # For a warp, of which four run at once.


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
        optional: A result that only some calls ask for.
    """

    arrays: int
    given: Mapping[Node, ArrayPlace]
    carried: Mapping[Node, tuple[Node, ArrayPlace]]
    results: Sequence[tuple[Node, ArrayPlace]]
    sums: Mapping[Node, Node] = field(default_factory=dict)
    optional: tuple[Node, ArrayPlace] | None = None
    is_reversed: bool = False

    @property
    def written(self) -> list[tuple[Node, ArrayPlace]]:
        return [*self.results, *([self.optional] if self.optional else [])]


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
    """The phases of a sweep's step, and the tiling of each of its products.

    Attributes:
        last_read: For each node that is held in shared memory, the last phase that reads it.
        exact: Those of them that must not be rounded to TF32, as not only tensor cores read them.
        optional: The nodes that only the sweep's optional result needs.
        cycles: An estimate of a step's time, without those.
        spare_registers: It is negative if a thread needs more than it has.
    """

    def __init__(self, sweep: Sweep, block: tiles.ThreadBlock) -> None:
        self.sweep, self.block = sweep, block
        ends = [*(x for x, _ in (*sweep.carried.values(), *sweep.results)), *sweep.sums]
        usual = needed([*ends, *sweep.carried], known=sweep.given)
        ends += sweep.optional[:1] if sweep.optional else ()
        self.nodes = needed([*ends, *sweep.carried], known=sweep.given)
        self.optional = set(self.nodes) - set(usual)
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
        offset = -start
        for part in whole.args:
            for piece in self.pieces(part):
                position = offset + piece.position
                first, stop = max(position, 0), min(position + piece.size, node.size)
                if first < stop:
                    yield JoinPiece(piece.node, piece.start + first - position, stop - first, first)
            offset += part.size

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
        self.spare_registers = free - sum(each.registers for each in self.tilings.values())
        usual = [node for node in self.nodes if node not in self.optional]
        work = sum(-(-node.size // tiles.WARP) for node in of_kind(Pointwise, usual))
        self.cycles = _PHASE * len(self.phases) + _POINTWISE * work
        self.cycles += sum(self.tilings[x].cycles for x in products if x not in self.optional)
