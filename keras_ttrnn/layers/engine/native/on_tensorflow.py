"""The bridge to TensorFlow.

On a CPU it is one small operation, compiled once, that runs any pass. TensorFlow gives such an
operation no stream on a GPU. There the bridge is Python, which synchronizes before and after.
"""

import ctypes
import functools
import json
import math
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import tensorflow as tf
from tensorflow.python.eager.def_function import Function
from tensorflow.python.ops import control_flow_util

from keras_ttrnn.layers.backend.compat import Tensor, Tensors
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.engine import differentiation as d
from keras_ttrnn.layers.engine.native.bridge import Job, TensorDevice, call_stack, is_in_keras_step
from keras_ttrnn.layers.engine.xla import has_xla, workers
from keras_ttrnn.maths.graph.passes import Buffer, Launch, Pass, Shape, run_directly
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.syntax import fixed_c
from keras_ttrnn.targets.cuda import driver

DEFAULT_KINDS = ("cpu",)  # The bridge to a GPU has not run on one.

# The step functions of Keras 3 and Keras 2. A user's function that they call keeps its own trace,
# which may be exported later.
_KERAS_GRAPHS = {"one_step_on_data", "one_step_on_data_distributed", "multi_step_on_iterator"}
_KERAS_GRAPHS |= {"train_function", "test_function", "predict_function"}
# Savers and converters all get their graphs from one of these.
_EXPORT_TRACERS = {
    Function.get_concrete_function.__code__,
    Function._get_concrete_function_garbage_collected.__code__,
}
_GPU = "/device:GPU:0"
_OPEN_CAPSULE = ctypes.PYFUNCTYPE(
    ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p
)(("PyCapsule_GetPointer", ctypes.pythonapi))
_UNSAVEABLE = (
    "This function was traced under keras_ttrnn.set_engine('native'), so it runs in this process "
    "alone. Make a new `tf.function` to save."
)
_local_graphs: weakref.WeakSet[tf.Graph] = weakref.WeakSet()  # Those of `local_function`.


def device_of(tensor: Tensor) -> TensorDevice:
    """TensorFlow places operations after tracing, and on an accelerator wherever it has one."""
    return _first_device()[0]


def name_of(device: TensorDevice) -> str:
    return _first_device()[1]


@functools.cache
def _first_device() -> tuple[TensorDevice, str]:
    accelerators = [x for x in tf.config.get_visible_devices() if x.device_type != "CPU"]
    if not accelerators:
        return TensorDevice("cpu"), "CPU"
    kind, number = accelerators[0].name.split(":")[-2:]
    name = tf.config.experimental.get_device_details(accelerators[0]).get("device_name", kind)
    is_cuda = kind == "GPU" and tf.test.is_built_with_cuda()
    return TensorDevice("cuda" if is_cuda else kind.lower(), int(number)), name


def is_never_saved() -> bool:
    if tf.executing_eagerly():
        return not tf.inside_function()
    graphs = [graph for graph in _graphs() if not graph.is_control_flow_graph]
    is_keras = all(graph.name in _KERAS_GRAPHS for graph in graphs) and is_in_keras_step()
    return bool(graphs) and (is_keras or all(graph in _local_graphs for graph in graphs))


def local_function(function: Callable[..., object], signature: object) -> Callable[..., Any]:
    """Return a `tf.function` that may call generated code. The caller must never save it."""

    def local(*arguments: object) -> object:
        _local_graphs.add(tf.compat.v1.get_default_graph())
        return function(*arguments)

    return cast(Callable[..., Any], tf.function(local, signature, autograph=False))


def is_for_export() -> bool:
    return tf.inside_function() and any(frame.f_code in _EXPORT_TRACERS for frame in call_stack())


def allows_cudnn(sources: Tensors) -> bool:
    """A GPU from a plug-in may lack it, which would show only when the graph runs."""
    return has_xla() and not (is_for_export() or _is_for_xla() or d.in_forward_mode(sources))


def obstacle(sources: Tensors) -> str | None:
    if device_of(sources[0]).kind != "cpu" and tf.distribute.has_strategy():
        return "the model is distributed over GPUs"
    if len({each.name.partition("/device")[0] for each in tf.config.list_logical_devices()}) > 1:
        return "TensorFlow has devices in other processes"
    if _is_for_xla():
        return "the function is compiled by XLA"
    return "it has no forward mode" if d.in_forward_mode(sources) else None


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


def call(on: TensorDevice, code: Pass, arrays: Tensors, shapes: list[Shape]) -> Tensors:
    for graph in _graphs():
        graph.mark_as_unsaveable(_UNSAVEABLE)
    if code.address:
        shapes = [*shapes, code.memory(*ops.shape(arrays[0])[:2])]
        sizes = [tf.cast(shape, tf.int64) for shape in shapes]
        threads = tf.constant([code.address, workers()], tf.int64)
        made = d.opaque(prepare(), arrays, sizes, threads)
    else:
        run = functools.partial(_run_on_gpu, on, code, len(arrays))
        sizes = [tf.cast(shape, tf.int32) for shape in shapes]
        kinds = [tf.float32] * (len(shapes) + 1)
        made = d.opaque(lambda given: tf.py_function(run, given, kinds), [*arrays, *sizes])
        shapes = [*shapes, (None,)]
    for tensor, shape in zip(made, shapes, strict=True):
        tensor.set_shape(list(map(known, shape)))
    return list(made)


def _run_on_gpu(device: TensorDevice, code: Pass, count: int, *given: Tensor) -> Tensors:
    """`given` is `count` arrays, and then the shapes of the results."""
    gpu = driver.find_gpu(device.number)

    def run(launch: Launch) -> None:
        gpu.synchronize()
        code.run(launch)
        gpu.synchronize()

    with tf.device(_GPU):
        return run_directly(
            code._replace(run=run),
            [tf.identity(array) for array in given[:count]],
            [shape.numpy().tolist() for shape in given[count:]],
            empty=lambda shape: tf.raw_ops.Empty(shape=shape, dtype=tf.float32),
            locate=_located,
        )


def _located(tensor: Tensor) -> Buffer:
    """A DLPack capsule starts with the tensor's address, which holds while the tensor lives."""
    if not tensor.backing_device.endswith(_GPU):
        raise ValueError(f"A tensor is on {tensor.backing_device}, and the kernels on {_GPU}.")
    capsule = tf.experimental.dlpack.to_dlpack(tensor)
    return Buffer(_OPEN_CAPSULE(capsule, b"dltensor")[0] or 0, math.prod(tensor.shape))


def differentiable(job: Job, fixed: Tensors, sources: Tensors) -> Tensors:
    records, to_inputs = d.is_taped(sources), d.is_taped(sources[0])
    # TensorFlow would not prune a second, unused backward pass that runs in Python.
    to_inputs |= job.device.kind != "cpu" and not tf.executing_eagerly()

    def plain(sources: Tensors) -> Tensors:
        return job.plain(d.local(fixed), *sources)

    def forward(sources: Tensors) -> tuple[Tensors, Callable[[Tensors], Tensors]]:
        results, kept = job.forward(fixed, sources, records)

        def backward(d_results: Tensors) -> Tensors:
            # An eager call's gradient may be traced into any graph.
            if _is_for_xla() or is_for_export() or not job.has_backward():
                return list(d.pull_back(plain, (sources,), d_results)[0])
            record = kept if records else job.forward(fixed, sources, True)[1]
            d_inputs, *others = job.backward(fixed, sources, record, d_results, to_inputs)
            if d_inputs is None and not tf.executing_eagerly():
                # No tape watches the inputs yet. If none ever does, TensorFlow prunes this.
                d_inputs = job.backward(fixed, sources, record, d_results, True)[0]
            return [tf.zeros_like(sources[0]) if d_inputs is None else d_inputs, *others]

        return results, backward

    return list(d.with_backward(forward, plain, sources))


def _is_for_xla() -> bool:
    graph = tf.compat.v1.get_default_graph()
    return not tf.executing_eagerly() and control_flow_util.GraphOrParentsInXlaContext(graph)


def _graphs() -> Iterator[tf.Graph]:
    """Yield the functions that are being traced, the innermost first."""
    graph = tf.compat.v1.get_default_graph()
    while not tf.executing_eagerly() and graph.building_function:
        yield graph
        graph = graph.outer_graph
