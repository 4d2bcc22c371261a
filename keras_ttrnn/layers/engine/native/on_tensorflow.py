"""The bridge to TensorFlow.

On a CPU it is one small operation, compiled once, that runs any pass. TensorFlow gives such an
operation no stream on a GPU. There the bridge is Python, which waits for the card on both sides.
"""

import ctypes
import functools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf
from tensorflow.python.ops import control_flow_util

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.engine import Obstacle
from keras_ttrnn.layers.engine.native.bridge import Device, Job
from keras_ttrnn.layers.engine.native.keras_steps import callers, is_in_keras_step
from keras_ttrnn.layers.engine.xla import differentiation as d
from keras_ttrnn.layers.engine.xla.tiling import has_xla, workers
from keras_ttrnn.maths.graph.passes import Buffer, Launch, Pass, Shape, run_directly
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.syntax import fixed_c
from keras_ttrnn.targets.cuda import driver as cards

DEFAULT_KINDS = ("cpu",)  # The bridge to a GPU has not run on one.

# The functions that Keras 3 and Keras 2 trace. Any other may be kept, and exported later.
_KERAS_GRAPHS = {"one_step_on_data", "one_step_on_data_distributed", "multi_step_on_iterator"}
_KERAS_GRAPHS |= {"train_function", "test_function", "predict_function"}
_CARD = "/device:GPU:0"
_OPEN_CAPSULE = ctypes.PYFUNCTYPE(
    ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p
)(("PyCapsule_GetPointer", ctypes.pythonapi))
_UNSAVEABLE = (
    "This function was traced under keras_ttrnn.set_engine('native'), so it runs in this process "
    "alone. Make a new `tf.function` to save."
)


def device_of(tensor: Tensor) -> Device:
    """TensorFlow places operations after tracing, and on an accelerator wherever it has one."""
    return _first_device()[0]


def name_of(device: Device) -> str:
    return _first_device()[1]


@functools.cache
def _first_device() -> tuple[Device, str]:
    accelerators = [x for x in tf.config.get_visible_devices() if x.device_type != "CPU"]
    if not accelerators:
        return Device("cpu"), "CPU"
    kind, number = accelerators[0].name.split(":")[-2:]
    name = tf.config.experimental.get_device_details(accelerators[0]).get("device_name", kind)
    is_cuda = kind == "GPU" and tf.test.is_built_with_cuda()
    return Device("cuda" if is_cuda else kind.lower(), int(number)), name


def stays_here() -> bool:
    if tf.executing_eagerly():
        return not tf.inside_function()
    names = {graph.name for graph in _graphs() if not graph.is_control_flow_graph}
    is_keras = bool(names) and names <= _KERAS_GRAPHS and is_in_keras_step()
    return is_keras or names == {"ttrnn_local"}


def local_function(function: Callable[..., Any], signature: Any) -> Any:
    """Return a `tf.function` that may hold the native engine, since it will never be exported."""

    def ttrnn_local(*arguments: Any) -> Any:
        return function(*arguments)

    return tf.function(ttrnn_local, signature, autograph=False)


def is_for_export() -> bool:
    """Savers and converters all ask for a concrete function."""
    return tf.inside_function() and any(
        "concrete_function" in name and name.startswith(("get_", "_get_")) for _, name in callers()
    )


def allows_cudnn(sources: list[Tensor]) -> bool:
    """A GPU from a plug-in may lack it, which would show only when the graph runs."""
    return has_xla() and not (is_for_export() or _is_for_xla() or d.in_forward_mode(sources))


def allows_tf32() -> bool:
    return bool(tf.config.experimental.tensor_float_32_execution_enabled())


def check(sources: list[Tensor]) -> None:
    if device_of(sources[0]).kind != "cpu" and tf.distribute.has_strategy():
        raise Obstacle("the model is distributed over GPUs")
    if len({each.name.partition("/device")[0] for each in tf.config.list_logical_devices()}) > 1:
        raise Obstacle("TensorFlow has devices in other processes")
    if _is_for_xla():
        raise Obstacle("the function is compiled by XLA")
    if d.in_forward_mode(sources):
        raise Obstacle("it has no forward mode")


@functools.cache
def prepare() -> Any:
    framework = next(Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework*"), "")
    headers = {
        "array.h": fixed_c("array.h"),
        "blocks.h": fixed_c("blocks.h", __package__),
        "framework.h": f"#define FRAMEWORK {json.dumps(str(framework), ensure_ascii=False)}\n",
    }
    source = fixed_c("tensorflow_op.c", __package__)
    flags = "-pthread", "-ldl"
    try:
        return compiler.load(source, headers, True, flags, tf.load_op_library).keras_ttrnn_pass
    except (tf.errors.OpError, AttributeError) as error:
        raise OSError(f"TensorFlow could not load the compiled operation: {error}") from error


def contiguous(tensor: Tensor) -> Tensor:
    """Every tensor is. In Keras 2, a stateful layer's states come as variables."""
    return tf.convert_to_tensor(tensor)


def call(
    device: Device, code: Pass, arrays: Sequence[Tensor], shapes: Sequence[Shape]
) -> list[Tensor]:
    for graph in _graphs():
        graph.mark_as_unsaveable(_UNSAVEABLE)
    if code.address:
        shapes = [*shapes, code.memory(*ops.shape(arrays[0])[:2])]
        sizes = [tf.cast(shape, tf.int64) for shape in shapes]
        threads = tf.constant([code.address, workers()], tf.int64)
        made = d.opaque(prepare(), list(arrays), sizes, threads)
    else:
        run = functools.partial(_on_the_card, device, code, len(arrays))
        sizes, kinds = (
            [tf.cast(shape, tf.int32) for shape in shapes],
            [tf.float32] * (len(shapes) + 1),
        )
        made = d.opaque(lambda given: tf.py_function(run, given, kinds), [*arrays, *sizes])
        shapes = [*shapes, (None,)]
    for tensor, shape in zip(made, shapes, strict=True):
        tensor.set_shape(list(map(known, shape)))
    return list(made)


def _on_the_card(device: Device, code: Pass, count: int, *given: Tensor) -> list[Tensor]:
    """`given` is `count` arrays, and then the shapes of the results."""
    card = cards.card(device.number)

    def run(launch: Launch) -> None:
        card.synchronize()
        code.run(launch)
        card.synchronize()

    with tf.device(_CARD):
        return run_directly(
            code._replace(run=run),
            [tf.identity(array) for array in given[:count]],
            [shape.numpy().tolist() for shape in given[count:]],
            empty=lambda shape: tf.raw_ops.Empty(shape=shape, dtype=tf.float32),
            locate=_located,
        )


def _located(tensor: Tensor) -> Buffer:
    """A DLPack capsule starts with the tensor's address, which holds while the tensor lives."""
    if not tensor.backing_device.endswith(_CARD):
        raise ValueError(f"A tensor is on {tensor.backing_device}, and the kernels on {_CARD}.")
    capsule = tf.experimental.dlpack.to_dlpack(tensor)
    return Buffer(_OPEN_CAPSULE(capsule, b"dltensor")[0] or 0, math.prod(tensor.shape))


def differentiable(job: Job, fixed: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    records, to_inputs = d.is_taped(sources), d.is_taped(sources[0])
    to_inputs |= job.device.kind != "cpu" and not tf.executing_eagerly()  # Python is never pruned.

    def plain(sources: list[Tensor]) -> list[Tensor]:
        return job.plain(d.local(fixed), *sources)

    def forward(sources: list[Tensor]) -> tuple[list[Tensor], Callable[..., Any]]:
        results, kept = job.forward(fixed, sources, records)

        def backward(d_results: list[Tensor]) -> list[Tensor]:
            # An eager call's gradient may be traced into any graph.
            if _is_for_xla() or is_for_export() or not job.has_backward():
                return list(d.pull_back(plain, (sources,), d_results)[0])
            record = kept if records else job.forward(fixed, sources, True)[1]
            d_inputs, *others = job.backward(fixed, sources, record, d_results, to_inputs)
            if d_inputs is None and not tf.executing_eagerly():
                # No tape follows the inputs yet. Unless one comes to, this is pruned.
                d_inputs = job.backward(fixed, sources, record, d_results, True)[0]
            return [tf.zeros_like(sources[0]) if d_inputs is None else d_inputs, *others]

        return results, backward

    return list(d.with_backward(forward, plain, sources))


def _is_for_xla() -> bool:
    graph = tf.compat.v1.get_default_graph()
    return not tf.executing_eagerly() and control_flow_util.GraphOrParentsInXlaContext(graph)


def _graphs() -> Iterator[Any]:
    """Yield the functions that are being traced, the innermost first."""
    graph = tf.compat.v1.get_default_graph()
    while not tf.executing_eagerly() and graph.building_function:
        yield graph
        graph = graph.outer_graph
