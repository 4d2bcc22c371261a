"""Run `keras-ttrnn export`."""

import argparse
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.cli.options import carry_of, fixed_of, given
from keras_ttrnn.export.c.exporting import export_c
from keras_ttrnn.export.onnx import export_onnx
from keras_ttrnn.layers.backend.compat import tensorflow
from keras_ttrnn.models.loading import opened
from keras_ttrnn.reporting import BaseReport

_ENDINGS = {".c": "c", ".h": "c", ".onnx": "onnx", ".tflite": "litert"}
_OF_C = ("data", "quantize", "audio", "integer", "device", "front_end", "carry")
_FLAGS = {
    "c": _OF_C,
    "arduino": _OF_C,
    "onnx": ("data", "streaming"),
    "litert": ("data", "batch_size", "steps", "quantize", "streaming"),
}


def run(options: argparse.Namespace) -> BaseReport:
    path = Path(options.out or options.model.parent)
    implied = None if path.is_dir() else _ENDINGS.get(path.suffix.lower())
    kind = options.format or implied or ("c" if options.integer else "litert")
    if implied not in (None, kind):
        raise ValueError(f"--out {options.out} has the ending of another format than {kind}.")
    named = given(options, *(name for names in _FLAGS.values() for name in names))
    flags = {name: value for name, value in named.items() if value is not False}
    flags |= {"carry": carry_of(options)} if options.carry else {}
    if unused := [name for name in flags if name not in _FLAGS[kind]]:
        raise ValueError(f"--{unused[0].replace('_', '-')} is not for the format {kind}.")
    if kind == "litert":
        tensorflow("Unlike --format c and onnx, LiteRT")
    model = opened(options.model, fixed_of(options))
    files.refuse_overwriting(options.model, path)
    is_folder = (path.is_dir() and not (path / "library.properties").exists()) or not options.out
    is_stem = kind in ("c", "arduino") and not is_folder and not options.out.endswith("/")
    if not implied and not is_stem:
        ending = next((ending for ending in _ENDINGS if _ENDINGS[ending] == kind), ".c")
        path /= options.model.stem + ending
    for source in filter(None, (options.model, options.data)):
        files.refuse_overwriting(Path(source), path)
    if kind in ("c", "arduino"):
        return export_c(model, path, **flags, arduino=kind == "arduino")
    if kind == "onnx":
        return export_onnx(model, path, **flags)
    from keras_ttrnn.export.litert.exporting import export_litert  # It imports TensorFlow.

    return export_litert(model, path, **flags)
