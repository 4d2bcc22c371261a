"""Call a compiled program on NumPy batches."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn import reporting
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers.calibration import Form
from keras_ttrnn.maths.graph.nodes import Type
from keras_ttrnn.maths.graph.schedule import Port, multiplications
from keras_ttrnn.models.carrying import Batch, InputSpec, arranged, lone_or_all
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.lanes.passes import LaneModel
from keras_ttrnn.targets.c.program import CProgram

Array = NDArray[Any]

MAX_STACK_BYTES = 4 << 20
_MAX_VALUES = 2**31 - 1  # In a sequence, which C counts in `int`.
_SAFE_STACK_BYTES = 1 << 16  # Any thread has this much to spare.
_PRODUCTS_A_THREAD = 2_000_000  # Fewer take less time than starting one.
_MANY_STATEMENTS = 3000  # The compiler takes some seconds for so many.

_STARTING = threading.Lock()

_BATCH = """
#include <stddef.h>

/* `sizes` are those of one example in each array: the inputs, and then the outputs. */
void run_batch(void *const *arrays, const size_t *sizes, const int *steps, size_t i, size_t stop)
{{
    for (; i < stop; ++i) {{
        {prefix}_run({arguments});
    }}
}}
"""


class CRunner:
    """A model as a function from a NumPy batch to a NumPy batch. Threads may share it.

    Several inputs are a dict by name, or a list. Several outputs are a dict.

    Args:
        is_for_speed: Whether to cache builds, and to run large batches as a `LaneModel`. If not,
            every result comes from the program itself.
    """

    def __init__(self, program: CProgram, is_for_speed: bool = False) -> None:
        graph, self._integers, self._stack = program.graph, program.integers, program.stack_bytes
        if self._stack > MAX_STACK_BYTES:
            raise ValueError(
                f"The model needs {self._stack:,} bytes of stack, over the limit of "
                f"{MAX_STACK_BYTES:,} for running it here."
            )
        api = program.api
        arguments = [
            f"({x.type} *)arrays[{index}] + i * sizes[{index}]"
            for index, x in enumerate([*api.inputs, *api.outputs])
        ]
        lengths = (f"steps[{index}]" for index in range(len(api.lengths)))
        arguments.insert(len(api.inputs), ", ".join(lengths))
        source = program.source + _BATCH.format(prefix=api.prefix, arguments=", ".join(arguments))
        if (statements := source.count(";")) > _MANY_STATEMENTS:
            reporting.notes([f"compiling: {statements:,} statements of C"])
        library = compiler.load(source, {f"{api.stem}.h": program.header}, is_for_speed)
        self.program, self._graph, self._run = program, graph, library.run_batch
        pointer, size = ctypes.c_void_p, ctypes.c_size_t
        self._run.argtypes = pointer, pointer, pointer, size, size
        self._run.restype = None
        self._least_steps = {clock: graph.least_steps(clock) for clock in graph.clocks}
        self._id_limits = {port.node: graph.id_limit(port.node) for port in graph.inputs}
        self._products = multiplications(graph.nodes)
        self._cores = usable_cores()
        has_lanes = is_for_speed and not self._integers and LaneModel.can_run(graph)
        self._lanes = LaneModel(graph, self._cores) if has_lanes else None

    def __call__(self, x: Any) -> Any:
        outputs = self.on_batch(arranged(x, [port.name for port in self._graph.inputs]))
        return lone_or_all(
            {port.name: y for port, y in zip(self._graph.outputs, outputs, strict=True)}
        )

    def on_batch(self, batch: Batch) -> list[Array]:
        inputs = list(map(self._checked, self._graph.inputs, batch))
        lengths = self._lengths(inputs)
        outputs = self._in_lanes(inputs[0]) or self._outputs(inputs, lengths)
        return list(map(Port.shaped, self._graph.outputs, outputs))

    def _in_lanes(self, x: Array) -> list[Array] | None:
        if self._lanes and len(x) >= self._lanes.least_batch:
            try:
                return [self._lanes(x.reshape(len(x), -1, self._graph.input.size))]
            except compiler.CompilerError:  # That C needs threads and vectors, which some lack.
                self._lanes = None
        return None

    def _outputs(self, inputs: list[Array], lengths: dict[Clock, int]) -> list[Array]:
        count, integers = len(inputs[0]), self._integers
        outputs, kind = [], np.int16 if integers else np.float32
        for _, node, _ in self._graph.outputs:
            rows = [node.clock.steps(lengths.get(node.clock.of_input, 0))] if node.clock else []
            outputs.append(np.empty((count, *rows, node.size), kind))
        arrays, steps = [*inputs, *outputs], [*lengths.values()] or [1]
        run = functools.partial(
            self._run,
            (ctypes.c_void_p * len(arrays))(*(each.ctypes.data for each in arrays)),
            (ctypes.c_size_t * len(arrays))(*(math.prod(each.shape[1:]) for each in arrays)),
            (ctypes.c_int * len(steps))(*steps),
        )
        products = count * max(steps) * self._products
        threads = min(count, self._cores, 1 + products // _PRODUCTS_A_THREAD)
        shares = [(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
        _in_threads([functools.partial(run, *share) for share in shares], self._stack)
        return list(map(Form.values, integers.outputs, outputs)) if integers else outputs

    def _lengths(self, inputs: list[Array]) -> dict[Clock, int]:
        pairs = list(zip(self._graph.inputs, inputs, strict=True))
        lengths = {(port.node.clock, x.shape[1]) for port, x in pairs if port.node.clock}
        if len({len(x) for x in inputs}) > 1 or len(lengths) > len(self._graph.clocks):
            raise ValueError(
                "The inputs must have as many examples as each other, and sequences that the model "
                f"combines as many steps. Received: { ({port.name: x.shape for port, x in pairs}) }"
            )
        for clock, steps in lengths:
            if steps < (least := self._least_steps[clock]):
                raise ValueError(f"The model needs at least {least} steps. Received: {steps}")
        return {clock: dict(lengths)[clock] for clock in self._graph.clocks}

    def _checked(self, port: Port, values: ArrayLike) -> Array:
        x, graph, shape = np.asarray(values), self._graph, (None, *port.shape)
        if graph.takes_any_length(port.node.clock):
            shape = None, None, *shape[2:]
        fits = InputSpec(shape, "float32").fits_example(x.shape[1:])
        if not fits or x.dtype.kind not in "biuf" or not 0 < math.prod(x.shape[1:]) <= _MAX_VALUES:
            name = f"Input {port.name!r}" if graph.inputs[1:] else "The input"
            raise ValueError(
                f"{name} must be numbers of shape {shape}, with at least one step. "
                f"Received: {x.dtype} of shape {x.shape}"
            )
        if port.node.type is not Type.ID:
            x = np.ascontiguousarray(x, np.float32)
            if not self._integers:
                return x
            form = self._integers.inputs[graph.inputs.index(port)]
            return form.integers(x.reshape(-1, port.node.size)).reshape(x.shape)
        limit = self._id_limits[port.node]
        if not ((x >= 0) & (x < limit)).all():
            raise ValueError(
                f"Ids must be from 0 to {limit - 1}. Received: from {x.min()} to {x.max()}"
            )
        return np.ascontiguousarray(x, np.int32)


def _in_threads(calls: list[Callable[[], None]], stack_bytes: int) -> None:
    """ctypes releases the GIL. A thread's stack may be far smaller than `ulimit` says."""
    own = calls[: stack_bytes <= _SAFE_STACK_BYTES]
    threads = [threading.Thread(target=call) for call in calls[len(own) :]]
    if threads:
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
