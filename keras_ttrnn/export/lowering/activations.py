"""Keras's activations, as functions and as layers."""

import math
import sys
from collections.abc import Callable
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.graph import functions as f
from keras_ttrnn.graph.nodes import Constant, Node, Reduction, UnsupportedError
from keras_ttrnn.layers.modrelu import ModReLU, modrelu

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def activate(activation: Any, x: Node, *weights: Any) -> Node:
    """Apply a layer's `activation`, or an activation layer."""
    if activation is modrelu:
        return _modrelu(x, *weights)
    if type(activation) in LAYERS:
        return LAYERS[type(activation)](activation, x)
    homes = keras.activations, getattr(sys.modules.get("tensorflow"), "nn", None)
    for name, function in _FUNCTIONS.items():
        if any(activation is getattr(home, name, None) for home in homes):
            return function(x)
    name = getattr(activation, "__name__", type(activation).__name__)
    raise UnsupportedError(f"its activation {name!r} is not one of {', '.join(_FUNCTIONS)}")


def _leaky(x: Node, slope: Any) -> Node:
    return f.if_less(x, 0, x * slope, x)


def _elu(x: Node, alpha: float = 1.0) -> Node:
    return f.if_less(x, 0, f.affine(f.exp(f.minimum(x, 0)) - 1, alpha), x)


def _hard_sigmoid(x: Node) -> Node:
    slope = float(array(keras.activations.hard_sigmoid(keras.initializers.Ones()((1,))))[0]) - 0.5
    return f.clip(x * slope + 0.5, 0, 1)  # Keras 2 and Keras 3 differ in the slope.


def _softmax(x: Node) -> Node:
    powers = f.exp(x - Reduction("maximum", x))
    return powers / Reduction("add", powers)


def _log_softmax(x: Node) -> Node:
    shifted = x - Reduction("maximum", x)
    return shifted - f.log(Reduction("add", f.exp(shifted)))


def _modrelu(x: Node, offset: Any) -> Node:
    size = f.maximum(f.absolute(x) + Constant(array(offset), "offset"), 0)
    return f.if_less(x, 0, 0 - size, size)


def _relu_layer(layer: Any, x: Node) -> Node:
    threshold, slope = float(layer.threshold), float(layer.negative_slope)
    y = f.if_less(threshold, x, x, (x - threshold) * slope if slope else 0)
    return y if layer.max_value is None else f.minimum(y, float(layer.max_value))


def _prelu(layer: Any, x: Node) -> Node:
    return f.if_less(x, 0, f.affine(x, array(layer.alpha)), x)


_FUNCTIONS: dict[str, Callable[[Node], Node]] = {
    "linear": lambda x: x,
    "tanh": f.tanh,
    "sigmoid": f.sigmoid,
    "relu": lambda x: f.maximum(x, 0),
    "relu6": lambda x: f.clip(x, 0, 6),
    "leaky_relu": lambda x: _leaky(x, 0.2),
    "elu": _elu,
    "selu": lambda x: _elu(x, _SELU_ALPHA) * _SELU_SCALE,
    "gelu": lambda x: x * (0.5 + 0.5 * f.erf(x * math.sqrt(0.5))),
    "swish": lambda x: x * f.sigmoid(x),
    "mish": lambda x: x * f.tanh(f.softplus(x)),
    "softplus": f.softplus,
    "softsign": lambda x: x / (1 + f.absolute(x)),
    "exponential": f.exp,
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda x: x * _hard_sigmoid(x),
    "hard_tanh": lambda x: f.clip(x, -1, 1),
    "softmax": _softmax,
    "log_softmax": _log_softmax,
}

LAYERS: dict[type, Callable[[Any, Node], Node]] = {
    keras.layers.Activation: lambda layer, x: activate(layer.activation, x),
    keras.layers.ReLU: _relu_layer,
    keras.layers.LeakyReLU: lambda layer, x: _leaky(
        x, float(layer.negative_slope if hasattr(layer, "negative_slope") else layer.alpha)
    ),
    keras.layers.PReLU: _prelu,
    keras.layers.ELU: lambda layer, x: _elu(x, float(layer.alpha)),
    keras.layers.Softmax: lambda layer, x: _softmax(x),
    ModReLU: lambda layer, x: _modrelu(x, layer.offset),
}
