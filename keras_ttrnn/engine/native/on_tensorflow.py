"""The bridge to TensorFlow: one small operation, compiled once, that runs any pass."""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf
from tensorflow.python.ops import control_flow_util

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.backend.ops import known
from keras_ttrnn.c import compiler
from keras_ttrnn.c.lanes.passes import Shape, fixed_c
from keras_ttrnn.engine.compiled import differentiation as d
from keras_ttrnn.engine.compiled.tiling import has_accelerator, workers
from keras_ttrnn.engine.native.job import Job
from keras_ttrnn.engine.native.keras_steps import callers, is_in_keras_step
from keras_ttrnn.engine.native.setting import Obstacle

# The functions that Keras 3 and Keras 2 trace. Any other may be kept, and exported later.
_KERAS_GRAPHS = {"one_step_on_data", "one_step_on_data_distributed", "multi_step_on_iterator"}
_KERAS_GRAPHS |= {"train_function", "test_function", "predict_function"}
_UNSAVEABLE = (
    "This function was traced under keras_ttrnn.set_engine('native'), so it runs in this process "
    "alone. Make a new `tf.function` to save."
)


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


def check(sources: list[Tensor]) -> None:
    if has_accelerator():
        raise Obstacle("TensorFlow has a GPU or another accelerator")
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


def call(address: int, arrays: Sequence[Tensor], results: Sequence[Shape]) -> list[Tensor]:
    for graph in _graphs():
        graph.mark_as_unsaveable(_UNSAVEABLE)
    shapes = [tf.cast(shape, tf.int64) for shape in results]
    made = d.opaque(prepare(), list(arrays), shapes, tf.constant([address, workers()], tf.int64))
    for tensor, shape in zip(made, results, strict=True):
        tensor.set_shape(list(map(known, shape)))
    return list(made)


def differentiable(job: Job, fixed: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    records, to_inputs = d.is_taped(sources), d.is_taped(sources[0])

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
