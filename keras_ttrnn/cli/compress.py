"""Run `keras-ttrnn compress`."""

import argparse
import contextlib
import shutil
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.cli.options import QUESTION_FLAGS, carry_of, fixed_of, given
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.scoring import OnnxSource
from keras_ttrnn.data.arrays import is_npz
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.onnx import export_onnx, is_ours
from keras_ttrnn.models.loading import is_onnx, load_model, opened
from keras_ttrnn.reporting import Result


def run(options: argparse.Namespace) -> Result:
    model, carry = opened(options.model, fixed_of(options)), carry_of(options)
    path, is_imported = options.out or options.model.parent, is_onnx(options.model)
    files.refuse_overwriting(options.model, path)
    if path.suffix != ".keras" and not is_onnx(path):
        path /= f"{options.model.stem}_tt{'.onnx' if is_imported else '.keras'}"
    if is_onnx(path):
        files.refuse_replacing(path, is_ours)
        lower(model)  # It names a layer that cannot be written, before any work is done.
    for each in filter(None, (options.model, options.data)):
        files.refuse_overwriting(each, path)
    files.prepare_folder(path.parent)
    goal = given(options, "rank", "max_params", "tolerance", "max_error")
    limits = Limits.of(**given(options, "device", "max_flash", "max_ram", "max_instructions"))
    if not goal and not (limits and limits.has_any):
        goal = {"max_params": max(1, model.count_params() // 10)}
    flags = given(options, *QUESTION_FLAGS)
    if options.data is None and flags:
        raise ValueError(f"--{next(iter(flags)).replace('_', '-')} needs --data.")
    may_have_labels = options.data and Path(options.data).is_file() and is_npz(Path(options.data))
    if may_have_labels and not is_imported:
        with contextlib.suppress(ValueError):  # Its loss may be code that is not here.
            model = load_model(options.model, compile=True)
    source = OnnxSource.read(options.model) if is_imported else None
    checkpoints = path.with_name(f".{path.name}.partial") if options.out else None
    try:
        small, report = compress_and_report(
            model,
            Goal(**goal, limits=limits),
            options.data,
            **given(options, "layers", "cores", "steps", "negatives", "seed"),
            flags=flags,
            folder=checkpoints,
            carry=carry,
            timed=source,
        )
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
