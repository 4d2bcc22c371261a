"""Write a saved Keras model as a LiteRT file, and check the file against the model."""

import argparse
from pathlib import Path

from keras_ttrnn.cli.options import given, integer
from keras_ttrnn.cli.result import Result
from keras_ttrnn.export.litert import QUANTIZATIONS, export_litert
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.output import files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras or .h5 file")
    add("--out", type=Path, help="a .tflite file, or a folder for one (beside MODEL)")
    add("--batch-size", type=integer(), help="sequences that the file takes at once (1)")
    add("--steps", type=integer(), help="fix a length that the model leaves open")
    add("--quantize", choices=QUANTIZATIONS, help="store the weights in this type")
    add("--streaming", action="store_true", help="one step at a time, with explicit state")


def run(options: argparse.Namespace) -> Result:
    model, path = load_model(options.model), options.out or options.model.parent
    files.refuse_overwriting(options.model, path)
    if path.suffix.lower() != ".tflite":
        path /= f"{options.model.stem}.tflite"
    files.refuse_overwriting(options.model, path)
    report = export_litert(
        model, path, **given(options, "batch_size", "quantize", "streaming", "steps")
    )
    summary = (
        f"Wrote {str(path)!r}: {report.size_bytes / 1000:,.1f} KB. "
        f"Largest error against Keras, on random inputs: {report.max_error:.2g}."
    )
    data = {"path": str(path), "size_bytes": report.size_bytes, "max_error": report.max_error}
    return Result(data, [summary])
