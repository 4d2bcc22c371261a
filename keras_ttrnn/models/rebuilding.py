"""Copy a model with some of its layers replaced, wherever they lie."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import tensorflow as tf

from keras_ttrnn.backend.compat import all_layers, is_graph_model, keras
from keras_ttrnn.models.overriding import overridden


def walk(layer: Any, parents: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """Yield the path to each layer that `Rebuilder` can reach and cannot see inside.

    A path runs from `layer` through nested models and wrappers. A shared layer has several.
    """
    inner = layer.layers if is_graph_model(layer) else _parts(layer)
    if not inner:
        yield (*parents, layer)
    for each in inner:
        yield from walk(each, (*parents, layer))


class Rebuilder:
    """Copies layers first, and fills in weights afterwards, when the new model has built them.

    Args:
        replacements: The new, unbuilt layer for the `id` of each layer that is to go.
        transfer: Gives a built replacement its weights: it is called with the old and the new.

    Attributes:
        pairs: Each layer that was filled in, with its copy or replacement.
        made_to_mask: Copies that pass their mask on only because they were told to.
    """

    def __init__(
        self,
        replacements: Mapping[int, Any] | None = None,
        transfer: Callable[[Any, Any], None] = lambda *_: None,
    ) -> None:
        self._replacements, self._transfer = replacements or {}, transfer
        self._copies: dict[int, Any] = {}
        self.pairs: dict[int, tuple[Any, Any]] = {}
        self.made_to_mask: list[Any] = []

    def rebuild(self, model: Any) -> Any:
        """Return the copy, which has weights of its own and is not compiled."""
        copy = self._copy(model)
        self._fill(model, copy)
        return copy

    def _copy(self, layer: Any) -> Any:
        if not isinstance(layer, keras.layers.Layer):
            return layer  # A bare operation of a functional model, such as `+`.
        if id(layer) not in self._copies:
            copy = self._copies[id(layer)] = self._unfilled(layer)
            if layer.supports_masking and not copy.supports_masking:
                copy.supports_masking = True  # Keras 3.16's recurrent layers would drop the mask.
                self.made_to_mask.append(copy)
        return self._copies[id(layer)]

    def _unfilled(self, layer: Any) -> Any:
        layers = keras.layers
        if id(layer) in self._replacements:
            return self._replacements[id(layer)]
        if is_graph_model(layer):
            with overridden(layer, compiled=False):  # Or Keras 3 would rebuild its loss too.
                return keras.models.clone_model(layer, clone_function=self._copy)
        if isinstance(layer, layers.Lambda) or hasattr(layer, "get_vocabulary"):
            return layer  # Neither trains, and a config would not bring back code or a vocabulary.
        parts = [self._copy(part) for part in _parts(layer)]
        if not parts:
            return type(layer).from_config(layer.get_config())
        inner_keys = ("layer", "backward_layer", "cell", "cells")
        config = {key: value for key, value in layer.get_config().items() if key not in inner_keys}
        if isinstance(layer, layers.Bidirectional):
            return type(layer)(parts[0], backward_layer=parts[1], **config)
        return type(layer)(
            parts if isinstance(layer, layers.StackedRNNCells) else parts[0], **config
        )

    def _fill(self, layer: Any, copy: Any) -> None:
        self.pairs[id(copy)] = layer, copy
        if getattr(layer, "stateful", False) and isinstance(layer, keras.layers.RNN):
            for state, value in zip(
                *map(tf.nest.flatten, (copy.states, layer.states)), strict=True
            ):
                state.assign(value)
        if id(layer) in self._replacements:
            self._transfer(layer, copy)
        elif is_graph_model(layer):
            for inner in layer.layers:
                if id(inner) in self._copies:  # Input layers are not.
                    self._fill(inner, self._copies[id(inner)])
        elif parts := _parts(layer):
            # `Bidirectional` makes its own copy of what it is given, so look its parts up again.
            for part, part_copy in zip(parts, _parts(copy), strict=True):
                self._fill(part, part_copy)
        elif copy is not layer:
            _copy_state(layer, copy)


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
