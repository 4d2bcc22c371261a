"""What an export of one file returns."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ExportReport:
    """What `export_litert` or `export_onnx` wrote.

    Attributes:
        path: The file.
        size_bytes: Its size.
        max_error: The largest absolute difference between its outputs and Keras's, on one batch.
            Both compute in float32.
        notes: Sentences on what was not done as asked.
    """

    path: Path
    size_bytes: int
    max_error: float
    notes: tuple[str, ...] = ()
