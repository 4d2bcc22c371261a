"""What an export returns and prints, and where it may write."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from rich.table import Table

from keras_ttrnn import files
from keras_ttrnn.data.metrics import ACCURACY, BALANCED_ACCURACY, BITS, MAE
from keras_ttrnn.reporting import BaseReport


@dataclass(frozen=True)
class Score:
    """The model's own score `before` the export and `after` it, by the `metric` of `evaluate`."""

    metric: str
    before: float
    after: float
    examples: int

    def sentence(self) -> str:
        (metric,) = (x for x in (ACCURACY, BALANCED_ACCURACY, BITS, MAE) if x.name == self.metric)
        form = metric.form.replace(".1%", ".2%")  # Quantising often costs under a tenth of a point.
        return (
            f"{metric.title.capitalize()} on {self.examples:,} examples: "
            f"{form.format(self.before)} before, and {form.format(self.after)} after."
        )


@dataclass(frozen=True, repr=False)
class CheckedExport(BaseReport):
    """What the reports of all formats share. `checked_against` says how `max_error` was found."""

    checked_against: str = field(kw_only=True)

    def as_json(self) -> dict[str, object]:
        return {name: str(x) if isinstance(x, Path) else x for name, x in asdict(self).items()}

    def _findings(self, max_error: float | None, score: Score | None) -> list[str]:
        if max_error is None:
            return ["It was not compiled or checked here."]
        error = f"Largest error against {self.checked_against}: {max_error:.2g}."
        return [error, score.sentence()] if score else [error]


@dataclass(frozen=True, repr=False)
class ExportReport(CheckedExport):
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

    def blocks(self) -> list[str | Table]:
        wrote = f"Wrote {str(self.path)!r}: {self.size_bytes / 1000:,.1f} KB."
        return [wrote, *self._findings(self.max_error, self.score), *self.notes]


def checked_target(
    path: str | os.PathLike[str], ending: str, model: object, is_ours: Callable[[Path], bool]
) -> Path:
    """Refuse a folder, the model's own file, and any file that no export wrote."""
    target = Path(path)
    if target.suffix.lower() in (".keras", ".h5") or target.is_dir():
        raise ValueError(f"`path` must name the {ending} file to write. Received: {str(target)!r}")
    files.refuse_overwriting(target, [model])
    files.refuse_replacing(target, is_ours)
    return target
