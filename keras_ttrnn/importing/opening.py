"""Take a model as a user may give it: itself, or the path of a Keras or an ONNX file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from keras_ttrnn.models.loading import load_model, refuse_pytorch


def is_onnx(model: Any) -> bool:
    return isinstance(model, str | os.PathLike) and Path(model).suffix.lower() == ".onnx"


def opened(model: Any, fixed: Mapping[str, float] | None = None) -> Any:
    refuse_pytorch(model)
    if is_onnx(model):
        from keras_ttrnn.importing.importing import import_onnx  # It needs the extra.

        return import_onnx(model, fixed)
    if fixed:
        raise ValueError("--fix is for an .onnx file.")
    return load_model(Path(model)) if isinstance(model, str | os.PathLike) else model
