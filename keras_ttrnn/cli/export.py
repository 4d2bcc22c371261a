"""Run `keras-ttrnn export`."""

import argparse
from pathlib import Path
from typing import Any

from keras_ttrnn.cli.options import given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.export.c.exporting import export_c
from keras_ttrnn.export.litert.exporting import export_litert
from keras_ttrnn.export.onnx.exporting import export_onnx
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.output import files

_ENDINGS = {".c": "c", ".h": "c", ".onnx": "onnx", ".tflite": "litert"}
_FLAGS = {
    "c": ("quantize", "audio"),
    "onnx": ("streaming",),
    "litert": ("batch_size", "steps", "quantize", "streaming"),
}


def run(options: argparse.Namespace) -> Result:
    path = Path(options.out or options.model.parent)
    implied = None if path.is_dir() else _ENDINGS.get(path.suffix.lower())
    kind = options.format or implied or "litert"
    if implied not in (None, kind):
        raise ValueError(f"--out {options.out} has the ending of another format than {kind}.")
    flags = {name: value for name, value in given(options, *_all_flags()).items() if value}
    if unused := [name for name in flags if name not in _FLAGS[kind]]:
        raise ValueError(f"--{unused[0].replace('_', '-')} is not for the format {kind}.")
    model = load_model(options.model)
    files.refuse_overwriting(options.model, path)
    is_stem = kind == "c" and not path.is_dir() and not options.out.endswith("/")
    if not implied and not is_stem:
        ending = next(ending for ending in _ENDINGS if _ENDINGS[ending] == kind)
        path /= options.model.stem + ending
    files.refuse_overwriting(options.model, path)
    if kind == "c":
        return _c_result(export_c(model, path, **flags))
    report = (export_onnx if kind == "onnx" else export_litert)(model, path, **flags)
    summary = f"Wrote {str(path)!r}: {report.size_bytes / 1000:,.1f} KB. {_check(report)}"
    return Result({**vars(report), "path": str(path)}, [summary, *report.notes])


def _all_flags() -> list[str]:
    return [name for names in _FLAGS.values() for name in names]


def _c_result(report: Any) -> Result:
    paths = {"header": str(report.header), "source": str(report.source)}
    summary = (
        f"Wrote {paths['header']!r} and {paths['source']!r}: {report.flash_bytes / 1000:,.1f} KB "
        f"of constants, {report.ram_bytes / 1000:,.1f} KB of state and scratch. {_check(report)}"
    )
    notes = [] if report.streams else ["The model needs the whole sequence, so it has `run` alone."]
    return Result({**vars(report), **paths}, [summary, *notes])


def _check(report: Any) -> str:
    if report.max_error is None:
        return "It was not compiled or checked here."
    return f"Largest error against Keras, on random inputs: {report.max_error:.2g}."
