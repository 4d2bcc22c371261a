"""What a TT layer shares with its twin, which is the Keras layer that it stands in for."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, keras, tree
from keras_ttrnn.layers.backend.internals import Copy, attributes, is_bookkeeping
from keras_ttrnn.layers.engine.activations import modrelu
from keras_ttrnn.models.copying import overridden

# Where each role's variables are: in Keras's layers, and in ours.
ROLES = (
    ("kernel", "kernel_cores", "embeddings", "embeddings_cores"),
    ("recurrent_kernel", "recurrent_kernel_cores"),
    ("bias",),
)

_FUNCTIONS = ("activation", "_initializer", "_regularizer", "_constraint")


def holder(layer: keras.layers.Layer) -> keras.layers.Layer:
    """Return the layer that has the weights: a recurrent layer's cell."""
    return getattr(layer, "cell", layer)


def by_role(layer: keras.layers.Layer) -> list[list[Tensor]]:
    """Return the variables of the kernel, recurrent kernel and bias, but no activation's."""
    found = ([getattr(holder(layer), name, None) for name in names] for names in ROLES)
    return [[each for each in tree.flatten(role) if each is not None] for role in found]


def own_weights(layer: keras.layers.Layer) -> list[Tensor]:
    return [variable for role in by_role(layer) for variable in role]


def count_parameters(model: keras.Model) -> int:
    # Keras 2 lists a vocabulary among the weights, with no shape.
    shapes = {id(each): each.shape for each in model.weights if hasattr(each, "shape")}
    return sum(map(math.prod, shapes.values()))


def live_config(
    layer: keras.layers.Layer, get_config: Callable[[], dict[str, Any]], copy: Copy
) -> dict[str, Any]:
    """Return a config that holds functions and layers as objects, serializable or not."""
    live = {}
    with contextlib.ExitStack() as hidden:
        for owner in dict.fromkeys((holder(layer), layer)):
            for name, value in attributes(owner).items():
                if name.endswith(_FUNCTIONS) and _is_live(name, value):
                    live[name.lstrip("_")] = value
                    blank = keras.activations.linear if name.endswith("activation") else None
                    hidden.enter_context(overridden(owner, **{name: blank}))
        config = get_config()
    basics = {"name": layer.name, "trainable": layer.trainable, "dtype": layer.dtype_policy.name}
    known = {*config, "activity_regularizer"}
    return {**basics, **config, **{name: copy(live[name]) for name in live.keys() & known}}


def _is_live(name: str, value: object) -> bool:
    # Keras's initializers are made anew, because one that is used twice repeats its numbers.
    is_stock = name.endswith("_initializer") and is_bookkeeping(value)
    return callable(value) and not is_stock and value is not modrelu


def build_like(
    twin: keras.layers.Layer, layer: keras.layers.Layer, width: int | None = None
) -> None:
    """Build `twin` for the inputs of `layer`, with its states and with the same weights frozen."""
    states = tree.flatten(layer.states) if getattr(layer, "stateful", False) else []
    shape = [states[0].shape[0] if states else None, width or _width(layer)]
    if holder(layer) is not layer or hasattr(twin, "kernel_size"):
        shape.insert(0 if getattr(layer, "time_major", False) else 1, None)
    twin.build(tuple(shape))
    twin.built = True
    for state, value in zip(tree.flatten(twin.states) if states else [], states, strict=True):
        state.assign(np.array(value.numpy()))
    if holder(twin).trainable != holder(layer).trainable:
        holder(twin).trainable = holder(layer).trainable
    if KERAS_VERSION == 3:  # Keras 2 freezes whole layers only.
        for old, new in zip(by_role(layer), by_role(twin), strict=True):
            for variable in new:
                variable.trainable = any(each.trainable for each in old)


def _width(layer: keras.layers.Layer) -> int:
    if hasattr(layer, "input_dim") and hasattr(layer, "output_dim"):
        return 1  # A table takes indices of any shape.
    kernel = layer.dense_weights()[0] if hasattr(layer, "twin") else by_role(layer)[0][0]
    return int(kernel.shape[-2])
