"""What the forward and the backward kernel read and write, and whether they fit in a block."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph.gradients import gradients, recorded, terms_of
from keras_ttrnn.maths.graph.nodes import Argument, Input, Node, Pointwise, Type
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, dummy_weights
from keras_ttrnn.maths.graph.schedule import Loop, needed
from keras_ttrnn.targets.cuda.schedule import ArrayPlace, BlockSchedule, Sweep
from keras_ttrnn.targets.cuda.tiles import Indices, ThreadBlock

_THREADS = (128, 256)  # For small layers, and for the rest. More have too few registers each.
_MAX_SPILLED = 64  # Registers of a thread.
_MAX_INSTRUCTIONS = 6000  # Of a thread's products in a step. More would take long to compile.

TOO_MANY_REGISTERS = "a step is too large for the registers of a multiprocessor"


class TooLargeError(OSError):
    """A step does not fit in a multiprocessor."""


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
        *starts, slot_size = itertools.accumulate((node.size for node in kept), initial=0)
        slot = {
            x: ArrayPlace(record, slot_size, start) for x, start in zip(kept, starts, strict=True)
        }
        frame, output = loop.frames[0], ArrayPlace(sequence, loop.states[0].size)
        forward = Sweep(
            sequence + 1,
            given,
            {state: (state.next, ArrayPlace(finals + i)) for i, state in enumerate(loop.states)},
            [*slot.items(), (loop.nexts[0], output)],
        )

        after = [Argument(state.size, Type.REAL) for state in loop.states]
        d_output = Input(output.width, frame.clock)
        seeds = zip(loop.nexts, [after[0] + d_output, *after[1:]], strict=True)
        d_frame, *rest = gradients(seeds, [frame, *loop.states, *loop.weights])
        terms = [list(terms_of(total)) for total in rest[count:]]
        backward = Sweep(
            d_frames + count + 2,
            given
            | slot
            | {d: ArrayPlace(finals + i) for i, d in enumerate(after)}
            | {d_output: output},
            {d: (rest[i], ArrayPlace(d_frames + 1 + i)) for i, d in enumerate(after)},
            results=[],
            sums={term: x for x, own in zip(loop.weights, terms, strict=True) for term in own},
            optional=(d_frame, ArrayPlace(d_frames, frame.size)),
            is_reversed=True,
        )
        threads = _THREADS[max(node.size for node in nodes) > 4 * _THREADS[0]]
        self.block = ThreadBlock(threads, has_tensor_cores, splits_sums)
        self.forward, self.backward = _fitted(forward, self.block), _fitted(backward, self.block)
        self.slot_size, self.terms = slot_size, terms
        self.cycles = self.forward.cycles + self.backward.cycles


def _fitted(sweep: Sweep, block: ThreadBlock) -> BlockSchedule:
    schedule = BlockSchedule(sweep, block)
    instructions = sum(tiling.instructions for tiling in schedule.tilings.values())
    if schedule.spare_registers < -_MAX_SPILLED or instructions > _MAX_INSTRUCTIONS:
        raise TooLargeError(TOO_MANY_REGISTERS)
    return schedule
