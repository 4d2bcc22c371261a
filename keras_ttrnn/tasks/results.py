"""What the reports of `compare` and `find` both say."""

import shlex
from pathlib import Path
from typing import Any

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Text


def about_data(data: Dataset) -> dict[str, Any]:
    """Return what a program needs in order to feed a saved model, and to read its outputs."""
    return {
        "test_examples": len(data.test.y),
        "classes": data.schema.target.classes,
        "features": [feature.name for feature in data.schema.features],
        "notes": data.notes,
    }


def next_commands(data: Dataset, model: Path, has_own_data: bool = True) -> str:
    path, new = (
        shlex.quote(str(model)),
        "PROMPT" if isinstance(data.schema.source, Text) else "DATA",
    )
    lines = [f"keras-ttrnn predict {path} {new}"] * has_own_data
    return "\n".join(["Next:", *lines, f"keras-ttrnn export {path} --format c"])
