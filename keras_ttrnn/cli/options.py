"""Read parsed flags."""

import argparse
from typing import Any

QUESTION_FLAGS = ("target", "window", "horizon", "group", "target_is", "time", "ignore")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def all_given(options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments for a public function that takes every flag but `--json`."""
    return given(options, *vars(options).keys() - {"json", "module"})
