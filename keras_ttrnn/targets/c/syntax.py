"""Lay out generated C, and read the C that is the same in every program."""

import functools
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

import numpy as np
from numpy.typing import NDArray

_COMMENT_WIDTH = 94
_PARAGRAPH_BREAK = re.compile(r"\n\n(?=\S)")  # A blank line in a function is followed by an indent.
# The name that a paragraph defines: of a function, a struct, or a macro that starts it.
_DEFINED_NAME = re.compile(
    r"^(?:static|INLINE|SHARED)\b.*? ([a-z]\w*)\(|^} (\w+);|\A#define (\w+)\(", re.MULTILINE
)

Numbers = NDArray[np.generic]
Value = float | str | Sequence["Value"]  # Of a macro in a header.


def literal(value: float | np.floating) -> str:
    """Return an int as an integer literal, and any other number as a float literal."""
    (word,) = literals(np.array(value, None if isinstance(value, int) else np.float32))
    return f"({word})" if word[0] == "-" else word


def literals(values: Numbers) -> list[str]:
    if values.dtype == np.uint32:
        return [f"{value:#010x}" for value in values.ravel().tolist()]
    return list(np.char.add(values.ravel().astype(str), "f" * (values.dtype.kind == "f")))


def type_of(values: Numbers) -> str:
    return "float" if values.dtype.kind == "f" else f"{values.dtype.name}_t"


def defines(values: Mapping[str, float]) -> str:
    return "\n".join(f"#define {name} {literal(value)}" for name, value in values.items())


def macro(name: str, value: Value, about: str = "") -> str:
    """Return a `#define`, under its comment. Floats keep the digits of a double."""
    text = f"({value})" if isinstance(value, float) and value < 0 else _spelled(value)
    return f"{comment(about)}\n" * bool(about) + f"#define {name} {text}"


def _spelled(value: Value) -> str:
    if isinstance(value, str):
        return string(value)
    if isinstance(value, Sequence):
        rows = (f"    /* {index} */ {_spelled(each)}, \\\n" for index, each in enumerate(value))
        return f"{{ \\\n{''.join(rows)}}}"
    return str(value)


def string(text: str) -> str:
    """Return a literal, with octal for all that could end it or a comment, or start a trigraph."""
    spelled = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?*' else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return f'"{"".join(spelled)}"'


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


def paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts)) + "\n"


@functools.cache
def fixed_c(name: str, package: str | None = None) -> str:
    """Return the text of a file in `fixed/`, or else in `package`."""
    folder = resources.files(package) if package else resources.files(__package__) / "fixed"
    return (folder / name).read_text("utf-8")


def fixed_parts(*names: str, used_by: Iterable[str] | None = None) -> list[str]:
    """Return the paragraphs of files in `fixed/`, without their headings and includes.

    With `used_by`, leave out what that code never calls, since a compiler would warn of it.
    """
    parts = [part for name in names for part in _PARAGRAPH_BREAK.split(fixed_c(name).strip())[1:]]
    parts = [part for part in parts if not part.startswith("#include")]
    if used_by is None:
        return parts
    used, code = list[str](), _without_comments("\n".join(used_by))
    for part in reversed(parts):
        match = _DEFINED_NAME.search(part)
        if not match or re.search(rf"\b{match[match.lastindex or 1]}\b", code):
            used.insert(0, part)
            code += _without_comments(part)
    return used


def _without_comments(code: str) -> str:
    return re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)


def _indented(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")
