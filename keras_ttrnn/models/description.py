"""The layer in which a model carries the description of its data, or of its ONNX file's ports."""

import json
import sys
from typing import Any

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, all_layers, input_structure, keras, register
from keras_ttrnn.targets.onnx.runtime import OnnxPort, Signature

_MOST_DEPTH = 100_000


@register
class DataDescription(keras.layers.Layer):
    """Passes its input on unchanged.

    A layer's config is the one part of a model that every way of saving and copying keeps.

    Args:
        content: Plain JSON values.
    """

    def __init__(self, content: dict[str, Any], **kwargs: object) -> None:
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
        # An imported graph can be thousands of layers deep, and Keras walks it by recursion as it
        # loads. It creates this layer before that, so this is the place to raise Python's limit.
        needed = 2 * min(entries.get("depth", 0), _MOST_DEPTH)
        sys.setrecursionlimit(max(sys.getrecursionlimit(), needed))

    def call(self, x: Tensor) -> Tensor:
        return x

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return input_shape

    def get_config(self) -> dict[str, object]:
        version = {"format_version": arguments.FORMAT_VERSION}
        return {**super().get_config(), "content": self.content, **version}


def description_of(model: keras.Model) -> dict[str, Any] | None:
    """Return None for a model that has none, or that joins several models which have."""
    found = [layer for layer in all_layers(model) if isinstance(layer, DataDescription)]
    return found[0].content if len(found) == 1 else None


def signature_of(model: keras.Model) -> Signature | None:
    """Return None for a model that was not imported, or that has since been given other outputs."""
    outputs = [] if input_structure(model) is None else model.outputs
    layers = (y._keras_history[0] for y in outputs)
    found = (x.content.get("signature") for x in layers if isinstance(x, DataDescription))
    stored = next(found, None)
    if stored is None or len(stored["outputs"]) != len(outputs):
        return None
    return Signature(*([OnnxPort(**x) for x in stored[side]] for side in ("inputs", "outputs")))
