"""Lay out C."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np


def literal(value: Any) -> str:
    number = np.float32(value)
    return f"({number!s}f)" if math.copysign(1, number) < 0 else f"{number!s}f"


def block(head: str, lines: Iterable[str]) -> str:
    """Return a statement with braces."""
    return f"{head} {{\n{_indented(lines)}\n}}"


def loop(index: str, count: int | str, lines: Iterable[str]) -> str:
    return block(f"for (int {index} = 0; {index} < {count}; ++{index})", lines)


def copy(target: str, source: str, size: int) -> str:
    return f"memcpy({target}, {source}, {size} * sizeof(float));"


def function(head: str, lines: Iterable[str]) -> str:
    return f"{head}\n{{\n{_indented(lines)}\n}}"


def _indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")
