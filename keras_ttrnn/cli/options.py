"""Read parsed flags."""

import argparse
from typing import Any

from keras_ttrnn.cli.flags.values import number

QUESTION_FLAGS = ("target", "window", "horizon", "group", "target_is", "time", "ignore")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def carry_of(options: argparse.Namespace) -> dict[str, str] | None:
    if len(carry := dict(options.carry or ())) < len(options.carry or ()):
        raise ValueError("--carry names one output twice.")
    return carry or None


def fixed_of(options: argparse.Namespace) -> dict[str, Any]:
    return {name: number(value) for name, value in options.fix or ()}


def all_given(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments for a public function that takes every flag but `--json`."""
    return given(options, *vars(options).keys() - {"json", "module"})
