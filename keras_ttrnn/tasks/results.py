"""What the reports of `compare` and `find` both say."""

import dataclasses
import shlex
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Text
from keras_ttrnn.data.stored_schema import stream_of


def about_data(data: Dataset) -> dict[str, Any]:
    """Return what a program needs in order to feed a saved model, and to read its outputs."""
    return {
        "test_examples": len(data.test.y),
        "classes": data.schema.target.classes,
        "features": [feature.name for feature in data.schema.features],
        "notes": data.notes,
    }


def about_stream(model: keras.Model) -> dict[str, Any] | None:
    """Return what validation found of a model of a stream."""
    stream = stream_of(model)
    return {**dataclasses.asdict(stream), "is_endless": stream.is_endless} if stream else None


def next_commands(data: Dataset, model: Path, has_own_data: bool = True) -> str:
    path = shlex.quote(str(model))
    new = "PROMPT" if isinstance(data.schema.source, Text) else "DATA"
    lines = [f"keras-ttrnn predict {path} {new}"] * has_own_data
    lines += [f"keras-ttrnn listen {path} FILE"] * bool(data.backgrounds)
    return "\n".join(["Next:", *lines, f"keras-ttrnn export {path} --format c"])
