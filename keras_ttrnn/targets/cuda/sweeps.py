"""What the two kernels of a loop read and write, and whether they fit in a multiprocessor."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph.gradients import gradients, recorded, terms_of
from keras_ttrnn.maths.graph.nodes import Argument, Input, Node, Pointwise, Type
from keras_ttrnn.maths.graph.schedule import Loop, needed
from keras_ttrnn.targets.cuda.schedule import Place, Schedule, Sweep
from keras_ttrnn.targets.cuda.tiles import Block, Indices


class Run(NamedTuple):
    """Neighbouring numbers of one array. They start at `position` if all are laid end to end."""

    array: int
    start: int
    size: int
    position: int


@dataclass(frozen=True)
class Storage:
    """A matrix may take runs of several arrays, in any order. Any other weight is one run.

    Attributes:
        sizes: Of the arrays.
        positions: Of each weight's numbers, if all the arrays are laid end to end.
    """

    sizes: list[int]
    positions: Mapping[Node, Indices]

    @classmethod
    def of(cls, loop: Loop) -> "Storage":
        """Return the one that has an array for each weight."""
        sizes = [weight.size for weight in loop.weights]
        positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        return cls(sizes, dict(zip(loop.weights, positions, strict=True)))

    def runs(self, weight: Node) -> Iterator[Run]:
        positions, ends = self.positions[weight], np.cumsum([0, *self.sizes])
        arrays = np.searchsorted(ends, positions, "right") - 1
        for array in np.unique(arrays).tolist():
            own = positions[arrays == array]
            yield Run(array, int(own.min() - ends[array]), len(own), int(own.min()))

    def order(self, weight: Node) -> Indices:
        """Return where each of its numbers lies if its own runs are laid end to end."""
        return np.argsort(np.argsort(self.positions[weight]))


# Four warps for small layers, and eight for the rest. More have too few registers each.
THREADS = (128, 256)
_MOST_SPILLED = 64  # Registers of a thread.
_MOST_INSTRUCTIONS = 6000  # Of a thread's products in a step. More would take long to compile.


class TooLargeError(OSError):
    """A step does not fit in a multiprocessor."""


@dataclass(frozen=True)
class Sweeps:
    """Both kernels of a loop, scheduled and not yet written.

    A step's *slot* of the record holds the states before it, and every gate. The arrays of both
    kernels start with the loop's arguments and the record. Then come the final states and the
    sequence, or for the backward kernel their gradients, and then the gradients of the frames
    and of the first states, and the blocks' sums.
    """

    loop: Loop
    storage: Storage
    block: Block
    forward: Schedule
    backward: Schedule
    slot_size: int
    terms: list[list[Node]]  # Of each weight's gradient.

    @classmethod
    def of(
        cls,
        loop: Loop,
        has_tensor_cores: bool,
        splits_sums: bool = True,
        storage: Storage | None = None,
    ) -> "Sweeps":
        storage = storage or Storage.of(loop)
        nodes, count = needed(loop.nexts, known=loop.arguments), len(loop.states)
        first_weight = len(loop.arguments) - len(loop.weights)
        record = first_weight + len(storage.sizes)
        finals, sequence, d_frames = record + 1, record + 1 + count, record + 2 + count
        given = {
            node: Place(index, node.size * (node in loop.frames))
            for index, node in enumerate(loop.arguments[:first_weight])
        }
        for weight in loop.weights:
            run = next(storage.runs(weight))
            given[weight] = Place(first_weight + run.array, 0, run.start)
        kept = [*loop.states, *recorded(nodes, 1, Pointwise)]
        *starts, slot_size = itertools.accumulate((node.size for node in kept), initial=0)
        slot = {x: Place(record, slot_size, start) for x, start in zip(kept, starts, strict=True)}
        frame, output = loop.frames[0], Place(sequence, loop.states[0].size)
        forward = Sweep(
            sequence + 1,
            given,
            {state: (state.next, Place(finals + i)) for i, state in enumerate(loop.states)},
            [*slot.items(), (loop.nexts[0], output)],
        )

        after = [Argument(state.size, Type.REAL) for state in loop.states]
        d_output = Input(output.width, frame.clock)
        seeds = zip(loop.nexts, [after[0] + d_output, *after[1:]], strict=True)
        d_frame, *rest = gradients(seeds, [frame, *loop.states, *loop.weights])
        terms = [list(terms_of(total)) for total in rest[count:]]
        backward = Sweep(
            d_frames + count + 2,
            given | slot | {d: Place(finals + i) for i, d in enumerate(after)} | {d_output: output},
            {d: (rest[i], Place(d_frames + 1 + i)) for i, d in enumerate(after)},
            results=[],
            sums={term: x for x, own in zip(loop.weights, terms, strict=True) for term in own},
            rare=(d_frame, Place(d_frames, frame.size)),
            is_reversed=True,
        )
        threads = THREADS[-1] if max(node.size for node in nodes) > 4 * THREADS[0] else THREADS[0]
        block = Block(threads, has_tensor_cores, splits_sums)
        return cls(
            loop,
            storage,
            block,
            _fitted(forward, block),
            _fitted(backward, block),
            slot_size,
            terms,
        )

    @property
    def cycles(self) -> float:
        """An estimate of one step's time, forwards and backwards."""
        return self.forward.cycles + self.backward.cycles


def _fitted(sweep: Sweep, block: Block) -> Schedule:
    schedule = Schedule(sweep, block)
    instructions = sum(tiling.instructions for tiling in schedule.tilings.values())
    if schedule.spare_registers < -_MOST_SPILLED or instructions > _MOST_INSTRUCTIONS:
        raise TooLargeError("a step is too large for the registers of a multiprocessor")
    return schedule
