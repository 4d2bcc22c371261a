"""Read a text file for predicting each next character, and find any file's encoding."""

import re
import sys
import unicodedata
from pathlib import Path

import charset_normalizer
import numpy as np

from keras_ttrnn.data.dataset import TEST_SHARE, Dataset, Examples, Split, Values
from keras_ttrnn.data.schema import Schema, Target, Text

STEPS = 64
OTHER = "\N{REPLACEMENT CHARACTER}"  # The last class. It stands for every character without one.
MAX_CLASSES = 1024
MIN_CHARACTERS = 1000
MAX_BYTES = 128 * 2**20

_HEAD_CHARACTERS = 2**16
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_MAX_CONTROL_SHARE = 0.01  # Random bytes have a tenth.

_UNICODE = ("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32")
# A table has too few words to tell more code pages apart: with all, "snö" is read as Icelandic.
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "gb18030")
# Subtracted from the library's measure of garbling, because "°C" is valid in all of those pages.
_HEAD_STARTS = {"ascii": 1, "utf_8": 1, "cp1252": 0.1}


def learn_text(name: str, text: str, page: str, validation_share: float) -> Dataset:
    """`text` and `page` are those that `load_text` gave for the file that is called `name`."""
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
    schema = Schema(Text(STEPS, page), (None,), target)
    examples = read_text(text, schema)
    assert examples.y is not None
    x, y = (np.split(each, [validation_start, test_start]) for each in (examples.x, examples.y))
    notes = [
        f"Read {len(text):,} characters of text, to predict each next one in windows of {STEPS}. "
        "Training, validation and test follow each other; the test part starts at character "
        f"{test_start * STEPS:,}, counted from 0.",
        *examples.notes,
    ]
    if page:
        notes.append(f"{name} is not Unicode, so it was read in the code page {page}.")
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


def load_text(path: Path, learnt_code_page: str = "") -> tuple[str, str] | None:
    """Return the text and its code page, or None if the file is binary."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{str(path)!r} holds {size / 2**20:,.1f} MiB, over the limit of "
            f"{MAX_BYTES // 2**20} MiB for a text. Use a part of it."
        )
    content = path.read_bytes()
    encoding = encoding_of(content, learnt_code_page)
    if encoding is None or content.startswith(b"%PDF-"):  # A PDF can be nearly all ASCII.
        return None
    text = content.decode(encoding, "replace").removeprefix("\N{BYTE ORDER MARK}")
    head = text[:_HEAD_CHARACTERS]
    is_binary = len(_CONTROL.findall(head)) > _MAX_CONTROL_SHARE * len(head)
    return None if is_binary else (normalised(text), code_page(encoding))


def encoding_of(content: bytes, learnt_code_page: str = "") -> str | None:
    """Return the name of a codec, or None if the content is not text in any of them.

    Content that is not Unicode is read in `learnt_code_page`, if a model has one.
    """
    matches = charset_normalizer.from_bytes(
        content,
        steps=1,
        chunk_size=2**16,
        threshold=2,
        cp_isolation=[*_UNICODE, *_CODE_PAGES],
        preemptive_behaviour=False,
    )
    garbling = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    best = min(garbling, key=lambda name: garbling[name] - _HEAD_STARTS.get(name, 0), default=None)
    if best in _UNICODE:
        return "utf_8_sig" if best == "utf_8" else best
    return learnt_code_page or best


def code_page(encoding: str) -> str:
    """Return what a model records of an encoding: nothing if it is Unicode."""
    return encoding if encoding in _CODE_PAGES else ""


def normalised(text: str) -> str:
    """End lines and compose accents in one way."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _code_points(text: str) -> Values:
    return np.frombuffer(text.encode("utf-32-le", "replace"), "<u4")


def _vocabulary(codes: Values) -> Values:
    """Return the commonest characters, sorted. Those met once are left for `OTHER` to learn on."""
    characters, counts = np.unique(codes, return_counts=True)
    counts[characters == ord(OTHER)] = 0
    commonest = np.argsort(-counts, kind="stable")[: MAX_CLASSES - 1]
    return np.sort(characters[commonest[counts[commonest] > 1]])
