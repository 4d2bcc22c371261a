"""Take a model as a user may give it: itself, or the path of a Keras or an ONNX file."""

import hashlib
import os
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.loading import load_model, refuse_pytorch

if TYPE_CHECKING:
    from keras_ttrnn.models.importing.checking import Original

# For each imported model: its file, and a digest of the weights that it was given.
_ORIGINALS: "weakref.WeakKeyDictionary[keras.Model, tuple[Original, bytes]]"
_ORIGINALS = weakref.WeakKeyDictionary()


def is_onnx(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) and Path(model).suffix.lower() == ".onnx"


def opened(model: Any, fixed: Mapping[str, float] | None = None) -> Any:
    refuse_pytorch(model)
    if is_onnx(model):
        from keras_ttrnn.models.importing.importing import import_onnx  # It needs the extra.

        return import_onnx(model, fixed)
    if fixed:
        raise ValueError("--fix is for an .onnx file.")
    return load_model(Path(model)) if isinstance(model, str | os.PathLike) else model


def remember(model: keras.Model, original: "Original") -> None:
    _ORIGINALS[model] = original, _digest(model)


def original_of(model: keras.Model) -> "Original | None":
    """Return the file that a model was imported from, unless its weights have changed since."""
    original, digest = _ORIGINALS.get(model, (None, b""))
    return original if original and digest == _digest(model) else None


def _digest(model: keras.Model) -> bytes:
    return hashlib.sha256(b"".join(each.tobytes() for each in model.get_weights())).digest()
