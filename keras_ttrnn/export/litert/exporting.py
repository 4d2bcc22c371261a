"""Convert a model to a LiteRT file, and check the file in the LiteRT interpreter."""

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn import files
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.litert.naming import is_ours, with_names
from keras_ttrnn.export.litert.sample import input_specs, own_batches, random_batches, refuse_text
from keras_ttrnn.export.litert.streaming import (
    MIXES_STEPS,
    one_step,
    refuse_looking_back,
    stream,
    zero_states,
)
from keras_ttrnn.export.litert.tracing import named, trace
from keras_ttrnn.export.precision import Float32Copier, has_half_precision
from keras_ttrnn.export.report import ExportReport, checked_against, checked_target
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import input_structure, tensorflow
from keras_ttrnn.layers.backend.internals import has_inferred_input
from keras_ttrnn.models.loading import opened

QUANTIZATIONS = ("float16", "int8")


def export_litert(
    model: Any,
    path: str | os.PathLike[str],
    batch_size: int = 1,
    quantize: str | None = None,
    streaming: bool = False,
    *,
    steps: int | None = None,
    data: Any = None,
) -> ExportReport:
    """Write `model` as a LiteRT file of built-in operators, in which cores stay cores.

    The file computes in float32, whatever the dtype policy. A model that reads strings is refused:
    export it from the ids on.

    The signature "serving_default" has "input" and "output", or "input_0", "input_1" and so on; a
    dict is numbered by its sorted keys. If several inputs have names, as a dict's keys or layers'
    names, a second signature "with_names" uses them, and `get_signature_runner` then wants a key.
    Otherwise named outputs stand beside the numbered ones, unless the file streams.

    Args:
        model: A Keras model, with or without TT layers.
        path: Where the `.tflite` file goes.
        batch_size: The batch size that the file takes.
        quantize: None, or the type of the stored weights: "float16" or "int8". LiteRT leaves a
            core of under 1,024 numbers out of int8, and the report's `notes` count those.
        streaming: Write a model of one step. Its states are the inputs and outputs "state_0",
            "state_1" and so on, in the order of the layers, with h before c. Start them at zero.
        steps: The length of a sequence, if the model leaves it open. By default it stays open.
            It can also change the length that a Sequential model with no `Input` first saw.
        data: Example inputs, to measure the error on. A dict is matched by name. Default:
            random ones. A subclassed model needs them, and its file takes their shape. A model
            with one input also takes all that `export_c` does.
    """
    tensorflow("`export_litert`")
    batch_size = arguments.integer("batch_size", batch_size)
    steps = None if steps is None else arguments.integer("steps", steps)
    if quantize is not None and quantize not in QUANTIZATIONS:
        raise ValueError(
            f"`quantize` must be None or one of {QUANTIZATIONS}, which apply to weights alone. "
            f"Received: quantize={quantize!r}"
        )
    target = checked_target(path, ".tflite", model)
    files.refuse_replacing(target, is_ours)
    model = opened(model)
    files.prepare_folder(target.parent)
    refuse_text(model, data)
    # Keras 2 changes a model's inferred input whenever it is called on another shape.
    if has_half_precision(model) or (model.built and has_inferred_input(model)):
        model = Float32Copier().copy(model)
    examples, inputs = None, input_structure(model)
    if inputs is not None and len(tf.nest.flatten(inputs)) == 1 and _needs_reading(data):
        examples = ExportData.of(data, model)
        data = max(examples.sample, key=len)
    specs = input_specs(model, data, batch_size, steps)
    own = [] if data is None else own_batches(model, specs, data)
    # Nothing says which inputs a subclassed model takes, but for the user's own.
    probes = [] if inputs is None else random_batches(model, specs)
    reference = Reference(model, probes, own, examples, batch_size)
    outputs = reference.answer(reference.inputs)
    function = _trace_stream(model, specs) if streaming else trace(model, specs, streaming=False)

    def through(step: Callable[..., Any]) -> Callable[[Any], list[Any]]:
        def run(x: Any) -> list[Any]:
            inputs, like = named("input", x), named("output", outputs)
            y = stream(step, zero_states(function), inputs, like) if streaming else step(**inputs)
            return [np.array(y[name]) for name in like]

        return run

    if streaming:
        _refuse_mixed_steps(reference, through(_eagerly(function)))
    content = with_names(_convert(function, quantize), model, specs, outputs, streaming)
    run = through(_from_reset(interpreter(content)))
    error, notes, score = reference.judge_quantised(run) if quantize else reference.judge(run)
    with files.replacing(target) as draft:
        draft.write_bytes(content)
    notes += _notes(content) if quantize == "int8" else ()
    against = checked_against(model, data)
    return ExportReport(target, len(content), error, notes, score, checked_against=against)


def interpreter(content: bytes) -> Any:
    """Return the LiteRT interpreter for a file's content, on one thread."""
    from ai_edge_litert.interpreter import Interpreter  # A large library that few runs need.

    return Interpreter(model_content=content, num_threads=1)


def _needs_reading(data: Any) -> bool:
    """Whether it is a path, a DataFrame, or inputs with their targets."""
    is_pair = isinstance(data, tuple) and len(data) == 2
    return is_pair or isinstance(data, str | os.PathLike) or hasattr(data, "columns")


def _trace_stream(model: Any, specs: Any) -> Any:
    refuse_looking_back(model)
    return trace(model, tf.nest.map_structure(one_step, specs), streaming=True)


def _eagerly(function: Any) -> Callable[..., Any]:
    return lambda **values: function(**{name: tf.constant(x) for name, x in values.items()})


def _from_reset(loaded: Any) -> Callable[..., Any]:
    """Keras 2's own LSTM becomes an operator that keeps its state from one call to the next."""
    runner = loaded.get_signature_runner("serving_default")

    def call(**values: Any) -> Any:
        outputs = runner(**values)
        loaded.reset_all_variables()
        return outputs

    return call


def _refuse_mixed_steps(reference: Reference, run: Callable[[Any], Any]) -> None:
    """Make sure that a run of single steps is the model."""
    try:
        reference.check(run)
    except ValueError:
        raise ValueError(MIXES_STEPS) from None


def _convert(function: Any, quantize: str | None) -> bytes:
    owner = tf.Module()
    owner.weights = list(function.variables)
    converter = tf.lite.TFLiteConverter.from_concrete_functions([function], owner)
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
    if quantize is not None:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if quantize == "float16":
        converter.target_spec.supported_types = [tf.float16]
    try:
        return bytes(converter.convert())
    except Exception as error:  # TensorFlow does not export the converter's error class.
        operators = sorted(set(re.findall(r"'tf\.(\w+)' op", str(error))))
        cause = f"It failed on {', '.join(operators)}." if operators else str(error)[:300]
        raise ValueError(
            f"LiteRT's built-in operators cannot express this model. {cause}"
        ) from error


def _notes(content: bytes) -> tuple[str, ...]:
    """Say how much the converter left out of int8. It has no setting for that."""
    from ai_edge_litert import schema_py_generated as schema

    file, counts = schema.ModelT.InitFromPackedBuf(content), {}
    for tensor in (tensor for graph in file.subgraphs for tensor in graph.tensors or ()):
        data = file.buffers[tensor.buffer].data
        is_matrix = data is not None and tensor.shape is not None and np.sum(tensor.shape > 1) > 1
        if is_matrix and tensor.type == schema.TensorType.FLOAT32 and np.any(data):
            counts[tensor.buffer] = int(np.prod(tensor.shape))
    if not counts:
        return ()
    return (
        f"{len(counts)} kernel(s) or core(s), with {sum(counts.values()):,} weights, stay in "
        "float32: LiteRT quantizes none of under 1,024 numbers. The C export stores all in 8 bits.",
    )
