"""Find out what kind of data a name stands for, and hand it to its reader."""

import dataclasses
import os
from pathlib import Path

from keras_ttrnn.data.dataset import (
    VALIDATION_SHARE,
    Dataset,
    Labelled,
    make_dataset,
)
from keras_ttrnn.data.npz import is_npz, read_npz
from keras_ttrnn.data.question import TARGET_KINDS, Question
from keras_ttrnn.data.text import is_text, read_text
from keras_ttrnn.data.tfds import read_tfds

_TFDS_PREFIX = "tfds:"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_KINDS = (
    "DATA is a table (.csv, .tsv or .xlsx), an .npz file, a text file, a folder with a folder of "
    "audio files for each class, or tfds:NAME."
)


def load_dataset(
    source: str | None,
    seed: int,
    validation_share: float = VALIDATION_SHARE,
    question: Question | None = None,
    *,
    ignores_validation: bool = False,
) -> Dataset:
    """Return the data that `source` names: a file, a folder, "tfds:NAME", or None for the digits.

    Args:
        ignores_validation: Hold out a validation set even if an `.npz` file has one, as version 0.1
            did. A search that it stored must resume on the same split.
    """
    question = question or Question()
    target_is = question.target_is
    if target_is not in (None, *TARGET_KINDS):
        raise ValueError(f"--target-is must be one of {TARGET_KINDS}. Received: {target_is!r}")
    if source is None:
        from sklearn.datasets import load_digits  # Slow to import, and only this source needs it.

        check_flags(question, "no DATA was given")
        digits = load_digits()
        train = Labelled(digits.images, digits.target)
        return make_dataset(train, None, seed, validation_share, target_is=target_is or "class")
    if source.startswith(_TFDS_PREFIX):
        check_flags(question, f"{source!r} is a set of tensorflow-datasets")
        parts = read_tfds(source.removeprefix(_TFDS_PREFIX))
        return make_dataset(*parts, seed, validation_share, target_is=target_is)
    path = Path(source)
    if os.path.isdir(source):  # To `Path`, an empty name is the current folder.
        from keras_ttrnn.data.recordings import read_recordings  # Slow to import.

        check_flags(question, f"{source!r} is a folder", has_numbers=False)
        return read_recordings(path, seed, validation_share)
    if not path.is_file():
        raise ValueError(f"There is no file or folder {source!r}. {_KINDS}")
    if path.suffix.lower() == ".npz" or is_npz(path):
        check_flags(question, f"{source!r} is an .npz file")
        return read_npz(path, seed, validation_share, target_is, ignores_validation)
    if path.suffix.lower() in _TABLE_SUFFIXES or question.target is not None:
        from keras_ttrnn.data.table.reading import read_table  # pandas is slow to import.

        return read_table(path, question, seed)
    if not is_text(path):
        raise ValueError(f"{source!r} is a binary file of another kind. {_KINDS}")
    check_flags(question, f"without --target, {source!r} is read as text", has_numbers=False)
    return read_text(path, validation_share)


def check_flags(question: Question, what: str, *, has_numbers: bool = True) -> None:
    """Refuse the flags that data other than a table has no use for."""
    for flag, value in dataclasses.asdict(question).items():
        if flag != "target_is" and value is not None:
            raise ValueError(f"--{flag} is for a table, but {what}.")
    if question.target_is == "number" and not has_numbers:
        raise ValueError(f"--target-is number is for a table or arrays, but {what}.")
