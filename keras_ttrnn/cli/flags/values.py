"""The kinds of value that flags take, and the flags that size a layer."""

import argparse
import contextlib
import math
from collections.abc import Callable

from keras_ttrnn.maths.tt.shapes import LAYOUTS

GATED_CELLS = ("lstm", "gru")
CELLS = (*GATED_CELLS, "rnn")


def integer(minimum: int = 1, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not minimum <= int(text) <= maximum:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not an integer from {minimum} to {maximum}"
            )
        return int(text)

    return parse


def horizons(text: str) -> int | range:
    """Parse "24", or "1:24", which includes both ends."""
    if ":" not in text:
        return integer(0)(text)
    first, last = map(integer(), text.split(":", 1))
    if first > last:
        raise argparse.ArgumentTypeError(f"{text!r} is empty: give the nearer step first")
    return range(first, last + 1)


def settings(text: str) -> dict[str, float | str]:
    """Parse "rate=8000,range=0:4000". The word "default" changes no setting."""
    pairs = [] if text == "default" else [each.strip().partition("=") for each in text.split(",")]
    if not all(name and value for name, _, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like rate=8000,bands=32, or 'default'")
    return {name: number(value) for name, _, value in pairs}


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not two things joined by '='")
    return name, value


def number(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return int(text) if text.isdecimal() else float(text)
    return text


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def add_size_flags(parser: argparse.ArgumentParser, units: int, rank: int) -> None:
    """They stay None unless they are given. The arguments are the defaults, for the help."""
    add = parser.add_argument
    add("--units", type=integer(), help=f"width of the recurrent layer ({units})")
    add("--cores", type=integer(), help="cores in a train (2)")
    add("--rank", type=integer(), help=f"size of the bonds between cores ({rank})")
    add("--layout", choices=LAYOUTS, help="how the gates share trains (merged)")
