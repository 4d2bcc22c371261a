"""Keras's activations, as functions and as layers."""

from collections.abc import Callable
from typing import Any

from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.activations import FORMS, graph_form, modrelu
from keras_ttrnn.layers.simple_rnn import ModReLU
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Constant, Node, UnsupportedError


def activate(activation: Any, x: Node, *weights: Any) -> Node:
    """Apply a layer's `activation`, or an activation layer."""
    if type(activation) in LAYERS:
        return LAYERS[type(activation)](activation, x)
    if form := graph_form(activation):
        return form(x, *(Constant(array(weight), "offset") for weight in weights))
    name = getattr(activation, "__name__", type(activation).__name__)
    raise UnsupportedError(f"its activation {name!r} is not one of {', '.join(FORMS)}")


def _relu_layer(layer: Any, x: Node) -> Node:
    threshold, slope = float(layer.threshold), float(layer.negative_slope)
    y = f.if_less(threshold, x, x, (x - threshold) * slope if slope else 0)
    return y if layer.max_value is None else f.minimum(y, float(layer.max_value))


def _prelu(layer: Any, x: Node) -> Node:
    return f.if_less(x, 0, f.affine(x, array(layer.alpha)), x)


LAYERS: dict[type, Callable[[Any, Node], Node]] = {
    keras.layers.Activation: lambda layer, x: activate(layer.activation, x),
    keras.layers.ReLU: _relu_layer,
    keras.layers.LeakyReLU: lambda layer, x: f.leaky(
        x, float(layer.negative_slope if hasattr(layer, "negative_slope") else layer.alpha)
    ),
    keras.layers.PReLU: _prelu,
    keras.layers.ELU: lambda layer, x: f.elu(x, float(layer.alpha)),
    keras.layers.Softmax: lambda layer, x: FORMS["softmax"](x),
    ModReLU: lambda layer, x: activate(modrelu, x, layer.offset),
}
