"""The layer in which a model carries the description of its data."""

import json
import sys
from typing import Any

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, keras, register

_MOST_DEPTH = 100_000


@register
class DataDescription(keras.layers.Layer):
    """Passes its input on unchanged.

    A layer's config is the one part of a model that every way of saving and copying keeps.

    Args:
        content: Plain JSON values.
    """

    def __init__(self, content: dict[str, Any], **kwargs: Any) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "autocast": False})
        self._text = "{}"  # Keras would track each list in a dict.
        self.add(**content)
        self.supports_masking = True

    @property
    def content(self) -> dict[str, Any]:
        return dict(json.loads(self._text))

    def add(self, **entries: Any) -> None:
        self._text = json.dumps(self.content | entries)
        # Keras follows a graph by recursion, and an imported one can be thousands of layers deep.
        needed = 2 * min(entries.get("depth", 0), _MOST_DEPTH)
        sys.setrecursionlimit(max(sys.getrecursionlimit(), needed))

    def call(self, x: Tensor) -> Tensor:
        return x

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        version = {"format_version": arguments.FORMAT_VERSION}
        return {**super().get_config(), "content": self.content, **version}


def description_of(model: keras.Model) -> dict[str, Any] | None:
    """Return None for a model that has none, or that joins several models which have."""
    found = [layer for layer in all_layers(model) if isinstance(layer, DataDescription)]
    return found[0].content if len(found) == 1 else None
