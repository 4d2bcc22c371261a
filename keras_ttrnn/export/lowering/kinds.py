"""Tell which known layer's arithmetic a layer has."""

from collections.abc import Container
from typing import Any

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.nodes import UnsupportedError

# A subclass that overrides one of these computes something else. The check against Keras finds any
# other way to do that.
_ARITHMETIC = (
    *("__call__", "call", "inner_loop", "compute_mask", "get_initial_state", "convolution_op"),
    *("_merge_function", "_compute_carry_and_output", "_compute_carry_and_output_fused"),
)


def known_class(layer: Any, known: Container[type]) -> type:
    """Return the nearest of its classes that is known, or that gives its own `as_graph`."""
    classes = type(layer).__mro__
    for index, kind in enumerate(classes):
        if kind in known or "as_graph" in vars(kind):
            if any(name in vars(each) for each in classes[:index] for name in _ARITHMETIC):
                break
            return kind
    reason = f"the arithmetic of {type(layer).__name__} is not among what the export can write"
    if isinstance(layer, keras.layers.Lambda):
        reason += (
            ". Put Keras's own layers, a slice such as `x[:, -1]` or `+ - * /` in its place and "
            "copy the weights with `set_weights`, or use `export_litert`"
        )
    raise UnsupportedError(reason)
