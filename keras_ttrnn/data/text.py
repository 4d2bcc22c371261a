"""Read a text file, for predicting each next character."""

import codecs
import re
import sys
import unicodedata
from pathlib import Path

import numpy as np

from keras_ttrnn.data.dataset import TEST_SHARE, Dataset, Examples, Split, Values
from keras_ttrnn.data.schema import Schema, Target, Text

STEPS = 64
OTHER = "\N{REPLACEMENT CHARACTER}"  # The last class. It stands for every character without one.
MAX_CLASSES = 1024
MIN_CHARACTERS = 1000
MAX_BYTES = 128 * 2**20

_HEAD_BYTES = 2**16
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_MAX_CONTROL_SHARE = 0.01  # Random bytes have a tenth.
_MARKS = {  # UTF-32's first, since UTF-16's begins it.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252"  # Latin-1, with Windows's quotes and dashes in place of unused controls.


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    text = head.decode(_encoding(head), "replace")
    is_pdf = text.startswith("%PDF-")  # It can begin with pages of plain ASCII.
    return not is_pdf and len(_CONTROL.findall(text)) <= _MAX_CONTROL_SHARE * len(text)


def learn_text(path: Path, validation_share: float) -> Dataset:
    name = repr(str(path))
    text, encoding = load_text(path)
    if len(text) < MIN_CHARACTERS:
        raise ValueError(
            f"{name} is too short: it has {len(text):,} characters, and predicting the next one "
            f"needs at least {MIN_CHARACTERS:,}."
        )
    windows = (len(text) - 1) // STEPS
    test_start = windows - round(TEST_SHARE * windows)
    validation_start = test_start - max(1, round(validation_share * test_start))
    known = _vocabulary(_code_points(text[: validation_start * STEPS + 1]))
    if len(known) < 2:
        raise ValueError(f"The training part of {name} repeats fewer than two characters.")
    target = Target("character", (*map(chr, known), OTHER), is_per_step=True)
    schema = Schema(Text(STEPS), (None,), target)
    examples = read_text(text, schema)
    assert examples.y is not None
    x, y = (np.split(each, [validation_start, test_start]) for each in (examples.x, examples.y))
    notes = [
        f"Read {len(text):,} characters of text, to predict each next one in windows of {STEPS}. "
        "Training, validation and test follow each other; the test part starts at character "
        f"{test_start * STEPS:,}, counted from 0.",
        *examples.notes,
    ]
    if encoding == _WESTERN:
        notes.append(f"{name} is not UTF-8, so it was read as Latin-1 (Windows-1252).")
    train, validation, test = map(Split, x, y)
    return Dataset(schema, train, validation, test, tuple(notes))


def read_text(text: str, schema: Schema) -> Examples:
    """Cut a text into whole pieces. The targets are each character's next."""
    assert isinstance(schema.source, Text)
    if len(text) < 2:
        raise ValueError("The text needs at least two characters.")
    steps = min(schema.source.steps, len(text) - 1)
    ids = character_numbers(text[: (len(text) - 1) // steps * steps + 1], schema)
    others = np.count_nonzero(ids == len(schema.target.classes) - 1)
    note = (
        f"{others:,} character(s) ({others / len(ids):.2%}) are rare or absent in the training "
        "part, and share the last class."
    )
    x, y = ids[:-1].reshape(-1, steps), ids[1:].reshape(-1, steps)
    return Examples(x, y, notes=(note,) if others else ())


def character_numbers(text: str, schema: Schema) -> Values:
    """Return each character's place among the classes."""
    known = _code_points("".join(map(str, schema.target.classes[:-1])))
    numbers = np.full(sys.maxunicode + 1, len(known), np.int32)
    numbers[known] = np.arange(len(known))
    return np.asarray(numbers[_code_points(text)])


def load_text(path: Path) -> tuple[str, str]:
    """Return the text and its encoding."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{str(path)!r} holds {size / 2**20:,.1f} MiB of text, over the limit of "
            f"{MAX_BYTES // 2**20} MiB. Use a part of it."
        )
    content = path.read_bytes()
    encoding = _encoding(content)
    return normalised(content.decode(encoding, "replace")), encoding


def normalised(text: str) -> str:
    """End lines and compose accents in one way."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _code_points(text: str) -> Values:
    return np.frombuffer(text.encode("utf-32-le", "replace"), "<u4")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 with no mark: spaces and line ends, at the least, have a zero on one side.
    head = content[:_HEAD_BYTES]
    for encoding in ("utf-16-le", "utf-16-be"):
        spaces = sum(map(head.decode(encoding, "replace").count, " \n"))
        if spaces > len(head) / 50:
            return encoding
    # A few damaged bytes among many sound characters do not make UTF-8 another encoding.
    text = content.decode("utf-8", "replace")
    damaged = text.count(OTHER) - content.count(OTHER.encode())
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if 2 * damaged <= beyond_ascii else _WESTERN


def _vocabulary(codes: Values) -> Values:
    """Return the commonest characters, sorted. Those met once are left for `OTHER` to learn on."""
    characters, counts = np.unique(codes, return_counts=True)
    counts[characters == ord(OTHER)] = 0
    commonest = np.argsort(-counts, kind="stable")[: MAX_CLASSES - 1]
    return np.sort(characters[commonest[counts[commonest] > 1]])
