"""Compile a loop's passes for this processor."""

import ctypes
import functools
import importlib.resources
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn.maths.graph.passes import (
    NOTHING,
    Buffer,
    Call,
    Launch,
    Pass,
    Passes,
    Shape,
    run_directly,
)
from keras_ttrnn.maths.graph.schedule import Loop
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.lanes.tiles import Vectors
from keras_ttrnn.targets.c.lanes.writing import Writer

OPTIMIZATION = "-O2"
_FLAGS = ("-pthread", "-ftree-vectorize", "-fno-trapping-math", "-fno-math-errno")
_HEADERS = ("array.h", "lanes.h", "products.h", "batch.h")
_PASS = ctypes.CFUNCTYPE(ctypes.c_char_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)  # In `array.h`.


class LanePasses(Passes):
    """Each is compiled when it is first needed."""

    def __init__(self, loop: Loop, vectors: Vectors) -> None:
        self.loop, self._lanes, self._writer = loop, vectors.lanes, Writer(loop, vectors)

    @functools.cached_property
    def forward_pass(self) -> Pass:
        return self._compiled("forward.c", self._writer.forward(), self._record_shape)

    @functools.cached_property
    def backward_pass(self) -> Pass:
        return self._compiled("backward.c", self._writer.backward(), lambda batch, steps: NOTHING)

    def _record_shape(self, batch: Any, steps: Any) -> Shape:
        tiles = (batch + self._lanes - 1) // self._lanes
        steps_a_slot = 1 + tiles * steps // self._writer.most_slots  # As in `batch.h`.
        return tiles, steps // steps_a_slot + 1, self._writer.slot_size, self._lanes

    def _compiled(self, source: str, step: str, memory: Callable[[Any, Any], Shape]) -> Pass:
        headers = {name: fixed_c(name) for name in _HEADERS} | {"step.h": step}
        flags = OPTIMIZATION, *_FLAGS, f"-DLANES={self._lanes}"
        library = compiler.load(fixed_c(source), headers, caches=True, flags=flags)
        address = int(ctypes.cast(library.run, ctypes.c_void_p).value or 0)  # It is never unloaded.

        def run(launch: Launch) -> None:
            fields = [field for buffer in launch.buffers for field in buffer]
            table = (ctypes.c_int64 * len(fields))(*fields)
            if error := _PASS(address)(launch.batch, launch.steps, launch.threads, table):
                raise ValueError(error.decode())

        return Pass(run, memory, address)


def fixed_c(name: str, package: str = "keras_ttrnn.targets.c.lanes") -> str:
    return importlib.resources.files(package).joinpath(name).read_text("utf-8")


def numpy_call(threads: int) -> Call:
    return functools.partial(
        run_directly,
        empty=functools.partial(np.empty, dtype=np.float32),
        locate=lambda array: Buffer(array.ctypes.data, array.size),
        threads=threads,
    )
