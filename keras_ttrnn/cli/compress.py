"""Turn a trained Keras model into a smaller TT model."""

import argparse
import dataclasses
from pathlib import Path

from keras_ttrnn.cli.options import given, integer
from keras_ttrnn.cli.result import Result
from keras_ttrnn.compression.compress import Goal, compress_and_report
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.output import files
from keras_ttrnn.tasks.data.sources import load_inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras or .h5 file")
    goal = parser.add_mutually_exclusive_group().add_argument
    goal("--rank", type=integer(), help="of every layer")
    goal("--max-params", type=integer(), help="of the whole model (a tenth of MODEL's)")
    goal("--tolerance", type=float, help="the most relative error of a matrix, from 0 to 1")
    add("--data", type=Path, help="inputs to distil on: an .npy file, or an .npz with x_train or x")
    add("--layers", nargs="+", metavar="NAME", help="replace only these")
    add("--cores", type=integer(), help="cores in a train (2)")
    add("--steps", type=integer(), help="batches to distil on (300 to 3,000, by the data's size)")
    add("--out", type=Path, help="a .keras file, or a folder for one (MODEL_tt.keras beside MODEL)")


def run(options: argparse.Namespace) -> Result:
    model, path = load_model(options.model), options.out or options.model.parent
    files.refuse_overwriting(options.model, path)
    if path.suffix != ".keras":
        path /= f"{options.model.stem}_tt.keras"
    files.refuse_overwriting(options.model, path)
    files.prepare_folder(path.parent)
    goal = given(options, "rank", "max_params", "tolerance")
    data = load_inputs(options.data) if options.data else None
    try:
        small, report = compress_and_report(
            model,
            Goal(**goal or {"max_params": max(1, model.count_params() // 10)}),
            data,
            **given(options, "layers", "cores", "steps"),
        )
    except TypeError as error:  # The model is of a kind that cannot be copied.
        raise ValueError(str(error)) from error
    with files.replacing(path) as draft:
        small.save(str(draft))
    results = {"path": str(path), **dataclasses.asdict(report)}
    return Result(results, [*report.blocks(), f"Saved {str(path)!r}."])
