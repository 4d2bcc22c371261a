"""Set the widths of a model's prediction intervals, by split conformal prediction."""

import math

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.sampling import batches
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.tasks.model.readings import Bounds


def calibrated(model: keras.Model, data: Dataset) -> keras.Model:
    """Return a model on the same weights, whose bounds hold their share of validation's targets."""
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


def coverage(y: Values, outputs: Values) -> float:
    """Return the share of the targets that lie within their bounds."""
    return float(np.mean((outputs[..., 1::3] <= y) & (y <= outputs[..., 2::3])))
