"""Compile a loop's passes, and call them on any framework's arrays."""

import ctypes
import functools
import importlib.resources
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from keras_ttrnn.c import compiler
from keras_ttrnn.c.lanes.tiles import Vectors
from keras_ttrnn.c.lanes.writing import Writer
from keras_ttrnn.graph.schedule import Loop

Shape = tuple[Any, ...]  # A size may be a tensor, in a graph that does not know it.

OPTIMIZATION = "-O2"
_FLAGS = ("-pthread", "-ftree-vectorize", "-fno-trapping-math", "-fno-math-errno")
_HEADERS = ("array.h", "lanes.h", "products.h", "batch.h")
_NOTHING = (0,)


class Call(Protocol):
    """A framework's way to run the `pass` of `array.h` that lies at an address."""

    def __call__(self, address: int, arrays: Sequence[Any], results: Sequence[Shape]) -> list[Any]:
        """The first array is `(batch, steps, size)`."""


class Gradients(NamedTuple):
    frames: Any | None
    states: list[Any]
    weights: list[Any]


class Passes:
    """Each is compiled when it is first needed, and takes any batch and length.

    `given` holds a float32 array for each of the loop's `arguments`.
    """

    def __init__(self, loop: Loop, vectors: Vectors) -> None:
        self._loop, self._lanes, self._writer = loop, vectors.lanes, Writer(loop, vectors)

    @functools.cached_property
    def forward_address(self) -> int:
        return self._compiled("forward.c", self._writer.forward())

    @functools.cached_property
    def backward_address(self) -> int:
        return self._compiled("backward.c", self._writer.backward())

    def forward(
        self, call: Call, given: Sequence[Any], axes: Shape, returns_sequence: bool, records: bool
    ) -> tuple[list[Any], Any, Any]:
        """Return the final states, the first state after each step, and the record for `backward`.

        Args:
            axes: The batch size and the length.
        """
        (batch, steps), states = axes, self._loop.states
        tiles = (batch + self._lanes - 1) // self._lanes
        steps_a_slot = 1 + tiles * steps // self._writer.most_slots  # As in `batch.h`.
        record = tiles, steps // steps_a_slot + 1, self._writer.slot_size
        shapes = [
            *((batch, state.size) for state in states),
            (batch, steps, states[0].size) if returns_sequence else _NOTHING,
            (*record, self._lanes) if records else _NOTHING,
        ]
        *finals, sequence, recorded = call(self.forward_address, given, shapes)
        return finals, sequence, recorded

    def backward(
        self, call: Call, given: Sequence[Any], axes: Shape, rest: Sequence[Any], to_frames: bool
    ) -> Gradients:
        """`rest` is the record, and the gradients of the final states and of the sequence."""
        loop = self._loop
        shapes = [
            (*axes, loop.frames[0].size) if to_frames else _NOTHING,
            *((axes[0], state.size) for state in loop.states),
            *(tuple(weight.shape) for weight in given[-len(loop.weights) :]),
        ]
        frames, *others = call(self.backward_address, [*given, *rest], shapes)
        count = len(loop.states)
        return Gradients(frames if to_frames else None, others[:count], others[count:])

    def _compiled(self, source: str, step: str) -> int:
        headers = {name: fixed_c(name) for name in _HEADERS} | {"step.h": step}
        flags = OPTIMIZATION, *_FLAGS, f"-DLANES={self._lanes}"
        library = compiler.load(fixed_c(source), headers, caches=True, flags=flags)
        return int(ctypes.cast(library.run, ctypes.c_void_p).value or 0)  # It is never unloaded.


def fixed_c(name: str, package: str = "keras_ttrnn.c.lanes") -> str:
    return importlib.resources.files(package).joinpath(name).read_text("utf-8")


_PASS = ctypes.CFUNCTYPE(ctypes.c_char_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)


def direct_call(
    threads: int, empty: Callable[[Shape], Any], locate: Callable[[Any], tuple[int, int]]
) -> Call:
    """Return the call for contiguous arrays whose address and size `locate` gives."""

    def call(address: int, arrays: Sequence[Any], results: Sequence[Shape]) -> list[Any]:
        made = list(map(empty, results))
        fields = [field for array in (*arrays, *made) for field in locate(array)]
        table = (ctypes.c_int64 * len(fields))(*fields)
        if error := _PASS(address)(*arrays[0].shape[:2], threads, table):
            raise ValueError(error.decode())
        return made

    return call


def numpy_call(threads: int) -> Call:
    empty = functools.partial(np.empty, dtype=np.float32)
    return direct_call(threads, empty, lambda array: (array.ctypes.data, array.size))
