"""Run `keras-ttrnn compress`."""

import argparse
import contextlib
import dataclasses
import shutil

from keras_ttrnn import files
from keras_ttrnn.cli.options import QUESTION_FLAGS, carry_of, fixed_of, given
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.detectors import read_sounds
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.sources import examples_of
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.onnx import export_onnx, is_ours, is_streaming_file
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
    for source in filter(None, (options.model, options.data)):
        files.refuse_overwriting(source, path)
    files.prepare_folder(path.parent)
    goal = given(options, "rank", "max_params", "tolerance", "max_error")
    limits = Limits.of(**given(options, "device", "max_flash", "max_ram", "max_instructions"))
    if not goal and not (limits and limits.has_any):
        goal = {"max_params": max(1, model.count_params() // 10)}
    flags = given(options, *QUESTION_FLAGS)
    if options.data is None and flags:
        raise ValueError(f"--{next(iter(flags)).replace('_', '-')} needs --data.")
    sounds = read_sounds(model, options.data, options.negatives, options.seed)
    data, notes = examples_of(sounds or options.data, model, flags, options.seed, carry)
    if isinstance(data, tuple) and not is_imported:
        with contextlib.suppress(ValueError):  # Its loss may be code that is not here.
            model = load_model(options.model, compile=True)
    checkpoints = path.with_name(f".{path.name}.partial") if options.out else None
    try:
        small, report = compress_and_report(
            model,
            Goal(**goal, limits=limits),
            data,
            **given(options, "layers", "cores", "steps"),
            folder=checkpoints,
            carry=carry,
            source=options.model if is_imported else None,
            sounds=sounds,
        )
    except TypeError as error:  # The model is of a kind that cannot be copied.
        raise ValueError(str(error)) from error
    if is_onnx(path):
        export_onnx(small, path, streaming=is_imported and is_streaming_file(options.model))
    else:
        with files.replacing(path) as draft:
            small.save(str(draft))
    if checkpoints:
        shutil.rmtree(checkpoints, ignore_errors=True)
    results = {"path": str(path), **dataclasses.asdict(report), "notes": [*notes, *report.notes]}
    return Result(results, [*notes, *report.blocks(), f"Saved {str(path)!r}."])
