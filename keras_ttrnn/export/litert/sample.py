"""The inputs of an exported file, and a batch to check it on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.export.checking import PROBES
from keras_ttrnn.export.examples import random_inputs
from keras_ttrnn.layers.backend.compat import all_layers, input_structure, keras
from keras_ttrnn.layers.backend.internals import has_inferred_input
from keras_ttrnn.models.inputs import by_name

_SAMPLE_STEPS = 16


def refuse_text(model: Any, data: Any) -> None:
    """LiteRT has no built-in operators that split or look up strings."""
    layers = all_layers(model)
    kinds = keras.layers.TextVectorization | keras.layers.StringLookup
    readers = [layer for layer in layers if isinstance(layer, kinds)]
    readers += [
        layer
        for layer in layers
        if not isinstance(layer, keras.Model | keras.layers.InputLayer)
        and any(map(_is_text, tf.nest.flatten(getattr(layer, "input", None))))
    ]
    if input_structure(model) is None and any(map(_is_text, tf.nest.flatten(data))):
        readers.append(model)
    if readers:
        raise ValueError(
            f"Layer {readers[0].name!r} ({type(readers[0]).__name__}) works on strings, which "
            "LiteRT's built-in operators cannot. Export the model from the ids on: make a model of "
            "the layers after it, and turn text into ids in your program."
        )


def _is_text(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "OSU"
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "name", dtype) == "string"


def input_specs(model: Any, data: Any, batch_size: int, steps: int | None) -> Any:
    """Return a `tf.TensorSpec` for each input, nested as the model takes them."""
    inputs = input_structure(model)
    if inputs is None and data is None:
        raise ValueError(
            "The model does not declare its inputs. Start it with `keras.Input`, or pass example "
            "inputs as `data`."
        )

    is_declared = inputs is not None and not has_inferred_input(model)
    # `fit` fixes a Sequential model's batch size, and its file cannot tell that from a choice.
    binds_rows = inputs is not None and (
        not isinstance(model, keras.Sequential)
        or any(getattr(layer, "stateful", False) for layer in all_layers(model))
    )
    if inputs is not None and not is_declared and data is not None and steps is None:
        shape = np.shape(_arrays(data, inputs)[0])
        steps = shape[1] if len(shape) == len(inputs.shape) > 1 and inputs.shape[1] else None

    def spec(tensor: Any) -> Any:
        rows, *shape = tensor.shape
        if binds_rows and rows not in (None, batch_size):
            raise ValueError(f"The model's batch size is {rows}. Received: batch_size={batch_size}")
        if steps is not None:
            if not shape or (is_declared and shape[0] not in (None, steps)):
                raise ValueError(
                    f"steps={steps} does not fit the model's input, {tuple(tensor.shape)}"
                )
            shape[0] = steps
        dtype = tf.as_dtype(tensor.dtype)
        is_numpy_default = not is_declared and dtype == tf.float64
        return tf.TensorSpec((batch_size, *shape), tf.float32 if is_numpy_default else dtype)

    return tf.nest.map_structure(spec, data if inputs is None else inputs)


def random_batches(model: Any, specs: Any) -> list[Any]:
    flat = tf.nest.flatten(specs)

    def one(number: int, index: int) -> Any:
        shape = tuple(size or _SAMPLE_STEPS for size in flat[index].shape)
        seed = number + PROBES * index
        return random_inputs(model, shape, flat[index].dtype.as_numpy_dtype, seed)

    return [
        tf.nest.pack_sequence_as(specs, [one(number, index) for index in range(len(flat))])
        for number in range(math.ceil(PROBES / flat[0].shape[0]))
    ]


def own_batches(model: Any, specs: Any, data: Any) -> list[Any]:
    """Return the first few batches of `data`."""
    flat, inputs = tf.nest.flatten(specs), input_structure(model)
    arrays = _arrays(data, specs if inputs is None else inputs)
    return [
        tf.nest.pack_sequence_as(
            specs, [_batch(values, spec, start) for values, spec in zip(arrays, flat, strict=True)]
        )
        for start in range(0, min(len(arrays[0]), PROBES) or 1, flat[0].shape[0])
    ]


def _arrays(data: Any, inputs: Any) -> list[Any]:
    arrays = by_name(data, inputs) if isinstance(data, Mapping) else tf.nest.flatten(data)
    if len(arrays) != (count := len(tf.nest.flatten(inputs))):
        raise ValueError(f"`data` must hold {count} array(s), one for each input of the model.")
    return arrays


def _batch(values: Any, spec: Any, start: int) -> Any:
    values = np.asarray(values, spec.dtype.as_numpy_dtype)
    if not values.size or not spec.shape[1:].is_compatible_with(values.shape[1:]):
        raise ValueError(
            f"Each example in `data` must have the shape {tuple(spec.shape[1:])}. "
            f"Received: an array of shape {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError("`data` holds NaN or infinity.")
    return values[(start + np.arange(spec.shape[0])) % len(values)]
