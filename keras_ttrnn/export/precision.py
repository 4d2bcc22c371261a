"""Every export computes in float32, so a model in half precision is exported as a copy."""

import math
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import all_layers, framework, keras
from keras_ttrnn.layers.backend.internals import copy_buffer, is_a, is_buffer
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.models.copying import Copier

_HALF = ("float16", "bfloat16", "mixed_float16", "mixed_bfloat16")
_CONSTANTS = ("tensorflow._EagerTensorBase", "jax.Array")


def has_half_precision(model: keras.Model) -> bool:
    return any(layer.compute_dtype in _HALF for layer in all_layers(model))


class Float32Copier(Copier):
    """Widens every half type that it meets: of policies, inputs, casts, weights and constants."""

    def copy(self, value: Any) -> Any:
        if isinstance(value, str) and value in _HALF:
            return "float32"
        if is_a(value, "tensorflow.DType") and value.name in _HALF:
            return framework.float32
        if is_a(value, *_CONSTANTS) and ops.dtype(value) in _HALF:
            return ops.cast(value, "float32")
        return super().copy(value)

    def make(self, value: object) -> object:
        if is_buffer(value) and ops.dtype(value) in _HALF:
            return copy_buffer(value, "float32")
        made = super().make(value)
        if isinstance(made, keras.layers.Normalization):
            _restore_statistics(made)
        return made


def in_float32(model: keras.Model) -> keras.Model:
    return Float32Copier().copy(model) if has_half_precision(model) else model


def _restore_statistics(layer: keras.layers.Normalization) -> None:
    """The layer keeps a copy of its mean and variance, which was rounded to half precision."""
    layer.finalize_state()
    if layer.built and layer.input_mean is not None:
        for name in ("mean", "variance"):
            exact, shape = np.float32(getattr(layer, f"input_{name}")), getattr(layer, name).shape
            exact = exact.reshape(shape) if exact.size == math.prod(shape) else exact
            setattr(layer, name, ops.convert_to_tensor(np.broadcast_to(exact, shape)))
