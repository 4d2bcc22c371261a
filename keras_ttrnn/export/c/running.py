"""Call a compiled program on NumPy batches."""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.backend.cores import usable_cores
from keras_ttrnn.c import compiler
from keras_ttrnn.export.c.batches import Batches
from keras_ttrnn.export.c.program import Program
from keras_ttrnn.graph.schedule import multiplications

MAX_STACK_BYTES = 4 << 20
_MAX_VALUES = 2**31 - 1  # In a sequence, which C counts in `int`.
_SAFE_STACK_BYTES = 1 << 16  # Any thread has this much to spare.
_PRODUCTS_A_THREAD = 2_000_000  # Fewer take less time than starting one.

_STARTING = threading.Lock()

_BATCH = """
#include <stddef.h>

void run_batch(const {frame} *x, size_t x_size, int steps, {number} *y, size_t y_size, size_t count)
{{
    for (size_t i = 0; i < count; ++i) {{
        {prefix}_run(x + i * x_size, steps, y + i * y_size);
    }}
}}
"""


class Runner:
    """A model as a function from a NumPy batch to a NumPy batch. Threads may share it.

    Args:
        is_for_speed: Whether to cache builds, and to run large batches in `Batches`. If not, every
            result comes from the program itself.
    """

    def __init__(
        self, program: Program, shape: tuple[Any, ...], is_for_speed: bool = False
    ) -> None:
        graph, self._integers, self._stack = program.graph, program.integers, program.array_bytes
        if self._stack > MAX_STACK_BYTES:
            raise ValueError(
                f"The model needs {self._stack:,} bytes of stack, over the limit of "
                f"{MAX_STACK_BYTES:,} for running it here."
            )
        api = program.api
        source = program.source + _BATCH.format(
            frame=api.frame_type, number=api.number, prefix=api.prefix
        )
        library = compiler.load(source, {f"{api.stem}.h": program.header}, is_for_speed)
        self._graph, self._run = graph, library.run_batch
        pointer, size = ctypes.c_void_p, ctypes.c_size_t
        self._run.argtypes = pointer, size, ctypes.c_int, pointer, size, size
        self._run.restype = None
        self._shape = (None, None, *shape[2:]) if graph.takes_any_length else (None, *shape[1:])
        self._products = multiplications(graph.nodes)
        self._cores = usable_cores()
        has_batches = is_for_speed and not self._integers and Batches.can_run(graph)
        self._batches = Batches(graph, self._cores) if has_batches else None

    def __call__(self, x: Any) -> NDArray[np.float32]:
        x, output = self._checked(np.asarray(x)), self._graph.output
        if self._batches and len(x) >= self._batches.least_size:
            return self._batches(x)
        count, steps = len(x), x.shape[1] if self._graph.has_steps else 1
        rows = [output.clock.steps(steps)] if output.clock else []
        y = np.empty((count, *rows, output.size), np.int16 if self._integers else np.float32)

        def run(start: int, stop: int) -> None:
            part, results = x[start:stop], y[start:stop]
            sizes = part[0].size, results[0].size
            self._run(part.ctypes.data, sizes[0], steps, results.ctypes.data, sizes[1], len(part))

        threads = min(count, self._cores, 1 + count * steps * self._products // _PRODUCTS_A_THREAD)
        shares = [(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
        _in_threads([functools.partial(run, *share) for share in shares], self._stack)
        return self._integers.output.values(y) if self._integers else y

    def _checked(self, x: NDArray[Any]) -> NDArray[Any]:
        fits = x.ndim == len(self._shape) and all(
            wanted in (None, size) for wanted, size in zip(self._shape, x.shape, strict=True)
        )
        if not fits or x.dtype.kind not in "biuf" or not 0 < np.prod(x.shape[1:]) <= _MAX_VALUES:
            raise ValueError(
                f"The input must be numbers of shape {self._shape}, with at least one step. "
                f"Received: {x.dtype} of shape {x.shape}"
            )
        if not self._graph.takes_ids:
            x = np.ascontiguousarray(x, np.float32)
            frames = x.reshape(-1, self._graph.input.size)
            return self._integers.input.integers(frames).reshape(x.shape) if self._integers else x
        limit = self._graph.id_limit
        if not ((x >= 0) & (x < limit)).all():
            raise ValueError(
                f"Ids must be from 0 to {limit - 1}. Received: from {x.min()} to {x.max()}"
            )
        return np.ascontiguousarray(x, np.int32)


def _in_threads(calls: list[Callable[[], None]], stack_bytes: int) -> None:
    """ctypes lets go of the interpreter. A thread's stack may be far smaller than `ulimit` says."""
    own = calls[: stack_bytes <= _SAFE_STACK_BYTES]
    threads = [threading.Thread(target=call) for call in calls[len(own) :]]
    with _STARTING:
        usual = threading.stack_size(2 * MAX_STACK_BYTES)
        try:
            for thread in threads:
                thread.start()
        finally:
            threading.stack_size(usual)
    for call in own:
        call()
    for thread in threads:
        thread.join()
