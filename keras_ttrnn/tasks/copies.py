"""Copies of a task's model: to train in C, to answer at every step, or with calibrated bounds."""

import math

import numpy as np

from keras_ttrnn.data.dataset import Dataset, batches
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tasks.layers import Bounds, CausalBlock, FillGaps, Standardise


def on_our_loop(model: keras.Model) -> keras.Model:
    """Return a model with the same variables, in which a dense recurrent layer runs in C too."""
    kinds = {kind.twin: kind for kind in LAYERS.values()}

    def borrowed(layer: keras.layers.Layer) -> keras.layers.Layer:
        if type(layer) not in kinds:
            return layer
        ours = kinds[type(layer)](**layer.get_config(), cores=1)
        ours.cell.borrow(layer.cell)
        return ours

    is_dense = any(type(layer) in kinds for layer in model.layers)
    return keras.models.clone_model(model, clone_function=borrowed) if is_dense else model


def has_every_step(model: keras.Model) -> bool:
    """Whether it is still the plain stack that was trained, and no user has built on it."""
    return isinstance(model, keras.Sequential) and isinstance(model.layers[0], DataDescription)


def at_every_step(model: keras.Model) -> keras.Model:
    """Return a copy of a classifier that answers after each step. It takes no gap or padding."""

    def copy(layer: keras.layers.Layer) -> keras.layers.Layer:
        config = layer.get_config()
        config |= {"return_sequences": True} if isinstance(layer, keras.layers.RNN) else {}
        config |= {"masks": False} if isinstance(layer, Standardise) else {}
        return type(layer).from_config(config)

    idle = keras.layers.InputLayer | keras.layers.Reshape | DataDescription | FillGaps
    layers = [copy(layer) for layer in model.layers if not isinstance(layer, idle)]
    made = keras.Sequential([keras.Input((None, math.prod(model.input_shape[2:]))), *layers])
    made.set_weights(model.get_weights())
    return made


def stride_of(model: keras.Model) -> int:
    """Return the frames for each of the recurrent layer's steps."""
    return math.prod(layer.stride for layer in model.layers if isinstance(layer, CausalBlock))


def calibrated(model: keras.Model, data: Dataset) -> keras.Model:
    """Return a model on the same weights, whose bounds hold their share of validation's targets.

    This is split conformal prediction.
    """
    target, last, x, y = data.schema.target, model.layers[-1], data.validation.x, data.validation.y
    if target.interval is None:
        return model
    unbounded = keras.Model(model.inputs[0], last.input)
    # `predict_on_batch` would trace it for this one use, and TensorFlow warns of repeated tracing.
    outputs = np.concatenate([ops.convert_to_numpy(unbounded(x[part])) for part in batches(x)])
    units = outputs[..., -1:] if outputs.shape[-1] > target.width else 1
    errors = (np.abs(outputs[..., : target.width] - y) / units).reshape(-1, target.width)
    # One place further than the plain quantile, for the new example that could be the worst.
    margins = np.sort(errors, axis=0)[math.ceil(round((len(errors) + 1) * target.interval, 6)) - 1]
    return keras.models.clone_model(
        model, clone_function=lambda layer: Bounds(margins) if layer is last else layer
    )
