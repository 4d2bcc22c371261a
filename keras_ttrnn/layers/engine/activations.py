"""The activations that have a form in the graph, and so in C.

Each has the same slope as Keras's where two of its branches meet, which a zero input can hit.
"""

import dataclasses
import math
import sys
from collections.abc import Callable

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Node
from keras_ttrnn.maths.graph.recurrence import Recurrence

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
HARD_SLOPE = 1 / 6 if KERAS_VERSION == 3 else 0.2


def modrelu(values: Tensor, offset: Tensor) -> Tensor:
    """sign(z) relu(|z| + offset), with a slope of 1 at zero while the offset is not negative."""
    one = ops.convert_to_tensor(1, ops.dtype(values))
    sign = ops.where(values < 0, -one, one)
    size = sign * values + offset
    return ops.where(size >= 0, sign * size, 0 * one)


@keras.utils.register_keras_serializable(package="keras_ttrnn")
def keras_2_hard_sigmoid(x: Tensor) -> Tensor:
    """Keras 2's `hard_sigmoid`, clip(0.2 x + 0.5, 0, 1). Keras 3 gives that name a slope of 1/6."""
    return ops.clip(0.2 * x + 0.5, 0.0, 1.0)


def graph_form(activation: object) -> Callable[..., Node] | None:
    """Return the function of nodes, which takes the activation's own weights after its input."""
    if activation is modrelu:
        return _modrelu
    if activation is keras_2_hard_sigmoid:
        return lambda x: _hard_sigmoid(x, 0.2)
    homes = keras.activations, getattr(sys.modules.get("tensorflow"), "nn", None)
    for name, form in FORMS.items():
        if any(hasattr(home, name) and activation is getattr(home, name) for home in homes):
            return form
    return None


def in_graph_form(recurrence: Recurrence) -> Recurrence:
    """Return it with activations that are functions of nodes. Both must have such a form."""
    activation, sigma = map(graph_form, (recurrence.activation, recurrence.recurrent_activation))
    assert activation
    assert sigma
    return dataclasses.replace(recurrence, activation=activation, recurrent_activation=sigma)


def _modrelu(x: Node, offset: Node) -> Node:
    sign = f.if_less(x, 0, -1, 1)
    return sign * f.maximum(0, sign * x + offset)


def _hard_sigmoid(x: Node, slope: float = HARD_SLOPE) -> Node:
    return f.clip(x * slope + 0.5, 0, 1)


FORMS: dict[str, Callable[[Node], Node]] = {
    "linear": lambda x: x,
    "tanh": f.tanh,
    "sigmoid": f.sigmoid,
    "relu": lambda x: f.maximum(x, 0),
    "relu6": lambda x: f.clip(x, 0, 6),
    "leaky_relu": lambda x: f.leaky(x, 0.2),
    "elu": f.elu,
    "selu": lambda x: f.elu(x, _SELU_ALPHA) * _SELU_SCALE,
    "gelu": lambda x: x * (0.5 + 0.5 * f.erf(x * math.sqrt(0.5))),
    "swish": lambda x: x * f.sigmoid(x),
    "mish": lambda x: x * f.tanh(f.softplus(x)),
    "softplus": f.softplus,
    "softsign": lambda x: x / (1 + f.absolute(x)),
    "exponential": f.exp,
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda x: x * _hard_sigmoid(x),
    "hard_tanh": lambda x: f.clip(x, -1, 1),
    "softmax": f.softmax,
    "log_softmax": f.log_softmax,
}
