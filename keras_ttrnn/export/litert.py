"""Convert a model to a LiteRT file, through TensorFlow's converter, and check that file.

The C and ONNX exports stream from the model's graph. LiteRT also takes subclassed models and layers
that have no graph, so here the layers that keep a state take single steps, in a copy of the model.
"""

import copy
import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import flatbuffers
import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from tensorflow.lite.python.conversion_metadata_schema_py_generated import ModelType
from tensorflow.lite.python.util import get_conversion_metadata

from keras_ttrnn import files
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import read_data
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.report import ExportReport, checked_target
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, is_graph_model, keras, tensorflow
from keras_ttrnn.layers.backend.internals import has_inferred_input
from keras_ttrnn.layers.engine.contraction import for_converter
from keras_ttrnn.models.carrying import (
    Batch,
    ModelInputs,
    Nest,
    declared_inputs,
    kept_states,
    run_steps,
)
from keras_ttrnn.models.copying import Copier, Float32Copier, has_half_precision
from keras_ttrnn.models.loading import opened

ConcreteFunction: TypeAlias = tf.types.experimental.ConcreteFunction

QUANTIZATIONS = ("float16", "int8")

_NUMBERED = re.compile(r"(input|output|state)(_\d+)?")
_MIXES_STEPS = (
    "The model cannot stream: some layer other than a recurrent one combines or reshapes time "
    "steps, as pooling, convolution and attention do."
)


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
    traced, like = _trace(model, inputs, streaming), _named("output", outputs)

    def through(run: Callable[..., dict[str, Tensor]], batch: Batch) -> list[Values]:
        typed = (x.astype(spec.dtype) for x, spec in zip(batch, inputs.specs.values(), strict=True))
        feeds = _named("input", inputs.nested(typed))
        y = _stream(run, traced, feeds, like) if streaming else run(**feeds)
        return [np.array(y[name]) for name in like]

    def eagerly(**feeds: Tensor) -> dict[str, Tensor]:
        return dict(traced(**{name: tf.constant(x) for name, x in feeds.items()}))

    if streaming:  # Only a check can show that a run of single steps is the model.
        try:
            reference.check(functools.partial(through, eagerly))
        except ValueError:
            raise ValueError(_MIXES_STEPS) from None
    content = _with_names(_convert(traced, quantize), model, inputs.nest, outputs, streaming)
    run = functools.partial(through, interpreter(content).get_signature_runner("serving_default"))
    verdict = reference.judge_quantised(run) if quantize else reference.judge(run)
    notes = verdict.notes + (_int8_notes(content) if quantize == "int8" else ())
    return reference.save(target, content, verdict._replace(notes=notes))


def interpreter(content: bytes) -> Interpreter:
    """Return the LiteRT interpreter for a file's content, on one thread."""
    return Interpreter(model_content=content, num_threads=1)


def is_ours(path: Path) -> bool:
    """Whether `export_litert` wrote it: from a traced function, with numbered inputs."""
    content = path.read_bytes()
    try:
        source = get_conversion_metadata(content).environment.modelType
        signature = schema.ModelT.InitFromPackedBuf(content, 0).signatureDefs[0]
    except Exception:  # FlatBuffers checks nothing, so any other file can fail in any way.
        return False
    return (
        source == ModelType.TF_CONCRETE_FUNCTIONS
        and all(_NUMBERED.fullmatch(each.name.decode()) for each in signature.inputs)
        and any(each.name in (b"output", b"output_1") for each in signature.outputs)
    )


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


# Tracing, of the whole model or of one step


def _trace(model: keras.Model, inputs: ModelInputs, streaming: bool) -> ConcreteFunction:
    """Return a function from named inputs to named outputs. In a stream, states are both."""
    _check_traceable(model, inputs, streaming)
    inputs = inputs.with_size(1, 1) if streaming else inputs
    specs = inputs.nested(tf.TensorSpec(x.shape, x.dtype) for x in inputs.specs.values())
    flat, steps = _named("input", specs), _SingleSteps()
    network = _copy_for_tracing(model, steps if streaming else None)

    def run(*tensors: Tensor) -> dict[str, Tensor]:
        steps.start(tensors[len(flat) :])
        outputs = network(tf.nest.pack_sequence_as(specs, tensors[: len(flat)]), training=False)
        return _named("output", outputs) | steps.named_states()

    def traced(taken: dict[str, Tensor]) -> ConcreteFunction:
        signature = [tf.TensorSpec(x.shape, x.dtype, name) for name, x in taken.items()]
        with for_converter():
            return tf.function(run, input_signature=signature).get_concrete_function()

    if streaming:
        try:
            traced(flat)  # This first pass finds the states.
        except ValueError as error:
            raise ValueError(steps.obstacle) from error
    return traced(flat | steps.named_states())


def _stream(
    step: Callable[..., dict[str, Tensor]],
    traced: ConcreteFunction,
    inputs: dict[str, Values],
    like: dict[str, Values],
) -> dict[str, Tensor]:
    """Feed sequences through a model of one step, and return outputs shaped as those in `like`."""
    states = {
        name: np.zeros(state.shape, state.dtype.as_numpy_dtype)
        for name, state in traced.structured_outputs.items()
        if name.startswith("state_")
    }
    frames = {name: x[:, :, None] for name, x in inputs.items()}
    outputs = run_steps(lambda x: step(**x), {name: name for name in states}, frames, states)
    by_step = {name: outputs[name].swapaxes(0, 1) for name in like}
    return {
        name: y[-1] if y[-1].shape == like[name].shape else np.concatenate(y, axis=1)
        for name, y in by_step.items()
    }


def _check_traceable(model: keras.Model, inputs: ModelInputs, streaming: bool) -> None:
    recurrent = [layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN)]
    if not streaming:
        if stateful := [layer.name for layer in recurrent if layer.stateful]:
            raise ValueError(
                f"Layer {stateful[0]!r} is stateful. Export with streaming, which makes its state "
                "an input and an output."
            )
        return
    for layer in all_layers(model):
        if getattr(layer, "looks_back", False):  # The check could miss it, if outputs are small.
            raise ValueError(
                f"The model cannot stream: layer {layer.name!r} needs the step before each one."
            )
    if shapes := [x.shape for x in inputs.specs.values() if len(x.shape) < 2]:
        raise ValueError(f"Every input of a stream needs a time axis. Received: {shapes[0]}")
    if not recurrent:
        raise ValueError("`streaming` needs a recurrent layer, and the model has none.")
    if backward := [layer.name for layer in recurrent if layer.go_backwards]:
        raise ValueError(f"Layer {backward[0]!r} reads backwards, so the model cannot stream.")


def _copy_for_tracing(model: keras.Model, steps: "_SingleSteps | None") -> keras.Model:
    network = Copier().copy(model)
    for layer in all_layers(network):
        attributes = vars(layer)  # Keras would track whatever is set in the usual way.
        if "_could_use_gpu_kernel" in attributes:
            # Keras 2's fused LSTM would become an operator that keeps its state between calls.
            attributes["_could_use_gpu_kernel"] = False
        if hasattr(layer, "state_size") and "recurrent_dropout" in attributes:
            # Keras 3 draws a cell's masks even at inference, which writes to its seed variable.
            attributes.update(dropout=0.0, recurrent_dropout=0.0)
        elif is_graph_model(layer):  # Let a model that declares a length take another.
            for graph in filter(None, (layer, attributes.get("_functional"))):
                vars(graph)["_manual_input_spec"] = None
        elif steps and isinstance(layer, keras.layers.RNN):
            attributes["call"] = functools.partial(steps.recur, layer)
        elif steps and hasattr(layer, "of_windows"):
            attributes["call"] = functools.partial(steps.convolve, layer)
            attributes["compute_mask"] = lambda inputs, mask=None: mask
    return network


class _SingleSteps:
    """Takes one step of each layer that has a state. States are numbered in the order of calls."""

    def __init__(self) -> None:
        # Why tracing failed, if it does. Keras buries the message of an error inside a layer.
        self.obstacle = _MIXES_STEPS
        self.start(())

    def start(self, states: Sequence[Tensor]) -> None:
        self._states = iter(states)
        self._new_states: list[Tensor] = []
        self._is_due: Tensor = None  # After a stride: whether later layers take this step.

    def named_states(self) -> dict[str, Tensor]:
        return {f"state_{index}": state for index, state in enumerate(self._new_states)}

    def convolve(self, layer: keras.layers.Layer, x: Tensor, **_: object) -> Tensor:
        """Take a step of a layer that has `of_windows`. Its state is the steps before."""
        rows, _, width = x.shape
        older = next(self._states, tf.zeros((rows, (layer.taps - 1) * width)))
        window = tf.concat([older, x[:, 0]], 1)
        self._new_states.append(window[:, width:])
        if layer.stride > 1:
            count = next(self._states, tf.zeros((rows, 1))) + 1
            self._is_due = count >= layer.stride
            self._new_states.append(tf.where(self._is_due, 0.0, count))
        return layer.of_windows(tf.reshape(window, (rows, layer.taps, width)))

    def recur(
        self, layer: keras.layers.RNN, sequences: Tensor, mask: Nest = None, **kwargs: object
    ) -> Nest:
        if kwargs.get("initial_state") is not None or isinstance(sequences, list):
            self.obstacle = (
                f"Layer {layer.name!r} is given an `initial_state`, so it cannot stream: a "
                "streaming file takes every state from its caller."
            )
            raise ValueError(self.obstacle)
        if sequences.shape[1] != 1:
            raise ValueError(self.obstacle)
        cell = layer.cell
        sizes = cell.state_size if tf.nest.is_nested(cell.state_size) else [cell.state_size]

        def next_state(size: int) -> Tensor:
            return next(self._states, tf.zeros((sequences.shape[0], size), cell.compute_dtype))

        states = tf.nest.map_structure(next_state, sizes)
        output, new = cell(sequences[:, 0], states, training=False)
        new, mask = tf.nest.flatten(new), tf.nest.flatten(mask)[0]
        if self._is_due is not None:
            mask = self._is_due if mask is None else mask & self._is_due
        if mask is not None:
            old = tf.nest.flatten(states)
            # The output is the first state of the last cell.
            position = -len(tf.nest.flatten(getattr(cell, "cells", [cell])[-1].state_size))
            held = tf.zeros_like(output) if layer.zero_output_for_mask else old[position]
            output = tf.where(mask[:, :1], output, held)
            new = [tf.where(mask[:, :1], *pair) for pair in zip(new, old, strict=True)]
        self._new_states += new
        output = output[:, None] if layer.return_sequences else output
        return [output, *new] if layer.return_state else output


# Names of inputs and outputs


def _named(stem: str, values: Nest) -> dict[str, Tensor]:
    """Name a file's inputs or outputs: "input", or "input_0", "input_1" and so on."""
    flat = tf.nest.flatten(values)
    return {stem: flat[0]} if len(flat) == 1 else {f"{stem}_{i}": v for i, v in enumerate(flat)}


def _with_names(
    content: bytes, model: keras.Model, specs: Nest, outputs: Nest, streaming: bool
) -> bytes:
    """Return the file with the user's names for inputs and outputs, beside the numbered ones.

    The interpreter wants a value for every input of a signature, so a second name for an input
    takes a second signature. Callers must then name it, so only a file with several inputs has one.
    """
    inputs = _given_names("input", specs, getattr(model, "inputs", None))
    results = _given_names("output", outputs, getattr(model, "outputs", None))
    needs_signature = inputs and _is_several(specs)
    # A streaming program feeds back every output but the numbered ones, so it must see no more.
    if not needs_signature and not (results and _is_several(outputs) and not streaming):
        return content
    file = schema.ModelT.InitFromPackedBuf(content, 0)
    (first,) = file.signatureDefs
    second = copy.deepcopy(first)
    second.signatureKey = "with_names"
    for entry in (*second.inputs, *second.outputs):
        entry.name = {**inputs, **results}.get(entry.name.decode(), entry.name)
    if needs_signature:
        file.signatureDefs.append(second)
    else:
        first.outputs += [entry for entry in second.outputs if entry.name in results.values()]
    builder = _AligningBuilder()
    builder.Finish(file.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def _given_names(stem: str, nest: Nest, symbols: list[Tensor] | None) -> dict[str, str]:
    """Map numbered names to those that the user chose: keys of `nest`, or names of layers.

    Args:
        nest: The model's inputs or outputs, nested as it has them.
        symbols: Their symbolic tensors, if the model declares any.
    """
    numbered = list(_named(stem, nest))
    if isinstance(nest, Mapping) and len(nest) == len(numbered):
        names = [str(key) for key in sorted(nest)]
    else:
        names = [_chosen_name(each._keras_history[0]) for each in symbols or []]
    usable = {x for x in names if x and names.count(x) == 1 and not _NUMBERED.fullmatch(x)}
    pairs = zip(numbered, names, strict=True) if len(names) == len(numbered) else ()
    return {number: name for number, name in pairs if name in usable}


def _chosen_name(layer: keras.layers.Layer) -> str:
    """Return a layer's name, or nothing if Keras made it up."""
    stem = re.sub(r"_\d+$|_", "", layer.name)
    is_made_up = stem in (type(layer).__name__.lower(), "model") or stem.startswith("tf.")
    return "" if is_made_up else str(layer.name)


def _is_several(nest: Nest) -> bool:
    return isinstance(nest, Mapping) or len(tf.nest.flatten(nest)) > 1


class _AligningBuilder(flatbuffers.Builder):
    """Aligns weights to 16 bytes, which the schema requires and its Python code omits."""

    def CreateNumpyVector(self, x: Values) -> object:
        self.Prep(16, x.nbytes)
        return super().CreateNumpyVector(x)
