"""Where an export of one file writes, and what it returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn import files


@dataclass(frozen=True)
class Score:
    """The model's own score `before` the export and `after` it, by the `metric` of `evaluate`."""

    metric: str
    before: float
    after: float
    examples: int


@dataclass(frozen=True)
class ExportReport:
    """What `export_litert` or `export_onnx` wrote.

    Attributes:
        path: The file.
        size_bytes: Its size.
        max_error: The largest absolute difference between its outputs and Keras's, on one batch.
            Both compute in float32.
        notes: Sentences on what was not done as asked, or on a large error.
        score: On `data`, if that has targets.
    """

    path: Path
    size_bytes: int
    max_error: float
    notes: tuple[str, ...] = ()
    score: Score | None = None


def checked_target(path: str | os.PathLike[str], ending: str, model: Any) -> Path:
    """Refuse a folder, and a name that may well be the model's own file."""
    target = Path(path)
    if target.suffix.lower() in (".keras", ".h5") or target.is_dir():
        raise ValueError(f"`path` must name the {ending} file to write. Received: {str(target)!r}")
    if isinstance(model, str | os.PathLike):
        files.refuse_overwriting(Path(model), target)
    return target
