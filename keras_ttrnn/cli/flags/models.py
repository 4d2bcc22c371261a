"""The commands that lead from data or a trained model to a small one on a device."""

import functools
from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any

from keras_ttrnn.cli.flags.values import (
    CELLS,
    add_size_flags,
    horizons,
    integer,
    pair,
    positive_number,
    settings,
)
from keras_ttrnn.data.question import TARGET_KINDS
from keras_ttrnn.maths.tt.designs import FACTORINGS
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from keras_ttrnn.targets.c import devices


def compare(parser: ArgumentParser) -> None:
    """Train a TT model, and dense ones of its width and of its size, and say which to use."""
    add = parser.add_argument
    _add_task_flags(parser)
    add_size_flags(parser, units=256, rank=4)
    add("--factoring", choices=FACTORINGS, help="of the trains (balanced)")
    add("--recurrent-factoring", choices=FACTORINGS, help="of the recurrent kernel (--factoring)")
    for name in ("cores", "rank"):
        add(f"--recurrent-{name}", type=integer(), help=f"of the recurrent kernel (--{name})")
    add("--out", type=Path, metavar="DIR", help="save the models and the learning curves here")
    parser.epilog = (
        "--json gives dense, tt and small_dense (each with units, params, score, step_ms, "
        "file_bytes, by_class and validation by epoch; null if no dense model is that small), "
        "naive, metric, baselines, "
        "coverage, verdict, stream, classes, features, notes and test_examples."
    )


def search(parser: ArgumentParser) -> None:
    """Find the best model for your data within a budget. Run the same command to resume."""
    add = parser.add_argument
    _add_task_flags(parser)
    add(
        "--units",
        type=integer(),
        help="of the recurrent layer (256, or searched)",
    )
    add(
        "--max-params",
        type=integer(),
        help="of the whole model: also searches units, each kernel and dense models",
    )
    add("--max-operations", type=integer(), help="the most operations of one recurrent step")
    _add_device_flags(parser)
    add("--cores", type=integer(), nargs="+", help="numbers of cores to try (in a budget, 1 2)")
    add("--ranks", type=integer(), nargs="+", help="ranks to try (in a budget, 2 4 8 16)")
    add("--layouts", choices=LAYOUTS, nargs="+", help="layouts to try (in a budget, merged)")
    add(
        "--trials",
        type=integer(),
        help="models to train, earlier ones included (10, or 12 in a budget)",
    )
    add(
        "--tuner",
        choices=("bayesian", "random"),
        help="picks trials once a budget's own are done (bayesian)",
    )
    add("--out", type=Path, metavar="DIR", default=Path("search"), help="for all files (search)")
    parser.epilog = (
        "--json gives trials (each with params, score and its sizes), best, dense, code, metric, "
        "test_score, joined_test_score, stream, naive, baselines, by_horizon, coverage, "
        "by_class, test_examples, classes, features and notes. With --device, each trial also has "
        "flash_bytes, ram_bytes and instructions."
    )


def predict(parser: ArgumentParser) -> None:
    """Answer new data with a model that `search` or `compare` saved."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file")
    kinds = "a table, an .npy or .npz file, an audio file or a folder of them"
    add("data", metavar="DATA", help=f"{kinds}; for text, a prompt or a file that holds one")
    add("--out", type=Path, metavar="FILE", help="write the CSV here (standard output)")
    add("--length", type=integer(), help="text: characters to add (200)")
    add("--temperature", type=float, help="text: 0 takes the likeliest, 1 draws by chance (0)")
    add("--seed", type=integer(0), help="text: for the draws (0)")
    parser.epilog = "--json gives predictions, a list of rows; with --out, path, rows and columns."


def evaluate(parser: ArgumentParser) -> None:
    """Score such a model on data with targets, beside the simple answers that it has to beat."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file")
    kinds = "a table, an .npz file, a text file, or a folder of audio for each class"
    add("data", metavar="DATA", help=kinds)
    add("--out", type=Path, help="draw the errors in this .png file, or in this folder")
    add("--negatives", type=Path, metavar="AUDIO", help="without a word, to count false alarms in")
    parser.epilog = (
        "--json gives metric, score, naive, baselines, by_horizon, coverage, joined, detection, "
        "by_class, examples, notes and plot."
    )


def listen(parser: ArgumentParser) -> None:
    """Print the words that a model of recordings hears in a long one, with their times."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file")
    add("file", type=Path, metavar="FILE", help="an audio file")
    add("--threshold", type=float, help="the probability at which a word counts (the model's own)")
    add("--integer", action="store_true", help="as a chip with no floating point would")
    add("--data", help="for --integer: examples to calibrate on")
    parser.epilog = "--json gives events (each with time and class), seconds, threshold and notes."


def compress(parser: ArgumentParser) -> None:
    """Turn a trained Keras or ONNX model into a smaller TT model."""
    add = parser.add_argument
    _add_model_flags(parser, "distil on whole sequences")
    goal = parser.add_mutually_exclusive_group().add_argument
    goal("--max-params", type=integer(), help="of the whole model (a tenth of MODEL's)")
    goal("--max-error", type=float, help="the most relative error of the outputs, from 0 to 1")
    goal("--rank", type=integer(), help="of every layer, in balanced trains")
    goal("--tolerance", type=float, help="the most relative error of a matrix, from 0 to 1")
    _add_device_flags(parser)
    kinds = "an .npy or .npz file, a table, a text file, or a folder of audio for each class"
    add("--data", type=Path, help=f"inputs to distil on: {kinds}")
    add("--negatives", metavar="AUDIO", help="sounds that are no word, to choose a detector again")
    _add_table_flags(parser)
    add("--seed", type=integer(0), default=0, help="for the split and the sample of --data (0)")
    add("--layers", nargs="+", metavar="NAME", help="replace only these")
    add("--cores", type=integer(), help="cores in a train (2)")
    add("--steps", type=integer(), help="batches to distil on (by the sizes of the data and MODEL)")
    add("--out", type=Path, help="a .keras or .onnx file, or a folder (MODEL_tt, beside MODEL)")
    parser.epilog = "With --out, the same command resumes a run that was stopped."


def export(parser: ArgumentParser) -> None:
    """Write a Keras or ONNX model as C, ONNX or LiteRT, and check the result against the model."""
    add = parser.add_argument
    _add_model_flags(parser, "C keeps it in its state")
    add(
        "--format",
        choices=("c", "arduino", "onnx", "litert"),
        help="arduino is the C as a library (that of --out's ending, or else litert)",
    )
    add("--out", help="a file, or a folder for one (beside MODEL). For C, NAME gives NAME.h and .c")
    add(
        "--quantize", choices=("float16", "int8"), help="store the weights in this type; C has int8"
    )
    add("--data", help="examples to check, score and calibrate on, as `evaluate` takes them")
    add("--integer", action="store_true", help="C: use no floating point. It needs --data")
    add("--device", choices=devices.NAMES, help="C: estimate flash, RAM and instructions for it")
    add("--audio", action="store_true", help="C: add the log mel front end")
    _add_front_end_flag(parser, "--audio needs it if the model does not know its own")
    add("--streaming", action="store_true", help="ONNX, LiteRT: one step at a time, with state")
    add("--batch-size", type=integer(), help="LiteRT: sequences that the file takes at once (1)")
    add("--steps", type=integer(), help="LiteRT: fix a length that the model leaves open")


def _add_model_flags(parser: ArgumentParser, about_carry: str) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a .keras, .h5 or .onnx file")
    add = functools.partial(parser.add_argument, type=pair, action="extend", nargs="+")
    add(
        "--carry",
        metavar="OUT=IN",
        help=f"an output that feeds an input at the next step: {about_carry}",
    )
    add("--fix", metavar="NAME=N", help="ONNX: the size of a free axis, or the value of a setting")


def _add_task_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "a table, a text file, a folder of audio for each class, an .npz file or tfds:NAME"
    add("data", nargs="?", metavar="DATA", help=f"{kinds} (handwritten digits)")
    _add_table_flags(parser)
    add(
        "--known",
        metavar="COLUMN",
        nargs="+",
        action="extend",
        help="you have their future values, which a forecast reads at each horizon",
    )
    add("--interval", type=float, metavar="SHARE", help="as 0.8: add bounds that hold this share")
    add(
        "--stream",
        action=BooleanOptionalAction,
        help="train a classifier never to need a reset (for recordings, and a table's windows)",
    )
    _add_front_end_flag(parser, "for recordings, or what made the frames in an .npz file")
    add("--negatives", metavar="AUDIO", help="a file or folder of sounds that are no word")
    add("--false-alarms", type=float, metavar="N", help="an hour, for the detector's threshold (1)")
    add("--cell", choices=CELLS, help="kind of recurrent layer (lstm)")
    add(
        "--reading",
        choices=("rows", "pixels", "permuted"),
        help="how an image becomes steps (rows)",
    )
    add("--epochs", type=integer(), help="passes over the data (3 to 30, by its size)")
    add("--batch-size", type=integer(), help="examples in a step (64)")
    add("--learning-rate", type=positive_number, help="at the start (0.01)")
    add("--seed", type=integer(0), help="for the split, weights and order (0)")


def _add_front_end_flag(parser: ArgumentParser, purpose: str) -> None:
    usual = "rate=16000,window=30,hop=20,bands=40,range=20:7600"
    parser.add_argument(
        "--front-end",
        type=settings,
        metavar="SETTINGS",
        help=f"{purpose}: any of {usual}, in Hz and ms; or 'default' for those",
    )


def _add_device_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", choices=devices.NAMES, help=f"for costs as C in integers ({devices.NAMES[0]})")
    add("--max-flash", metavar="BYTES", help="of the model and its code, as 10240 or 10K")
    add("--max-ram", metavar="BYTES", help="of its state and its stack")
    add("--max-instructions", metavar="N", help="of one step")


def _add_table_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", metavar="COLUMN", help="of a table: what to predict")
    add("--window", type=integer(), metavar="N", help="from this many rows")
    add(
        "--horizon",
        type=horizons,
        metavar="H",
        help="rows ahead, or 1:24 for all (1; 0 for a class)",
    )
    columns: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+", "action": "extend"}
    add("--group", **columns, help="the rows that share their values are one sequence")
    add("--time", **columns, help="they order the rows, and give a forecast its calendar")
    add("--ignore", **columns, help="do not read these")
    add("--target-is", choices=TARGET_KINDS, help="for whole numbers (by how many there are)")
