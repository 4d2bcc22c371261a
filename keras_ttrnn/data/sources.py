"""Find out what kind of data was given, and hand it to its reader."""

import dataclasses
import math
import os
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd

from keras_ttrnn.data import recordings
from keras_ttrnn.data.arrays import (
    Labelled,
    holds_arrays,
    is_npz,
    learn_arrays,
    learn_npz,
    new_arrays,
    read_arrays,
    read_tfds,
)
from keras_ttrnn.data.audio.mel import ANALYSIS, LEVELS, Analysis, analysis_from
from keras_ttrnn.data.dataset import VALIDATION_SHARE, Dataset, Examples, Values
from keras_ttrnn.data.metrics import with_balance
from keras_ttrnn.data.question import TABLE_FLAGS, Question
from keras_ttrnn.data.schema import Arrays, Recordings, Schema, Table, Text
from keras_ttrnn.data.table.reading import learn_table, read_table
from keras_ttrnn.data.text import learn_text, load_text, read_text

_TFDS_PREFIX = "tfds:"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_KINDS = (
    "DATA is a table (.csv, .tsv or .xlsx), an .npz file, a text file, a folder with a folder of "
    "audio files for each class, or tfds:NAME."
)


def learn(
    source: object,
    seed: int,
    validation_share: float = VALIDATION_SHARE,
    question: Question | None = None,
    *,
    ignores_validation: bool = False,
    adapts_training: bool = True,
) -> Dataset:
    """Learn a schema from the data, and split it.

    Args:
        source: A path, "tfds:NAME", a DataFrame, `(x, y)`, or None for the handwritten digits.
        ignores_validation: Hold out a validation set even if an `.npz` file has one.
        adapts_training: Whether a rare class, or few recordings of each word, change the training.
    """
    question = question or Question()
    analysis = None if question.front_end is None else analysis_from(question.front_end)
    data = _learn(source, seed, validation_share, question, analysis, ignores_validation)
    data = _with_interval(data, question.interval)
    data = _for_stream(_with_front_end(data, analysis), source, question)
    return with_balance(recordings.with_few_clips(data)) if adapts_training else data


def _learn(
    source: object,
    seed: int,
    validation_share: float,
    question: Question,
    analysis: Analysis | None,
    ignores_validation: bool,
) -> Dataset:
    def of_arrays(what: str, train: Labelled, test: Labelled | None = None) -> Dataset:
        check_flags(question, what)
        return learn_arrays(train, test, seed, validation_share, target_is=question.target_is)

    if source is None:
        from sklearn.datasets import load_digits  # Slow to import, and only this source needs it.

        digits = load_digits()
        data = of_arrays("no DATA was given", Labelled(digits.images, digits.target))
        return dataclasses.replace(data, notes=())
    if _is_pair(source):
        return of_arrays("the data is arrays", Labelled(np.asarray(source[0]), _targets(source[1])))
    if isinstance(source, pd.DataFrame):
        return learn_table(source, question, seed)
    name = _name(source, "a path, a pandas DataFrame, or a pair of arrays (x, y)")
    if name.startswith(_TFDS_PREFIX):
        what = f"{name!r} is a set of tensorflow-datasets"
        check_flags(question, what)  # Before any download.
        return of_arrays(what, *read_tfds(name.removeprefix(_TFDS_PREFIX)))
    path = _existing(name, _KINDS)
    if path.is_dir():
        check_flags(question, f"{name!r} is a folder", has_numbers=False)
        has_negatives = question.negatives is not None
        return recordings.learn_recordings(
            path, seed, validation_share, analysis or ANALYSIS, has_negatives
        )
    if path.suffix.lower() == ".npz" or is_npz(path):
        check_flags(question, f"{name!r} is an .npz file")
        return learn_npz(path, seed, validation_share, question.target_is, ignores_validation)
    if path.suffix.lower() in _TABLE_SUFFIXES or question.target is not None:
        return learn_table(path, question, seed)
    if (loaded := load_text(path)) is None:
        raise ValueError(f"{name!r} is a binary file of another kind. {_KINDS}")
    check_flags(question, f"without --target, {name!r} is read as text", has_numbers=False)
    return learn_text(path, *loaded, validation_share)


def _with_interval(data: Dataset, share: float | None) -> Dataset:
    target = data.schema.target
    if share is None:
        return data
    if target.classes:
        raise ValueError(
            "--interval is for a target that is a number, and this one is a class. If it is a "
            "quantity, pass --target-is number."
        )
    count, least = data.validation.y.size // target.width, math.ceil(round(share / (1 - share), 6))
    if count < least:
        raise ValueError(
            f"--interval {share:g} needs {least:,} validation examples, and there are {count:,}. "
            "Give more data, or a smaller share."
        )
    return data.with_schema(target=dataclasses.replace(target, interval=share))


def _with_front_end(data: Dataset, analysis: Analysis | None) -> Dataset:
    """Take the user's word for what made an array's frames."""
    schema = data.schema
    if analysis is None or schema.front_end:
        return data
    if not isinstance(schema.source, Arrays) or schema.shape[1:] != (analysis.bands,):
        raise ValueError(
            f"--front-end is for recordings, or for arrays of (steps, {analysis.bands}) log mels. "
            f"This is {schema.source.kind} data, with examples of the shape {schema.shape}."
        )
    if not LEVELS[0] <= (mean := data.train.x.mean(dtype=np.float64)) <= LEVELS[1]:
        raise ValueError(
            f"The frames' mean is {mean:.3g}, and the front end gives natural logarithms of mel "
            f"power, between {LEVELS[0]} and {LEVELS[1]}. See `keras_ttrnn.tasks.log_mels`."
        )
    return data.with_schema(source=Arrays(analysis))


def _for_stream(data: Dataset, source: object, question: Question) -> Dataset:
    schema, is_stream = data.schema, question.stream
    has_one_class = bool(schema.target.classes) and not schema.target.is_per_step
    if is_stream and not has_one_class:
        raise ValueError("--stream is for data with one class for each example.")
    if is_stream is None:
        has_windows = isinstance(schema.source, Table) and schema.source.window
        is_stream = has_one_class and bool(has_windows or isinstance(schema.source, Recordings))
    data = data.with_schema(is_stream=bool(is_stream))
    if not (is_stream and schema.front_end):
        if question.negatives is not None:
            raise ValueError(
                "--negatives is for a stream of sounds: recordings, or arrays with --stream and "
                "--front-end."
            )
        return data
    whole, notes = recordings.read_background(source, question.negatives, schema.front_end)
    return recordings.with_background(data.with_notes(*notes), whole)


def read(source: object, schema: Schema, labelled: bool) -> Examples:
    """Read new data with what was learnt. If `labelled`, its targets are needed too."""
    if isinstance(schema.source, Text):
        return read_text(text_of(source, schema), schema)
    is_table = isinstance(schema.source, Table)
    if is_table and isinstance(source, pd.DataFrame):
        return read_table(source, schema, labelled)
    if not isinstance(source, str | os.PathLike):
        x, y = source if _is_pair(source) else (source, None)
        return _of_arrays(x, y, schema, labelled)
    if (name := os.fspath(source)).startswith(_TFDS_PREFIX):
        train, test = read_tfds(name.removeprefix(_TFDS_PREFIX))
        return _of_arrays((test or train).x, (test or train).y, schema, labelled)
    path = _existing(name)
    if holds_arrays(path):
        x, y, key = new_arrays(path, labelled)
        examples = _of_arrays(x, y, schema, labelled)
        note = f"Read {len(x):,} examples from {key}."
        return dataclasses.replace(examples, notes=(note, *examples.notes))
    if schema.front_end:
        return recordings.read_recordings(path, schema, labelled)
    if not is_table or path.is_dir():
        kind = schema.source.kind
        raise ValueError(f"The model was trained on {kind} data, and {name!r} is of another kind.")
    return read_table(path, schema, labelled)


def text_of(source: object, schema: Schema) -> str:
    """Return what a text file holds."""
    assert isinstance(schema.source, Text)
    path = _existing(_name(source, "the path of a text file"))
    if path.is_dir() or (loaded := load_text(path, schema.source.code_page)) is None:
        raise ValueError(f"The model was trained on text, and {str(path)!r} is no text file.")
    return loaded[0]


def check_flags(question: Question, what: str, *, has_numbers: bool = True) -> None:
    """Refuse the flags that data other than a table has no use for."""
    for flag in TABLE_FLAGS:
        if getattr(question, flag) not in (None, ()):
            raise ValueError(f"--{flag} is for a table, but {what}.")
    if question.target_is == "number" and not has_numbers:
        raise ValueError(f"--target-is number is for a table or arrays, but {what}.")


def _of_arrays(x: object, y: object, schema: Schema, labelled: bool) -> Examples:
    if labelled and y is None:
        raise ValueError("A score needs targets too: give (x, y), or an .npz file with x and y.")
    return read_arrays(np.asarray(x), _targets(y) if labelled else None, schema)


def _targets(targets: object) -> Values:
    """Convert strings that pandas holds as objects."""
    y = np.asarray(targets)
    is_text = y.dtype == object and all(isinstance(each, str) for each in y.flat)
    return np.asarray(y, str if is_text else None)


def _is_pair(source: object) -> TypeGuard[tuple[object, object]]:
    return isinstance(source, tuple) and len(source) == 2


def _name(source: object, wanted: str) -> str:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`data` must be {wanted}. Received: {type(source).__name__}")
    return str(os.fspath(source))


def _existing(name: str, hint: str = "") -> Path:
    # To `Path`, an empty name is the current folder.
    if not (os.path.isfile(name) or os.path.isdir(name)):
        raise ValueError(f"There is no file or folder {name!r}. {hint}".rstrip())
    return Path(name)
