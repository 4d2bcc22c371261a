"""Parse the values of flags, and read the parsed options."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any

QUESTION_FLAGS = ("target", "window", "horizon", "group", "target_is", "time", "ignore")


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
    return {name: number_or_text(value) for name, _, value in pairs}


def pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def share_of_steps(text: str) -> float:
    if (share := positive_number(text)) > 100:
        raise argparse.ArgumentTypeError(f"{text!r} is over the limit of 100")
    return share


def number_or_text(text: str) -> float | str:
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


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def carry_of(options: argparse.Namespace) -> dict[str, str] | None:
    if len(carry := dict(options.carry or ())) < len(options.carry or ()):
        raise ValueError("--carry names one output twice.")
    return carry or None


def fixed_of(options: argparse.Namespace) -> dict[str, Any]:
    return {name: number_or_text(value) for name, value in options.fix or ()}


def all_given(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments for a public function that takes every flag but `--json`."""
    return given(options, *vars(options).keys() - {"json", "command"})
