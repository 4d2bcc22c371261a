"""Tell a C program what its model's inputs and outputs are."""

import textwrap
from collections.abc import Iterable, Iterator

from keras_ttrnn.data.schema import Schema, Text
from keras_ttrnn.data.table.layout import Table

_COMMENT_WIDTH = 94


def declarations(schema: Schema, macro: str) -> Iterator[str]:
    """Yield macros, each with its comment. A user's text appears only in string literals."""
    target, features = schema.target, schema.features
    if isinstance(schema.source, Table) and schema.source.window:
        about = "The rows that an answer is for. Reset, and step through them from the oldest."
        yield _define(about, f"{macro}_WINDOW", str(schema.source.window))
    if features:
        about = (
            "The numbers in a frame, in order. COLUMN=CATEGORY is 1 in a row of that category, and "
            "else 0. Give NAN for a gap, in all of its column's numbers: as in training, it takes "
            "the last value before it, or else a usual one."
        )
        if any(feature.period for feature in features):
            about += " The calendar counts from 0, in local time: 13:30 is 13.5, and Monday is 0."
        if schema.shape[0] is None:
            about += " A frame that is all NAN is skipped."
        yield _define(about, f"{macro}_FEATURE_NAMES", _list(_string(f.name) for f in features))
    if any(feature.offset for feature in features):
        about = "Subtract these from the readings, in double: a float would lose their last digits."
        offsets = _list(repr(float(feature.offset)) for feature in features)
        yield _define(about, f"{macro}_FEATURE_OFFSETS", offsets)
    if target.offset:
        about = "Add this to each output, in double."
        yield _define(about, f"{macro}_OUTPUT_OFFSET", f"({float(target.offset)!r})")
    if target.classes:
        about = "The class whose probability each output is, in UTF-8."
        if isinstance(schema.source, Text):
            about += " A character's id is its place here. The last is for all others."
        yield _define(about, f"{macro}_CLASS_NAMES", _list(map(_string, map(str, target.classes))))
    else:
        about = "The numbers in an output, in order."
        yield _define(about, f"{macro}_OUTPUT_NAMES", _list(map(_string, target.outputs)))


def _define(comment: str, name: str, value: str) -> str:
    lines = "\n   ".join(textwrap.wrap(comment, _COMMENT_WIDTH))
    return f"/* {lines} */\n#define {name} {value}"


def _list(values: Iterable[str]) -> str:
    rows = (f"    /* {index} */ {value}, \\\n" for index, value in enumerate(values))
    return f"{{ \\\n{''.join(rows)}}}"


def _string(text: str) -> str:
    """Spell in octal all that could end a literal or a comment, or start a trigraph."""
    spelled = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?*' else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return f'"{"".join(spelled)}"'
