"""Convert a model to a LiteRT file, and check the file in the LiteRT interpreter."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

from keras_ttrnn import files
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import read_data
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.litert.naming import is_ours, with_names
from keras_ttrnn.export.litert.tracing import MIXES_STEPS, ConcreteFunction, named, stream, trace
from keras_ttrnn.export.report import ExportReport, checked_target
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, keras, tensorflow
from keras_ttrnn.layers.backend.internals import has_inferred_input
from keras_ttrnn.models.carrying import (
    Batch,
    ModelInputs,
    declared_inputs,
    kept_states,
)
from keras_ttrnn.models.copying import Float32Copier, has_half_precision
from keras_ttrnn.models.loading import opened

QUANTIZATIONS = ("float16", "int8")


def export_litert(
    model: keras.Model | str | os.PathLike[str],
    path: str | os.PathLike[str],
    batch_size: int = 1,
    quantize: str | None = None,
    streaming: bool = False,
    *,
    steps: int | None = None,
    data: object = None,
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
            random ones. A subclassed model needs them, and its file takes their shape. Any other
            model takes all that `export_c` does.
    """
    tensorflow("`export_litert`")
    batch_size = arguments.integer("batch_size", batch_size)
    steps = None if steps is None else arguments.integer("steps", steps)
    if quantize is not None and quantize not in QUANTIZATIONS:
        raise ValueError(
            f"`quantize` must be None or one of {QUANTIZATIONS}, which apply to weights alone. "
            f"Received: quantize={quantize!r}"
        )
    target = checked_target(path, ".tflite", model, is_ours)
    model = opened(model)
    files.prepare_folder(target.parent)
    # Keras 2 changes a model's inferred input whenever it is called on another shape.
    if has_half_precision(model) or (model.built and has_inferred_input(model)):
        model = Float32Copier().copy(model)
    inputs, examples = _inputs_and_examples(model, data, batch_size, steps)
    reference = Reference(model, inputs, examples)
    outputs = reference.answer(reference.batch)
    traced, like = trace(model, inputs, streaming), named("output", outputs)

    def through(run: Callable[..., dict[str, Tensor]], batch: Batch) -> list[Values]:
        typed = (x.astype(spec.dtype) for x, spec in zip(batch, inputs.specs.values(), strict=True))
        feeds = named("input", inputs.nested(typed))
        y = stream(run, traced, feeds, like) if streaming else run(**feeds)
        return [np.array(y[name]) for name in like]

    def eagerly(**feeds: Tensor) -> dict[str, Tensor]:
        return dict(traced(**{name: tf.constant(x) for name, x in feeds.items()}))

    if streaming:  # Only a check can show that a run of single steps is the model.
        try:
            reference.check(functools.partial(through, eagerly))
        except ValueError:
            raise ValueError(MIXES_STEPS) from None
    content = with_names(_convert(traced, quantize), model, inputs.nest, outputs, streaming)
    run = functools.partial(through, interpreter(content).get_signature_runner("serving_default"))
    verdict = reference.judge_quantised(run) if quantize else reference.judge(run)
    notes = verdict.notes + (_int8_notes(content) if quantize == "int8" else ())
    return reference.save(target, content, verdict._replace(notes=notes))


def interpreter(content: bytes) -> Interpreter:
    """Return the LiteRT interpreter for a file's content, on one thread."""
    return Interpreter(model_content=content, num_threads=1)


def _inputs_and_examples(
    model: keras.Model, data: object, batch_size: int, steps: int | None
) -> tuple[ModelInputs, ExportData | None]:
    """Return the inputs that the file is to have, and the user's examples for them."""
    inputs = declared_inputs(model)
    is_inferred = inputs is not None and has_inferred_input(model)
    if inputs:
        _check_sizes(model, inputs, batch_size, steps)
    elif data is None:
        raise ValueError(
            "The model does not declare its inputs. Start it with `keras.Input`, or pass example "
            "inputs as `data`."
        )
    else:  # For a subclassed model, a tuple is several inputs and holds no labels.
        inputs, (group, *_) = read_data((data,) if isinstance(data, tuple) else data, None)
        data = ExportData(group.inputs)
    _refuse_text(model, inputs)
    examples = ExportData.of(data, model, inputs.with_size(1, None) if is_inferred else inputs)
    if is_inferred:  # The first data that the model saw set its length and type. Neither binds it.
        ((name, spec),) = inputs.specs.items()
        spec = replace(spec, dtype="float32") if spec.dtype == "float64" else spec
        inputs = replace(inputs, specs={name: spec})
        if examples and any(spec.shape[1:2]):
            steps = steps or examples.largest_batch[0].shape[1]
    inputs = (inputs.with_size(1, steps) if steps else inputs).with_size(0, batch_size)
    if examples:  # Those from a table or recordings may have another length.
        read_data(dict(zip(inputs.specs, examples.largest_batch, strict=True)), inputs)
        if any(np.isinf(x).any() for x in examples.largest_batch):
            raise ValueError("`data` holds infinity.")
    return inputs, examples


def _check_sizes(
    model: keras.Model, inputs: ModelInputs, batch_size: int, steps: int | None
) -> None:
    for shape in (spec.shape for spec in inputs.specs.values()) if steps else ():
        if len(shape) < 2 or not (has_inferred_input(model) or shape[1] in (None, steps)):
            raise ValueError(f"steps={steps} does not fit the model's input, {shape}")
    # `fit` fixes a Sequential model's batch size, and its file cannot tell that from a choice.
    is_binding = not isinstance(model, keras.Sequential) or kept_states(model)
    if is_binding and inputs.batch_size not in (None, batch_size):
        raise ValueError(
            f"The model's batch size is {inputs.batch_size}. Received: batch_size={batch_size}"
        )


def _refuse_text(model: keras.Model, inputs: ModelInputs) -> None:
    """LiteRT has no built-in operators that split or look up strings."""
    takes_strings = any(spec.dtype == "string" for spec in inputs.specs.values())
    kinds = keras.layers.TextVectorization | keras.layers.StringLookup
    kinds = kinds | keras.layers.Hashing if takes_strings else kinds  # It also takes numbers.
    readers = [layer for layer in all_layers(model) if isinstance(layer, kinds)]
    if readers or takes_strings:
        layer = next(iter(readers), model)
        raise ValueError(
            f"Layer {layer.name!r} ({type(layer).__name__}) works on strings, which LiteRT's "
            "built-in operators cannot. Export the model from the ids on: make a model of the "
            "layers after it, and turn text into ids in your program."
        )


def _convert(function: ConcreteFunction, quantize: str | None) -> bytes:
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


def _int8_notes(content: bytes) -> tuple[str, ...]:
    """Say how much the converter left out of int8. It has no setting for that."""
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
