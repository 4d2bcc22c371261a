"""Find out what kind of data was given, and hand it to its reader."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from keras_ttrnn.data import arrays, recordings
from keras_ttrnn.data.audio.mel import LEVELS, Analysis, analysis_from
from keras_ttrnn.data.dataset import VALIDATION_SHARE, Dataset, Examples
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
    data = _learn(source, question, seed, validation_share, ignores_validation)
    data = _with_interval(data, question.interval)
    data = _for_stream(_with_front_end(data, analysis), source, question)
    return with_balance(recordings.with_few_clips(data)) if adapts_training else data


def _learn(
    source: object, question: Question, seed: int, validation_share: float, ignores_validation: bool
) -> Dataset:
    how = seed, validation_share, question.target_is
    match source:
        case None:
            from sklearn.datasets import load_digits  # Slow to import, and only this needs it.

            check_flags(question, "no DATA was given")
            digits = load_digits()
            data = arrays.learn_arrays({"x": digits.images, "y": digits.target}, *how)
            return replace(data, notes=())
        case tuple((x, y)):
            check_flags(question, "the data is arrays")
            return arrays.learn_arrays({"x": x, "y": y}, *how)
        case pd.DataFrame():
            return learn_table(source, question, seed)
        case str() if source.startswith(_TFDS_PREFIX):
            check_flags(question, f"{source!r} is a set of tensorflow-datasets")
            return arrays.learn_arrays(arrays.read_tfds(source.removeprefix(_TFDS_PREFIX)), *how)
    path = _existing(source, "a path, a pandas DataFrame, or a pair of arrays (x, y)", _KINDS)
    name = repr(str(path))
    if path.is_dir():
        check_flags(question, f"{name} is a folder", has_numbers=False)
        return recordings.learn_recordings(path, question, seed, validation_share)
    if path.suffix.lower() == ".npz" or arrays.is_npz(path):
        check_flags(question, f"{name} is an .npz file")
        return arrays.learn_arrays(arrays.read_npz(path, ignores_validation), *how)
    if path.suffix.lower() in _TABLE_SUFFIXES or question.target is not None:
        return learn_table(path, question, seed)
    if (loaded := load_text(path)) is None:
        raise ValueError(f"{name} is a binary file of another kind. {_KINDS}")
    check_flags(question, f"without --target, {name} is read as text", has_numbers=False)
    return learn_text(name, *loaded, validation_share)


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
    return data.with_schema(target=replace(target, interval=share))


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
    if is_stream and schema.front_end:
        return recordings.with_background(data, source, question.negatives, schema.front_end)
    if question.negatives is not None:
        raise ValueError(
            "--negatives is for a stream of sounds: recordings, or arrays with --stream and "
            "--front-end."
        )
    return data


def read(source: object, schema: Schema, labelled: bool) -> Examples:
    """Read new data with what was learnt. If `labelled`, its targets are needed too."""
    if isinstance(schema.source, Text):
        return read_text(text_of(source, schema), schema)
    is_table = isinstance(schema.source, Table)
    match source:
        case pd.DataFrame() if is_table:
            return read_table(source, schema, labelled)
        case tuple((x, y)):
            return arrays.read_arrays(x, y, schema, labelled)
        case str() if source.startswith(_TFDS_PREFIX):
            *_, x, y = arrays.read_tfds(source.removeprefix(_TFDS_PREFIX)).values()  # Test is last.
            return arrays.read_arrays(x, y, schema, labelled)
        case _ if not isinstance(source, str | os.PathLike):
            return arrays.read_arrays(source, None, schema, labelled)
    path = _existing(source)
    if arrays.holds_arrays(path):
        x, y, key = arrays.new_arrays(path, labelled)
        examples = arrays.read_arrays(x, y, schema, labelled)
        return replace(examples, notes=(f"Read {len(x):,} examples from {key}.", *examples.notes))
    if schema.front_end:
        return recordings.read_recordings(path, schema, labelled)
    if not is_table or path.is_dir():
        kind, name = schema.source.kind, str(path)
        raise ValueError(f"The model was trained on {kind} data, and {name!r} is of another kind.")
    return read_table(path, schema, labelled)


def text_of(source: object, schema: Schema) -> str:
    """Return what a text file holds."""
    assert isinstance(schema.source, Text)
    path = _existing(source, "the path of a text file")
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


def _existing(source: object, wanted: str = "a path", hint: str = "") -> Path:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`data` must be {wanted}. Received: {type(source).__name__}")
    # To `Path`, an empty name is the current folder.
    if not (os.path.isfile(source) or os.path.isdir(source)):
        raise ValueError(f"There is no file or folder {os.fspath(source)!r}. {hint}".rstrip())
    return Path(source)
