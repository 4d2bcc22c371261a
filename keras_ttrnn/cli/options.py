"""Read parsed flags."""

import argparse
from typing import Any

QUESTION_FLAGS = ("target", "window", "horizon", "group", "target_is")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}
