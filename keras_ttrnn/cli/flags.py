"""The commands and their flags. Nothing here may import Keras, so that `--help` answers at once.

For that reason the defaults and choices are spelled out. A test compares them with the real ones.
A flag that is left out is None, and the function that the command calls supplies its default.
"""

import contextlib
import functools
import math
import os
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from keras_ttrnn.data.question import TARGET_KINDS
from keras_ttrnn.maths.tt.designs import FACTORINGS
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from keras_ttrnn.reporting import one_line
from keras_ttrnn.targets.c import devices
from keras_ttrnn.version import __version__

SUITES = (
    *("speed", "variants", "fit", "einsum", "jax", "map", "cell", "varying", "memory", "length"),
    *("peak", "native", "kernels", "litert", "plans"),
)
EXPERIMENTS = (
    *("table1", "table2", "table3", "curves", "speakers", "gradients", "orthogonal", "parts"),
    "layouts",
)

_ABOUT = (
    "Small, fast recurrent layers for Keras. Each weight matrix is stored as a tensor train (TT): "
    "a chain of small arrays, called cores, whose rank sets their size."
)
_GATED_CELLS = ("lstm", "gru")
_COLUMN_FLAGS = ("--group", "--time", "--ignore", "--known")
_ENCODER = "v2, v1, or a trained encoder's file or folder (default: v1)"


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see --help)\n")


def parse(argv: Sequence[str] | None = None) -> Namespace:
    """Return the options, with the name of their `command`. For help or a mistake, exit."""
    parser = _Parser(prog="keras-ttrnn", description=_ABOUT)
    parser.add_argument("--version", action="version", version=__version__)
    on_data = compare, search, predict, evaluate, listen
    _add_commands(parser, *on_data, compress, export, speaker, bench, reproduce)
    return parser.parse_args(_with_files_apart(sys.argv[1:] if argv is None else argv))


def _add_commands(parser: ArgumentParser, *commands: Callable[[ArgumentParser], None]) -> None:
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    for add_flags in commands:
        name = add_flags.__name__.removeprefix("speaker_")
        command = choices.add_parser(name, help=add_flags.__doc__, description=add_flags.__doc__)
        add_flags(command)
        if add_flags is not speaker:
            command.add_argument("--json", action="store_true", help="print the results as JSON")
            command.set_defaults(command=command.prog.removeprefix("keras-ttrnn "))


def _with_files_apart(words: Sequence[str]) -> list[str]:
    """In `--group store sales.csv`, keep the flag from taking the file for a second column."""
    words = list(words)
    for index in reversed(range(len(words) - 2)):
        if words[index] in _COLUMN_FLAGS and os.path.isfile(words[index + 2]):
            words[index : index + 2] = ["=".join(words[index : index + 2])]
    return words


def compare(parser: ArgumentParser) -> None:
    """Train a TT model, a dense one as wide and a dense one as small, and say which to use."""
    add = parser.add_argument
    _add_task_flags(parser)
    _add_size_flags(parser, units=256, rank=4)
    add("--factoring", choices=FACTORINGS, help="how to split a matrix (default: balanced)")
    recurrent = "the same, for the recurrent kernel alone"
    add("--recurrent-factoring", choices=FACTORINGS, help=f"--factoring: {recurrent}")
    add("--recurrent-cores", type=integer(), metavar="N", help=f"--cores: {recurrent}")
    add("--recurrent-rank", type=integer(), metavar="N", help=f"--rank: {recurrent}")
    add("--out", type=Path, metavar="DIR", help="save the models and the learning curves here")
    parser.epilog = (
        "--json gives dense, tt and small_dense (each with units, params, score, step_ms, "
        "file_bytes, by_class and validation by epoch; null if no dense model is that small), "
        "naive, metric, baselines, coverage, verdict, stream, classes, features, notes and "
        "test_examples."
    )


def search(parser: ArgumentParser) -> None:
    """Find the best model for your data within a budget. Run the same command again to resume."""
    add = parser.add_argument
    count = functools.partial(add, type=integer(), metavar="N")
    _add_task_flags(parser)
    count("--units", help="width of the recurrent layer (default: 256, or searched in a budget)")
    count("--max-params", help="budget of parameters; also searches widths and dense models")
    count("--max-operations", help="budget of operations for one recurrent step")
    _add_device_flags(parser)
    count("--cores", nargs="+", help="numbers of cores to try (default in a budget: 1 2)")
    count("--ranks", nargs="+", help="ranks to try (default in a budget: 2 4 8 16)")
    add("--layouts", choices=LAYOUTS, nargs="+", help="those to try (default in a budget: merged)")
    count("--trials", help="models to train, earlier runs' too (default: 10, or 12 in a budget)")
    add(
        "--tuner",
        choices=("bayesian", "random"),
        help="how to pick trials, after the likeliest ones in a budget (default: bayesian)",
    )
    add("--out", type=Path, metavar="DIR", default="search", help="save here (default: search)")
    parser.epilog = (
        "--json gives trials (each with params, score and its sizes), best, dense, code, metric, "
        "test_score, joined_test_score, stream, naive, baselines, by_horizon, coverage, "
        "by_class, test_examples, classes, features and notes. With --device, each trial also has "
        "flash_bytes, ram_bytes and instructions."
    )


def predict(parser: ArgumentParser) -> None:
    """Make predictions for new data, with a model that `search` or `compare` saved."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file")
    kinds = "a table, an .npy or .npz file, an audio file or a folder of them"
    add("data", metavar="DATA", help=f"{kinds}; for text, a prompt or a file that holds one")
    add("--out", type=Path, metavar="FILE", help="write the CSV here (default: standard output)")
    add("--length", type=integer(), help="text: the characters to add (default: 200)")
    add("--temperature", type=float, help="text: 0 takes the likeliest, 1 samples (default: 0)")
    add("--seed", type=integer(0), help="text: the seed for sampling (default: 0)")
    parser.epilog = "--json gives predictions, a list of rows; with --out, path, rows and columns."


def evaluate(parser: ArgumentParser) -> None:
    """Score a model that `search` or `compare` saved on labelled data, beside simple baselines."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file")
    kinds = "a table, an .npz file, a text file, or a folder of audio for each class"
    add("data", metavar="DATA", help=kinds)
    add("--out", type=Path, help="plot the errors in this .png file, or in this folder")
    add("--negatives", type=Path, metavar="AUDIO", help="sounds with no keyword, for false alarms")
    parser.epilog = (
        "--json gives metric, score, naive, baselines, by_horizon, coverage, joined, detection, "
        "by_class, examples, notes and plot."
    )


def listen(parser: ArgumentParser) -> None:
    """Print the keywords that a model hears in a long recording, with their times."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a .keras file that was trained on recordings")
    add("file", type=Path, metavar="FILE", help="an audio file")
    add("--threshold", type=float, help="least probability of a keyword (default: the model's)")
    add("--integer", action="store_true", help="compute in integers, as a microcontroller would")
    add("--data", help="examples to calibrate --integer on")
    parser.epilog = "--json gives events (each with time and class), seconds, threshold and notes."


def compress(parser: ArgumentParser) -> None:
    """Turn a trained Keras or ONNX model into a smaller TT model."""
    add = parser.add_argument
    _add_model_flags(parser, "fine-tune on whole sequences")
    goal = parser.add_mutually_exclusive_group().add_argument
    goal("--max-params", type=integer(), help="budget of parameters (default: a tenth of MODEL's)")
    goal("--max-error", type=float, help="largest relative error of the outputs, from 0 to 1")
    goal("--rank", type=integer(), help="give every layer this rank, and balanced factors")
    goal("--tolerance", type=float, help="largest relative error of each matrix, from 0 to 1")
    _add_device_flags(parser)
    kinds = "an .npy or .npz file, a table, a text file, or a folder of audio for each class"
    add("--data", type=Path, help=f"inputs on which to match MODEL's outputs: {kinds}")
    add("--negatives", metavar="AUDIO", help="sounds with no keyword, to set the threshold again")
    _add_table_flags(parser)
    add("--seed", type=integer(0), default=0, help="for splitting and sampling --data (default: 0)")
    add("--layers", nargs="+", metavar="NAME", help="replace only these layers")
    add("--cores", type=integer(), help="cores in each tensor train (default: 2)")
    add("--steps", type=integer(), help="batches to fine-tune on (default: by data and model size)")
    add("--out", type=Path, help="a .keras or .onnx file, or a folder (default: MODEL_tt)")
    parser.epilog = "With --out, the same command resumes a run that was stopped."


def export(parser: ArgumentParser) -> None:
    """Write a Keras or ONNX model as C, ONNX or LiteRT, and check the result against the model."""
    add = parser.add_argument
    switch = functools.partial(add, action="store_true")
    _add_model_flags(parser, "the C keeps it as state")
    add(
        "--format",
        choices=("c", "arduino", "onnx", "litert"),
        help="arduino is the C as a library (default: by the suffix of --out, or else litert)",
    )
    add("--out", help="a file or folder (default: beside MODEL). For C, NAME gives NAME.h and .c")
    add("--quantize", choices=("float16", "int8"), help="type of the weights; C takes only int8")
    add("--data", help="examples to check, score and calibrate on, as `evaluate` takes them")
    switch("--integer", help="C: use no floating point. It needs --data")
    add("--device", choices=devices.NAMES, help="C: estimate flash, RAM and instructions for it")
    switch("--audio", help="C: add the front end that turns audio samples into log mel frames")
    _add_front_end_flag(parser, "for --audio, if the model does not record its own")
    switch("--streaming", help="ONNX, LiteRT: take one step at a time, and keep a state")
    add("--batch-size", type=integer(), help="LiteRT: sequences in one call (default: 1)")
    add("--steps", type=integer(), help="LiteRT: the sequence length, if the model leaves it open")


def speaker(parser: ArgumentParser) -> None:
    """Train and use a speaker encoder, which tells voices apart."""
    _add_commands(parser, speaker_train, speaker_eval, speaker_verify)


def speaker_train(parser: ArgumentParser) -> None:
    """Train an encoder with the GE2E loss. Run the same command again to resume."""
    add = parser.add_argument
    _add_corpus_flags(parser)
    add("--out", type=Path, metavar="DIR", required=True, help="for the encoder and a checkpoint")
    add("--validation", nargs="+", metavar="DATA", help="other speakers (default: a tenth of DATA)")
    add("--teacher", metavar="MODEL", help="also learn from this encoder's embeddings")
    add("--unlabelled", nargs="+", metavar="DIR", help="for --teacher: speech, one voice a file")
    add(
        "--recipe",
        choices=("best", "taught", "paper"),
        dest="name",
        help="sets the defaults of the flags below (default: best, or taught with a --teacher)",
    )
    add("--cell", choices=_GATED_CELLS, help="kind of recurrent layer (default: lstm)")
    add("--dense", action="store_const", const=True, dest="is_dense", help="use Keras's own layers")
    _add_size_flags(parser, units=192, rank=5)
    add("--steps", type=integer(0), help="batches to train on (default: 2500)")
    add("--speakers", type=integer(2), help="the most speakers in a batch (default: 64)")
    add("--utterances", type=integer(2), help="of each speaker in a batch (default: 2)")
    add("--learning-rate", type=positive_number, help="the peak learning rate (default: 0.02)")
    add("--epoch-steps", type=integer(), help="batches between checkpoints (default: 250)")
    add("--patience", type=integer(), help="stop after this many epochs with no lower error rate")
    add("--seed", type=integer(0), help="for the split, weights and batches (default: 0)")


def speaker_eval(parser: ArgumentParser) -> None:
    """Measure an encoder's equal error rate, against centroids and on pairs of utterances."""
    add = parser.add_argument
    _add_corpus_flags(parser)
    add("--encoder", help=_ENCODER)
    add("--batch-size", type=integer(1, 8192), default=128, help="windows at once (default: 128)")
    add("--out", type=Path, metavar="DIR", help="plot the errors and the embeddings here")


def speaker_verify(parser: ArgumentParser) -> None:
    """Say whether two recordings sound like one speaker. This is not a means of authentication."""
    add = parser.add_argument
    add("audio", nargs=2, type=Path, metavar="AUDIO", help="WAV, FLAC, MP3, Ogg or AIFF")
    add("--encoder", help=_ENCODER)
    add("--threshold", type=float, help="least cosine for one speaker (default: the encoder's)")


def bench(parser: ArgumentParser) -> None:
    """Measure the speed, memory and accuracy of TT layers beside Keras's own, on this machine."""
    add = parser.add_argument
    names = f"any of {', '.join(SUITES)}, or all; or accuracy alone, which takes hours"
    add("suites", nargs="*", metavar="SUITE", help=f"{names} (default: speed memory litert)")
    add("--cell", choices=_GATED_CELLS, help="measure only this kind of layer")
    add("--inputs", type=integer(), help="features in each step (default: 40)")
    add("--steps", type=integer(), help="steps in each sequence (default: 160)")
    add("--batch", type=integer(), help="sequences in a batch (default: 64)")
    _add_size_flags(parser, units=768, rank=2)
    add("--seconds", type=positive_number, default=3.0, help="time for each case (default: 3)")
    add("--out", type=Path, metavar="DIR", help="map, accuracy: save the plot and results here")
    add("--data", type=Path, metavar="DIR", help="accuracy: folder of the data sets (default: .)")
    add("--trials", type=integer(), help="accuracy: models to try for each budget (default: 4)")
    parser.epilog = "Any size flag replaces the standard cases with one case of your own."


def reproduce(parser: ArgumentParser) -> None:
    """Run the paper's experiments, and ours on its tasks. Run the same command again to resume."""
    add = parser.add_argument
    names = f"{', '.join(EXPERIMENTS)}; one row, as table2:lstm-2-4 or table3:gru-dense; or all"
    add("experiments", nargs="+", metavar="EXPERIMENT", help=names)
    add("--out", type=Path, metavar="DIR", required=True, help="for models, checkpoints and plots")
    add("--mnist", metavar="DATA", help="an .npz file of MNIST, or tfds:mnist")
    splits = "train-clean-100, dev-clean and test-clean, and optionally dev-other"
    add("--librispeech", type=Path, metavar="DIR", help=f"the folder that holds {splits}")
    add("--full", action="store_true", help="follow the paper's recipes instead of ours")
    add("--share", type=share_of_steps, default=1.0, help="fraction of steps to train (default: 1)")
    add("--seeds", type=integer(), default=1, help="table2: runs to average (default: 1)")
    parser.epilog = "To change the data, --full or --share, give another --out."


def _add_task_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "a table, a text file, a folder of audio for each class, an .npz file or tfds:NAME"
    add("data", nargs="?", metavar="DATA", help=f"{kinds} (default: handwritten digits)")
    _add_table_flags(parser)
    _add_columns_flag(parser, "--known", "forecast: columns whose future values you know")
    add("--interval", type=float, metavar="P", help="add bounds that hold this fraction, as 0.8")
    add(
        "--stream",
        action=BooleanOptionalAction,
        help="train a classifier to run without resets (default: for recordings and --window)",
    )
    _add_front_end_flag(parser, "how recordings become frames, or how an .npz file's were made")
    add("--negatives", metavar="AUDIO", help="a file or folder of sounds with no keyword")
    add("--false-alarms", type=float, metavar="N", help="false alarms allowed an hour (default: 1)")
    add("--cell", choices=(*_GATED_CELLS, "rnn"), help="kind of recurrent layer (default: lstm)")
    readings = "rows", "pixels", "permuted"
    add("--reading", choices=readings, help="how an image becomes a sequence (default: rows)")
    add("--epochs", type=integer(), help="passes over the data (default: 3 to 30, by its size)")
    add("--batch-size", type=integer(), help="examples in a batch (default: 64)")
    add("--learning-rate", type=positive_number, help="the initial learning rate (default: 0.01)")
    add("--seed", type=integer(0), help="for the split, weights and batches (default: 0)")


def _add_table_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", metavar="COLUMN", help="the column of a table to predict")
    add("--window", type=integer(), metavar="N", help="predict from this many consecutive rows")
    ahead = "rows ahead to predict, or a range such as 1:24 (default: 1, or 0 for a class)"
    add("--horizon", type=horizons, metavar="H", help=ahead)
    _add_columns_flag(parser, "--group", "rows with the same values here form one sequence")
    _add_columns_flag(parser, "--time", "columns that order the rows, and date a forecast")
    _add_columns_flag(parser, "--ignore", "columns not to read")
    add("--target-is", choices=TARGET_KINDS, help="how to read whole numbers (default: inferred)")


def _add_columns_flag(parser: ArgumentParser, name: str, about: str) -> None:
    parser.add_argument(name, metavar="COLUMN", nargs="+", action="extend", help=about)


def _add_size_flags(parser: ArgumentParser, units: int, rank: int) -> None:
    add = parser.add_argument
    add("--units", type=integer(), help=f"width of the recurrent layer (default: {units})")
    add("--cores", type=integer(), help="small arrays that store each matrix (default: 2)")
    add("--rank", type=integer(), help=f"a higher rank gives more parameters (default: {rank})")
    add("--layout", choices=LAYOUTS, help="how the gates share tensor trains (default: merged)")


def _add_front_end_flag(parser: ArgumentParser, purpose: str) -> None:
    usual = "rate=16000,window=30,hop=20,bands=40,range=20:7600"
    about = f"{purpose}: any of {usual}, in Hz and ms; or 'default' for those values"
    parser.add_argument("--front-end", type=settings, metavar="SETTINGS", help=about)


def _add_device_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    about = f"the chip that the budgets below are for, in integer C (default: {devices.NAMES[0]})"
    add("--device", choices=devices.NAMES, help=about)
    add("--max-flash", metavar="BYTES", help="budget for the weights and code, as 10240 or 10K")
    add("--max-ram", metavar="BYTES", help="budget for the state and the stack")
    add("--max-instructions", metavar="N", help="budget of instructions for one step")


def _add_model_flags(parser: ArgumentParser, effect: str) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a .keras, .h5 or .onnx file")
    add = functools.partial(parser.add_argument, action="extend", nargs="+")
    carry = f"an output that is the next step's input: {effect}"
    add("--carry", type=pair, metavar="OUT=IN", help=carry)
    add("--fix", type=setting, metavar="NAME=N", help="ONNX: an axis's size, or an input's value")


def _add_corpus_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "LibriSpeech folders, folders with a subfolder per speaker, or tfds:librispeech:SPLIT"
    add("data", nargs="+", metavar="DATA", help=kinds)
    add("--cache", type=Path, metavar="DIR", help="for features (default: ~/.cache/keras_ttrnn)")


def integer(minimum: int = 1, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not minimum <= int(text) <= maximum:
            raise ArgumentTypeError(f"{text!r} is not an integer from {minimum} to {maximum}")
        return int(text)

    return parse


def positive_number(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number above 0")


def share_of_steps(text: str) -> float:
    if (share := positive_number(text)) > 100:
        raise ArgumentTypeError(f"{text!r} is over the limit of 100")
    return share


def horizons(text: str) -> int | range:
    """Parse "24", or "1:24", which includes both ends."""
    if ":" not in text:
        return integer(0)(text)
    first, last = map(integer(), text.split(":", 1))
    if first > last:
        raise ArgumentTypeError(f"{text!r} is empty: give the nearer step first")
    return range(first, last + 1)


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def setting(text: str) -> tuple[str, float | str]:
    name, value = pair(text.strip())
    with contextlib.suppress(ValueError):
        return name, int(value) if value.isdecimal() else float(value)
    return name, value


def settings(text: str) -> dict[str, float | str]:
    """Parse "rate=8000,range=0:4000". The word "default" changes no setting."""
    return {} if text == "default" else dict(map(setting, text.split(",")))
