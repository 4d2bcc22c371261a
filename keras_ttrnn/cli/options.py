"""Argument types and flags that several subcommands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.tasks.data.question import TARGET_KINDS
from keras_ttrnn.tasks.model.architecture import READINGS, Architecture
from keras_ttrnn.tasks.training.fitting import Recipe
from keras_ttrnn.tt.layouts import LAYOUTS

QUESTION_FLAGS = ("target", "window", "horizon", "group", "target_is")


def integer(minimum: int = 1, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not minimum <= int(text) <= maximum:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not an integer from {minimum} to {maximum}"
            )
        return int(text)

    return parse


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def add_size_flags(parser: argparse.ArgumentParser, defaults: object) -> None:
    """Add the flags that size a TT layer. They stay None unless given: see `given`."""
    for name, meaning in (
        ("units", "width of the recurrent layer"),
        ("cores", "cores in a train"),
        ("rank", "size of the bonds between cores"),
    ):
        parser.add_argument(
            f"--{name}", type=integer(), help=f"{meaning} ({getattr(defaults, name)})"
        )
    parser.add_argument("--layout", choices=LAYOUTS, help="how the gates share trains (merged)")


def add_task_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "a table, a text file, a folder of audio for each class, an .npz file or tfds:NAME"
    add("data", nargs="?", metavar="DATA", help=f"{kinds} (handwritten digits)")
    add_table_flags(parser)
    add("--target-is", choices=TARGET_KINDS, help="for whole numbers (by how many there are)")
    add("--cell", choices=LAYERS, help=f"kind of recurrent layer ({Architecture.cell})")
    add("--reading", choices=READINGS, help=f"how an image becomes steps ({Architecture.reading})")
    add("--epochs", type=integer(), help="passes over the data (3 to 30, by its size)")
    add("--batch-size", type=integer(), help=f"examples in a step ({Recipe.batch_size})")
    add("--learning-rate", type=positive_number, help=f"at the start ({Recipe.learning_rate})")
    add("--seed", type=integer(0), help=f"for the split, weights and order ({Recipe.seed})")


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", metavar="COLUMN", help="of a table: what to predict")
    add("--window", type=integer(), metavar="N", help="from this many rows")
    add("--horizon", type=integer(0), metavar="H", help="rows ahead (1, or 0 for a class)")
    add("--group", metavar="COLUMN", help="its rows of one value are one sequence")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}
