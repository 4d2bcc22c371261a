"""Launch a loop's three kernels: forward, backward, and one that adds up weights' gradients."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from keras_ttrnn.maths.graph.passes import MISFIT, Buffer, Launch, Pass, Passes
from keras_ttrnn.targets.cuda.driver import Gpu, Launcher
from keras_ttrnn.targets.cuda.schedule import Sweeps, TooLargeError
from keras_ttrnn.targets.cuda.writing import KernelWriter, source_of

_FORWARD, _BACKWARD, _ADDING = range(3)  # The kernels.
_BUSY_THREADS = 512  # Small blocks share a multiprocessor, up to so many threads.
_RECORD_SHARE = 16  # A record gets 1/16 of the GPU's memory, as each layer and direction has one.


class _Rows(NamedTuple):
    """An array with a row for each sequence: the struct `array` of `block.cuh`."""

    address: int = 0
    stride: int = 0

    def after(self, floats: int) -> "_Rows":
        return _Rows(self.address and self.address + 4 * floats, self.stride)


class CudaPasses(Passes):
    """The passes on one GPU.

    The forward pass saves a *record* for the backward one. If that would be too large, it holds
    only the states at the start of each *segment* of steps, and the backward pass runs each segment
    forwards again, into its scratch memory.
    """

    def __init__(self, sweeps: Sweeps, gpu: Gpu) -> None:
        self.loop, self.sweeps, self.gpu = sweeps.loop, sweeps, gpu
        self._require(sweeps.backward.least_shared_bytes)  # Fail early, as writing them is slow.
        self._kernels = [KernelWriter(x, sweeps.storage) for x in (sweeps.forward, sweeps.backward)]
        self._require(max(kernel.shared_bytes for kernel in self._kernels))
        self._threads, self._sums_size = sweeps.block.threads, self._kernels[_BACKWARD].sums_size
        self._state_size = sum(state.size for state in self.loop.states)

    def _require(self, shared_bytes: int) -> None:
        if shared_bytes > (most := self.gpu.shared_bytes):
            raise TooLargeError(
                f"a step needs {shared_bytes:,} bytes of shared memory, and the GPU has {most:,}"
            )

    @property
    def weight_count(self) -> int:
        return len(self.sweeps.storage.sizes)

    @functools.cached_property
    def forward_pass(self) -> Pass:
        return Pass(self._run_forward, lambda *axes: (self._record_size(*axes),))

    @functools.cached_property
    def backward_pass(self) -> Pass:
        return Pass(self._run_backward, lambda *axes: (sum(self._scratch_sizes(*axes)),))

    def sources(self) -> list[str]:
        """The third kernel adds the blocks' sums in a fixed order, so that results repeat."""
        lines = ["int i = blockIdx.x * THREADS + threadIdx.x;"]
        for weight, terms in zip(self.loop.weights, self.sweeps.terms, strict=True):
            starts = [at for term in terms for at in self._kernels[_BACKWARD].sum_starts[term]]
            for array, start, size, _ in self.sweeps.storage.runs(weight):
                parts = ", ".join(map(str, starts))
                adding = f"add_up<{parts}>(c, c.arrays[{array}].data + {start}, i)"
                lines += [f"if (i < {size}) return {adding};", f"i -= {size};"]
                starts = [at + size for at in starts]
        adding = source_of(self._threads, self.weight_count + 1, lines)
        return [*(kernel.source() for kernel in self._kernels), adding]

    @functools.cached_property
    def _launchers(self) -> list[Launcher]:
        shared_bytes = *(kernel.shared_bytes for kernel in self._kernels), 0
        with ThreadPoolExecutor() as pool:  # NVRTC releases the GIL.
            return list(pool.map(self.gpu.load, self.sources(), [self._threads] * 3, shared_bytes))

    def _segments(self, batch: int, steps: int) -> list[range]:
        slots = self.gpu.memory_bytes // _RECORD_SHARE // (4 * self.sweeps.slot_size)
        length = max(slots // max(batch, 1), math.isqrt(steps), 1)
        return [range(first, min(first + length, steps)) for first in range(0, steps or 1, length)]

    def _record_size(self, batch: int, steps: int) -> int:
        count = len(self._segments(batch, steps))
        return batch * (count * self._state_size if count > 1 else steps * self.sweeps.slot_size)

    def _scratch_sizes(self, batch: int, steps: int) -> tuple[int, int]:
        """Return the floats of the blocks' sums, and those of one segment's record."""
        first, *others = self._segments(batch, steps)
        replayed = batch * len(first) * self.sweeps.slot_size if others else 0
        return self._blocks(batch) * self._sums_size, replayed

    def _blocks(self, batch: int) -> int:
        return max(1, min(batch, self.gpu.multiprocessors * _BUSY_THREADS // self._threads))

    def _run_forward(self, launch: Launch) -> None:
        given, results = self._given(launch)
        *finals, sequence, record = _by_sequence(launch, results)
        segments = self._segments(launch.batch, launch.steps)
        if not (record.address and segments[1:]):
            steps = range(launch.steps)
            return self._launch(_FORWARD, launch, steps, given, record, finals, sequence)
        for index, steps in enumerate(segments):
            ends = finals if steps is segments[-1] else self._saved(record, index + 1)
            started = self._started(given, record, index)
            self._launch(_FORWARD, launch, steps, started, _Rows(), ends, sequence)

    def _run_backward(self, launch: Launch) -> None:
        loop, count = self.loop, len(self.loop.states)
        given, (*rest, scratch) = self._given(launch)
        record, *d_after, d_sequence = _by_sequence(launch, rest[: count + 2])
        d_frames, *d_states = _by_sequence(launch, rest[count + 2 : 2 * count + 3])
        d_weights = [_Rows(each.address) for each in rest[2 * count + 3 :]]
        sums, slots = _Rows(scratch.address, self._sums_size), record
        sums_size, replayed = self._scratch_sizes(launch.batch, launch.steps)
        if replayed:
            slots = _Rows(scratch.address, replayed // launch.batch).after(sums_size)
        segments = self._segments(launch.batch, launch.steps)
        adders = math.ceil(sum(self.sweeps.storage.sizes) / self._threads)
        for index, steps in reversed(list(enumerate(segments))):
            if replayed:
                started = self._started(given, record, index)
                self._launch(_FORWARD, launch, steps, started, slots, [_Rows()] * count, _Rows())
            results = d_frames.after(steps.start * loop.frames[0].size), *d_states, sums
            self._launch(_BACKWARD, launch, steps, given, slots, d_after, d_sequence, *results)
            d_after, is_added = d_states, steps is not segments[-1]
            fields = _fields([*d_weights, sums], self._blocks(launch.batch), is_added)
            self._launchers[_ADDING](adders, launch.stream, fields)

    def _given(self, launch: Launch) -> tuple[list[_Rows], Sequence[Buffer]]:
        """Return the loop's arguments, and the other buffers."""
        loop = self.loop
        strides = [frame.size * launch.steps for frame in loop.frames]
        strides += [node.size for node in (*loop.held, *loop.states)]
        sizes = [stride * launch.batch for stride in strides] + self.sweeps.storage.sizes
        if [buffer.size for buffer in launch.buffers[: len(sizes)]] != sizes:
            raise ValueError(MISFIT)
        strides += [0] * self.weight_count
        given = [_Rows(x.address, n) for x, n in zip(launch.buffers, strides, strict=False)]
        return given, launch.buffers[len(given) :]

    def _saved(self, record: _Rows, segment: int) -> list[_Rows]:
        """Return where the record holds the states at the start of a segment."""
        sizes = (state.size for state in self.loop.states[:-1])
        return [*map(record.after, itertools.accumulate(sizes, initial=segment * self._state_size))]

    def _started(self, given: list[_Rows], record: _Rows, segment: int) -> list[_Rows]:
        """Return the arguments, with the states at the start of a segment."""
        first = len(self.loop.frames) + len(self.loop.held)
        saved = self._saved(record, segment) if segment else []
        return [*given[:first], *saved, *given[first + len(saved) :]]

    def _launch(
        self,
        kernel: int,
        launch: Launch,
        steps: range,
        given: list[_Rows],
        record: _Rows,
        finals: list[_Rows],
        sequence: _Rows,
        *others: _Rows,
    ) -> None:
        """Launch a kernel on some of the steps. `Sweeps` gives the order of its arrays."""
        loop = self.loop
        frames = [given[i].after(steps.start * frame.size) for i, frame in enumerate(loop.frames)]
        sequence = sequence.after(steps.start * loop.states[0].size)
        arrays = [*frames, *given[len(frames) :], record, *finals, sequence, *others]
        fields = _fields(arrays, launch.batch, len(steps))
        self._launchers[kernel](self._blocks(launch.batch), launch.stream, fields)


def _by_sequence(launch: Launch, buffers: Iterable[Buffer]) -> list[_Rows]:
    return [_Rows(x.address, x.size // launch.batch) if x.size else _Rows() for x in buffers]


def _fields(arrays: Iterable[_Rows], sequences: int, steps: int) -> list[int]:
    return [*itertools.chain(*arrays), sequences, steps]
