"""Run `keras-ttrnn export`."""

import argparse
import dataclasses
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.cli.options import carry_of, fixed_of, given
from keras_ttrnn.data.metrics import ACCURACY, BALANCED_ACCURACY, BITS, MAE
from keras_ttrnn.export.c.exporting import CReport, export_c
from keras_ttrnn.export.onnx.exporting import export_onnx
from keras_ttrnn.export.report import ExportReport
from keras_ttrnn.layers.backend.compat import keras, tensorflow
from keras_ttrnn.models.importing.opening import opened, original_of
from keras_ttrnn.reporting import Result

_ENDINGS = {".c": "c", ".h": "c", ".onnx": "onnx", ".tflite": "litert"}
_OF_C = ("data", "quantize", "audio", "integer", "device", "front_end", "carry")
_FLAGS = {
    "c": _OF_C,
    "arduino": _OF_C,
    "onnx": ("data", "streaming"),
    "litert": ("data", "batch_size", "steps", "quantize", "streaming"),
}


def run(options: argparse.Namespace) -> Result:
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
        return _c_result(export_c(model, path, **flags, arduino=kind == "arduino"), options, model)
    if kind == "onnx":
        report = export_onnx(model, path, **flags)
    else:
        from keras_ttrnn.export.litert.exporting import export_litert  # It imports TensorFlow.

        report = export_litert(model, path, **flags)
    summary = f"Wrote {str(path)!r}: {report.size_bytes / 1000:,.1f} KB."
    data = {**dataclasses.asdict(report), "path": str(path)}
    return Result(data, [summary, *_findings(report, options, model)])


def _c_result(report: CReport, options: argparse.Namespace, model: keras.Model) -> Result:
    paths = {"header": str(report.header), "source": str(report.source)}
    lines = [f"Wrote {paths['header']!r} and {paths['source']!r}."]
    flash, ram, frame = report.flash_bytes, report.ram_bytes, report.front_end_instructions
    if report.device:
        work = f"{report.instructions:,} instructions a step"
        work += f", and {frame:,} for the front end" if frame else ""
        sizes = f"{flash:,} bytes of flash, {ram:,} of RAM"
        whole = ", in total with the front end" if frame else ""
        lines += [f"On a {report.device}{whole}: about {sizes} and {work}."]
    else:
        sizes = f"{flash / 1000:,.1f} KB of constants, {ram / 1000:,.1f} KB of state and scratch"
        lines += [f"{sizes}. The code comes on top; --device counts it."]
    lines += [f"A stream's output lags by {report.delay} frames."] if report.delay else []
    lines += (
        [] if report.streams else ["The model needs the whole sequence, so it has `run` alone."]
    )
    return Result(
        {**dataclasses.asdict(report), **paths}, [*lines, *_findings(report, options, model)]
    )


def _findings(
    report: CReport | ExportReport, options: argparse.Namespace, model: keras.Model
) -> list[str]:
    if report.max_error is None:
        return ["It was not compiled or checked here.", *report.notes]
    inputs = "your data" if options.data else "random inputs"
    oracle = "the ONNX file" if options.data and original_of(model) else "Keras"
    lines = [f"Largest error against {oracle}, on {inputs}: {report.max_error:.2g}."]
    if score := report.score:
        metrics = ACCURACY, BALANCED_ACCURACY, BITS, MAE
        (metric,) = (each for each in metrics if each.name == score.metric)
        form = metric.form.replace(".1%", ".2%")  # Quantising often costs under a tenth of a point.
        lines.append(
            f"{metric.title.capitalize()} on {score.examples:,} examples: "
            f"{form.format(score.before)} before, and {form.format(score.after)} after."
        )
    return [*lines, *report.notes]
