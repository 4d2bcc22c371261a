"""Run `keras-ttrnn compress` and `export`, which turn one model file into another."""

import contextlib
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from keras_ttrnn import files
from keras_ttrnn.data.arrays import is_npz
from keras_ttrnn.data.question import TABLE_FLAGS
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.c.exporting import export_c
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.onnx import export_onnx, is_ours
from keras_ttrnn.layers.backend.compat import tensorflow
from keras_ttrnn.models.loading import is_onnx, load_model, opened
from keras_ttrnn.reporting import BaseReport, Result

Pairs = Sequence[tuple[str, Any]]

_ENDINGS = {".c": "c", ".h": "c", ".onnx": "onnx", ".tflite": "litert"}
_OF_C = ("data", "quantize", "audio", "integer", "device", "front_end", "carry")
_FLAGS = {
    "c": _OF_C,
    "arduino": _OF_C,
    "onnx": ("data", "streaming"),
    "litert": ("data", "batch_size", "steps", "quantize", "streaming"),
}


def export(model: Path, out: str | None = None, fix: Pairs = (), **given: Any) -> BaseReport:
    path = Path(out or model.parent)
    implied = None if path.is_dir() else _ENDINGS.get(path.suffix.lower())
    kind = given.pop("format", implied or ("c" if given["integer"] else "litert"))
    if implied not in (None, kind):
        raise ValueError(f"--out {out} has the ending of another format than {kind}.")
    flags = {name: value for name, value in given.items() if value is not False}
    flags |= {"carry": _carried(flags["carry"])} if "carry" in flags else {}
    if unused := [name for name in flags if name not in _FLAGS[kind]]:
        raise ValueError(f"--{unused[0].replace('_', '-')} is not for the format {kind}.")
    if kind == "litert":
        tensorflow("Unlike --format c and onnx, LiteRT")
    network = opened(model, dict(fix))
    files.refuse_overwriting(path, [model])
    is_folder = path.is_dir() and not (path / "library.properties").exists()
    is_stem = kind in ("c", "arduino") and out and not is_folder and not out.endswith("/")
    if not implied and not is_stem:
        ending = next((ending for ending in _ENDINGS if _ENDINGS[ending] == kind), ".c")
        path /= model.stem + ending
    files.refuse_overwriting(path, [model, flags.get("data")])
    if kind in ("c", "arduino"):
        return export_c(network, path, **flags, arduino=kind == "arduino")
    if kind == "onnx":
        return export_onnx(network, path, **flags)
    from keras_ttrnn.export.litert import export_litert  # It imports TensorFlow.

    return export_litert(network, path, **flags)


def compress(
    model: Path,
    out: Path | None = None,
    data: Path | None = None,
    fix: Pairs = (),
    carry: Pairs = (),
    **flags: Any,
) -> Result:
    # These import TensorFlow, which `export` does not need.
    from keras_ttrnn.compression.compress import compress_and_report
    from keras_ttrnn.compression.planner import Goal
    from keras_ttrnn.compression.report import OnnxSource

    def taken(*names: str) -> dict[str, Any]:
        return {name: flags.pop(name) for name in names if name in flags}

    network, path, is_imported = opened(model, dict(fix)), out or model.parent, is_onnx(model)
    files.refuse_overwriting(path, [model])
    if path.suffix != ".keras" and not is_onnx(path):
        path /= f"{model.stem}_tt{'.onnx' if is_imported else '.keras'}"
    if is_onnx(path):
        files.refuse_replacing(path, is_ours)
        lower(network)  # It names a layer that cannot be written, before any work is done.
    files.prepare([path], inputs=[model, data])
    goal = taken("rank", "max_params", "tolerance", "max_error")
    limits = Limits.of(**taken("device", "max_flash", "max_ram", "max_instructions"))
    if not goal and not (limits and limits.has_any):
        goal = {"max_params": max(1, network.count_params() // 10)}
    question = taken(*TABLE_FLAGS, "target_is")
    if data is None and question:
        raise ValueError(f"--{next(iter(question)).replace('_', '-')} needs --data.")
    if data and data.is_file() and is_npz(data) and not is_imported:  # It may hold labels.
        with contextlib.suppress(ValueError):  # The model's loss may be code that is not here.
            network = load_model(model, compile=True)
    source = OnnxSource.read(model) if is_imported else None
    checkpoints = path.with_name(f".{path.name}.partial") if out else None
    flags.update(flags=question, folder=checkpoints, carry=_carried(carry), timed=source)
    try:
        small, report = compress_and_report(network, Goal(**goal, limits=limits), data, **flags)
    except TypeError as error:  # The model is of a kind that cannot be copied.
        raise ValueError(str(error)) from error
    if is_onnx(path):
        export_onnx(small, path, streaming=source is not None and source.is_stream)
    else:
        with files.replacing(path) as draft:
            small.save(str(draft))
    if checkpoints:
        shutil.rmtree(checkpoints, ignore_errors=True)
    blocks = [*report.blocks(), f"Saved {str(path)!r}."]
    return Result({"path": str(path), **report.as_json()}, blocks)


def _carried(pairs: Pairs) -> dict[str, Any] | None:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("--carry names one output twice.")
    return dict(pairs) or None
