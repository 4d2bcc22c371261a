"""Lay out C."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_COMMENT_WIDTH = 94


def literal(value: Any) -> str:
    """Return an integer as one, and any other number as a float."""
    (word,) = literals(np.array(value, None if isinstance(value, int) else np.float32))
    return f"({word})" if word[0] == "-" else word


def literals(values: NDArray[Any]) -> list[str]:
    if values.dtype == np.uint32:
        return [f"{value:#010x}" for value in values.ravel().tolist()]
    return list(np.char.add(values.ravel().astype(str), "f" * (values.dtype.kind == "f")))


def type_of(values: NDArray[Any]) -> str:
    return "float" if values.dtype.kind == "f" else f"{values.dtype.name}_t"


def defines(values: Mapping[str, float]) -> str:
    return "\n".join(f"#define {name} {literal(value)}" for name, value in values.items())


def comment(text: str) -> str:
    lines = "\n   ".join(textwrap.wrap(text, _COMMENT_WIDTH))
    return f"/* {lines} */"


def block(head: str, lines: Iterable[str]) -> str:
    """Return a statement with braces."""
    return f"{head} {{\n{_indented(lines)}\n}}"


def loop(index: str, count: int | str, lines: Iterable[str]) -> str:
    return block(f"for (int {index} = 0; {index} < {count}; ++{index})", lines)


def function(head: str, lines: Iterable[str]) -> str:
    return f"{head}\n{{\n{_indented(lines)}\n}}"


def _indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")
