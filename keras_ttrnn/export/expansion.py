"""Turn a TT model into one of ordinary Keras layers."""

import warnings
from typing import Any

import tensorflow as tf

from keras_ttrnn.export.overriding import overridden
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.compat import all_layers, is_graph_model, keras, twin_arguments
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.sequence import TTSequenceLayer

_TT_LAYERS = (TTCell, TTSequenceLayer, TTDense, TTEmbedding)


def expand(model: Any) -> Any:
    """Return a copy of `model` in which every TT layer is its Keras twin, with equal outputs.

    It looks inside `RNN`, `StackedRNNCells`, `Bidirectional`, `TimeDistributed` and nested
    models. Shared layers stay shared. The copy has weights of its own, and is not compiled.

    Args:
        model: A built Sequential or functional model.
    """
    if not is_graph_model(model):
        raise _opaque(model)
    if not model.built:
        raise ValueError("The model has no weights yet. Call it on some data, or build it, first.")
    expansion = _Expansion()
    plain = expansion.copy(model)
    expansion.fill(model, plain)
    if masking := [layer.name for layer in expansion.made_to_mask if _yields_mask(layer)]:
        warnings.warn(
            f"Keras's own {masking} pass their mask on only while `supports_masking` is True, "
            "which files do not record. Set it again if you save and load the expanded model.",
            stacklevel=2,
        )
    return plain


class _Expansion:
    """Copies layers first and fills in weights afterwards, when the new model has built them."""

    def __init__(self) -> None:
        self._copies: dict[int, Any] = {}
        self.made_to_mask: list[Any] = []

    def copy(self, layer: Any) -> Any:
        if not isinstance(layer, keras.layers.Layer):
            return layer  # A bare operation of a functional model, such as `+`.
        if id(layer) not in self._copies:
            copy = self._copies[id(layer)] = self._rebuild(layer)
            if layer.supports_masking and not copy.supports_masking:
                copy.supports_masking = True  # Keras 3.16's recurrent layers would drop the mask.
                self.made_to_mask.append(copy)
        return self._copies[id(layer)]

    def fill(self, layer: Any, copy: Any) -> None:
        if getattr(layer, "stateful", False) and isinstance(layer, keras.layers.RNN):
            for state, value in zip(
                *map(tf.nest.flatten, (copy.states, layer.states)), strict=True
            ):
                state.assign(value)
        if isinstance(layer, _TT_LAYERS):
            copy.set_weights(layer.dense_weights())
        elif is_graph_model(layer):
            for inner in layer.layers:
                if id(inner) in self._copies:  # Input layers are not.
                    self.fill(inner, self._copies[id(inner)])
        elif parts := _parts(layer):
            # `Bidirectional` makes its own copy of what it is given, so look its parts up again.
            for part, part_copy in zip(parts, _parts(copy), strict=True):
                self.fill(part, part_copy)
        elif copy is not layer:
            _copy_state(layer, copy)

    def _rebuild(self, layer: Any) -> Any:
        layers = keras.layers
        if isinstance(layer, _TT_LAYERS):
            return layer.twin.from_config(twin_arguments(layer.twin_config()))
        if is_graph_model(layer):
            with overridden(layer, compiled=False):  # Or Keras 3 would rebuild its loss too.
                return keras.models.clone_model(layer, clone_function=self.copy)
        if isinstance(layer, layers.Lambda) or hasattr(layer, "get_vocabulary"):
            return layer  # Neither trains, and a config would not bring back code or a vocabulary.
        parts = [self.copy(part) for part in _parts(layer)]
        if not parts:
            if any(isinstance(inner, _TT_LAYERS) for inner in all_layers(layer)):
                raise _opaque(layer)
            return type(layer).from_config(layer.get_config())
        inner_keys = ("layer", "backward_layer", "cell", "cells")
        config = {key: value for key, value in layer.get_config().items() if key not in inner_keys}
        if isinstance(layer, layers.Bidirectional):
            return type(layer)(parts[0], backward_layer=parts[1], **config)
        return type(layer)(
            parts if isinstance(layer, layers.StackedRNNCells) else parts[0], **config
        )


def _parts(layer: Any) -> list[Any]:
    """Return the layers that one of Keras's wrappers holds."""
    layers, kind = keras.layers, type(layer)
    if kind is layers.Bidirectional:
        return [layer.forward_layer, layer.backward_layer]
    if kind is layers.TimeDistributed:
        return [layer.layer]
    if kind is layers.StackedRNNCells:
        return list(layer.cells)
    return [layer.cell] if kind is layers.RNN else []


def _copy_state(layer: Any, copy: Any) -> None:
    """Copy an ordinary layer's weights, and what `adapt` has taught it."""
    copy.set_weights(layer.get_weights())
    for inner in all_layers(copy):
        if isinstance(inner, keras.layers.Normalization):
            inner.finalize_state()


def _yields_mask(layer: Any) -> bool:
    outputs = tf.nest.flatten(getattr(layer, "output", []))
    return any(getattr(output, "_keras_mask", None) is not None for output in outputs)


def _opaque(layer: Any) -> TypeError:
    return TypeError(
        "`expand` takes Sequential and functional models, and cannot see inside "
        f"{type(layer).__name__}. Build the Keras twin of each TT layer there, and call "
        "`twin.set_weights(layer.dense_weights())`."
    )
