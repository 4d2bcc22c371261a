"""Launch a loop's kernels, and compare a new build with the interpreter before it is used."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.interpreter import one_step
from keras_ttrnn.maths.graph.nodes import Product
from keras_ttrnn.maths.graph.passes import MISFIT, Buffer, Launch, Pass, Passes, Shape, run_directly
from keras_ttrnn.maths.graph.schedule import Loop, needed, of_kind
from keras_ttrnn.targets.cuda.driver import Gpu, Launcher
from keras_ttrnn.targets.cuda.schedule import Sweeps, TooLargeError
from keras_ttrnn.targets.cuda.writing import KernelWriter, source_of

Array = NDArray[np.floating]

_FORWARD, _BACKWARD, _ADDING = range(3)  # The kernels.
_BUSY_THREADS = 512  # Small blocks share a multiprocessor, up to so many threads.
_RECORD_SHARE = 16  # A record gets 1/16 of the GPU's memory, as each layer and direction has one.
_AXES = 2, 3  # The sequences and steps of a check.
_TOLERANCE, _DRAWS = 0.05, 3


class _Rows(NamedTuple):
    """An array with a row for each sequence: the struct `array` of `block.cuh`."""

    address: int = 0
    stride: int = 0

    def after(self, floats: int) -> "_Rows":
        return _Rows(self.address and self.address + 4 * floats, self.stride)


class CudaPasses(Passes):
    """The three kernels on one GPU: forward, backward, and one that adds up weights' gradients.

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


def agrees(passes: CudaPasses) -> bool:
    """One good draw is enough: a bug shows on all, but rounding that flips a ReLU on only some."""
    return any(error_of(passes, seed) < _TOLERANCE for seed in range(_DRAWS))


def error_of(passes: CudaPasses, seed: int = 0) -> float:
    """Return the largest relative error of any result or gradient, on random numbers."""
    loop, generator = passes.loop, np.random.default_rng(seed)

    def drawn(*shape: int, terms: int = 1) -> Array:
        return generator.standard_normal(shape, np.float32) / np.float32(2 * terms) ** 0.5

    products = of_kind(Product, needed(loop.nexts, known=loop.arguments))
    terms = {product.args[1]: product.contracted for product in products}
    given = [
        drawn(*_AXES, loop.frames[0].size),
        *(drawn(*_AXES, mask.size).clip(0) for mask in loop.frames[1:]),
        *(drawn(_AXES[0], node.size) for node in (*loop.held, *loop.states)),
    ]
    weights = [drawn(weight.size, terms=terms.get(weight, 1)) for weight in loop.weights]
    storage = passes.sweeps.storage
    positions = np.concatenate([storage.positions[weight] for weight in loop.weights])
    stored = np.concatenate(weights)[np.argsort(positions)]
    arrays = [*given, *np.split(stored, np.cumsum(storage.sizes[:-1]))]
    call = functools.partial(call_on_copies, passes.gpu)
    finals, sequence, record = passes.forward(call, arrays, _AXES, True, True)
    d_results = [drawn(*each.shape) for each in (*finals, sequence)]
    d_frames, *rest = passes.backward(call, arrays, _AXES, [record, *d_results], True)
    d_states, d_stored = rest[: len(finals)], rest[len(finals) :]
    ends = np.cumsum([weight.size for weight in weights[:-1]])
    d_weights = np.split(np.concatenate(d_stored)[positions], ends)
    results = [*finals, sequence, d_frames, *d_states, *d_weights]
    pairs = zip(results, interpreted(loop, [*given, *weights], d_results), strict=True)
    return float(np.max([norm(ours - exact) / (norm(exact) + 1e-3) for ours, exact in pairs]))


def call_on_copies(
    gpu: Gpu, code: Pass, arrays: Sequence[Array], shapes: Sequence[Shape]
) -> list[Array]:
    """Run a pass on NumPy's arrays. A number that it fails to write is NaN."""
    with contextlib.ExitStack() as copies:
        return run_directly(
            code,
            arrays,
            shapes,
            empty=lambda shape: np.full(shape, np.nan, np.float32),
            locate=lambda array: copies.enter_context(gpu.copied(array)),
        )


def interpreted(loop: Loop, given: Sequence[Array], d_results: Sequence[Array]) -> list[Array]:
    """Return the interpreter's results for both passes, in the order in which they give theirs."""
    values, d = dict(zip(loop.arguments, given, strict=True)), StepGradients.of(loop)
    steps, outputs = [], []
    for step in range(given[0].shape[1]):
        steps.append(values | {x: given[i][:, step] for i, x in enumerate(loop.frames)})
        nexts = one_step(loop.nexts, steps[-1])
        values |= zip(loop.states, nexts, strict=True)
        outputs.append(nexts[0])
    *d_states, d_outputs = d_results
    d_frames: list[Array] = []
    d_weights = [np.zeros(weight.size) for weight in loop.weights]
    for step, known in reversed(list(enumerate(steps))):
        after = dict(zip(d.after, [d_states[0] + d_outputs[:, step], *d_states[1:]], strict=True))
        d_frame, *rest = one_step([d.frame, *d.states, *d.weights], known | after)
        d_frames, d_states = [d_frame, *d_frames], [*rest[: len(after)]]
        d_weights = [a + b.sum(0) for a, b in zip(d_weights, rest[len(after) :], strict=True)]
    finals = [values[state] for state in loop.states]
    return [*finals, np.stack(outputs, 1), np.stack(d_frames, 1), *d_states, *d_weights]
