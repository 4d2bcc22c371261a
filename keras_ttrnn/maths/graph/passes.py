"""What the C and CUDA targets offer: a loop's forward and backward passes, on raw memory."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from keras_ttrnn.maths.graph.schedule import Loop

Array = Any  # Of any framework. Generated code takes contiguous float32 alone.
Shape = tuple[Any, ...]  # A size may be a tensor, in a graph that does not know it.

NOTHING = (0,)  # The shape of an array that is omitted.
MISFIT = "The sequences, the mask and the initial states differ in batch size, length or width."


class Buffer(NamedTuple):
    address: int
    size: int


class Launch(NamedTuple):
    """One run of a pass.

    Attributes:
        buffers: The arguments, and then the results.
        threads: How many it may use, on a CPU.
        stream: Where to queue its kernels, on a GPU.
    """

    batch: int
    steps: int
    buffers: Sequence[Buffer]
    threads: int = 1
    stream: int = 0


class Pass(NamedTuple):
    """Compiled code.

    Attributes:
        memory: From the batch size and the length to the shape of its last result, which is the
            record of a forward pass or the scratch memory of a backward one.
        address: Of a C function that does what `run` does, if there is one.
    """

    run: Callable[[Launch], None]
    memory: Callable[..., Shape] = lambda batch, steps: NOTHING
    address: int | None = None


# A framework's way to allocate results of some shapes, and then the pass's `memory`, and to run the
# pass on its arrays. The first of those is `(batch, steps, size)`.
Call = Callable[[Pass, Sequence[Array], Sequence[Shape]], list[Array]]


class Passes(abc.ABC):
    """A compiled loop, for any batch and length. `given` has an array for each of its arguments."""

    loop: Loop

    @property
    def weight_count(self) -> int:
        """How many arrays at the end of `given` hold the loop's weights."""
        return len(self.loop.weights)

    @property
    @abc.abstractmethod
    def forward_pass(self) -> Pass: ...

    @property
    @abc.abstractmethod
    def backward_pass(self) -> Pass: ...

    def forward(
        self, call: Call, given: Sequence[Array], axes: Shape, returns_sequence: bool, records: bool
    ) -> tuple[list[Array], Array, Array]:
        """Return the final states, the first state after each step, and the record for `backward`.

        Args:
            axes: The batch size and the length.
        """
        code, states = self.forward_pass, self.loop.states
        shapes: list[Shape] = [(axes[0], state.size) for state in states]
        shapes.append((*axes, states[0].size) if returns_sequence else NOTHING)
        code = code if records else Pass(code.run, address=code.address)
        *finals, sequence, record = call(code, given, shapes)
        return finals, sequence, record

    def backward(
        self, call: Call, given: Sequence[Array], axes: Shape, rest: list[Array], to_frames: bool
    ) -> list[Array]:
        """Return the gradients of the frames (None unless `to_frames`), states and weights.

        Args:
            rest: The record, and the gradients of the final states and of the sequence.
        """
        shapes = [
            (*axes, self.loop.frames[0].size) if to_frames else NOTHING,
            *((axes[0], state.size) for state in self.loop.states),
            *(tuple(weight.shape) for weight in given[-self.weight_count :]),
        ]
        frames, *others, _ = call(self.backward_pass, [*given, *rest], shapes)
        return [frames if to_frames else None, *others]


def run_directly(
    code: Pass,
    arrays: Sequence[Array],
    shapes: Sequence[Shape],
    empty: Callable[[Shape], Array],
    locate: Callable[[Array], Buffer],
    **place: int,
) -> list[Array]:
    """Do what a `Call` does, for arrays that have an address. `place` is as in `Launch`."""
    batch, steps = map(int, arrays[0].shape[:2])
    results = list(map(empty, [*shapes, code.memory(batch, steps)]))
    code.run(Launch(batch, steps, list(map(locate, [*arrays, *results])), **place))
    return results
