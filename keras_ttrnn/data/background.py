"""Read what a model of sounds is to ignore: noise, and the user's negatives."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_ttrnn.data.arrays import require_finite
from keras_ttrnn.data.audio.mel import Analysis
from keras_ttrnn.data.dataset import Background, Dataset, Sequences, Split, Values
from keras_ttrnn.data.npz import holds_arrays, new_arrays
from keras_ttrnn.data.recordings import NOISE, frames_under
from keras_ttrnn.data.schema import Label, Recordings

_HELD_OUT = 1 / 3  # For validation: a rate of one false alarm an hour takes hours to measure.
_OTHER = "_other_"  # The class that the negatives become, beside a single word.
_OTHER_CLIPS = 200  # In each split, or as many as the word has if that is more.
_TEST_PART = 10  # Of the negatives, one part in so many gives the test's clips.
_FEW_CLIPS = 100  # Of the commonest word, in training.
_QUIET = re.compile("silence|noise", re.IGNORECASE)


def background_classes(classes: Sequence[Label]) -> tuple[list[int], list[int]]:
    """Return the classes for noise, and those for other sounds. Their names start with `_`."""
    numbers = [number for number, name in enumerate(classes) if str(name).startswith("_")]
    quiet = [number for number in numbers if _QUIET.search(str(classes[number]))]
    return quiet, [number for number in numbers if number not in quiet]


def word_classes(classes: Sequence[Label]) -> tuple[int, ...]:
    """Return the classes that can be an event."""
    return tuple(number for number, name in enumerate(classes) if not str(name).startswith("_"))


def read_background(
    data: object, negatives: str | os.PathLike[str] | None, analysis: Analysis
) -> tuple[Background, list[str]]:
    """Return the sounds, and notes. `data` may be a folder with `_background_noise_` in it."""
    folder = Path(data, NOISE) if isinstance(data, str | os.PathLike) else None
    frames, notes = [np.zeros((0, analysis.bands), np.float32)] * 2, []
    for index, (what, path) in enumerate({"noise": folder, "negatives": negatives}.items()):
        if path is not None and (what == "negatives" or Path(path).is_dir()):
            frames[index], faults = _frames(Path(path), analysis, may_be_empty=what == "noise")
            minutes = len(frames[index]) * analysis.frame_step / analysis.rate / 60
            notes += [f"Read {minutes:,.1f} minutes of {what} from {str(path)!r}.", *faults]
    return Background(*frames), notes


def with_background(data: Dataset, whole: Background) -> Dataset:
    """Add the sounds that are no word. Beside a single word, negatives also become a class."""
    target = data.schema.target
    if len(target.classes) > 1:
        return replace(data, backgrounds=_split(whole))
    length, part = int(np.median(data.train.x.lengths)), len(whole.negatives) // _TEST_PART
    if part < length:
        raise ValueError(
            f"The negatives must be at least {_TEST_PART} times as long as a recording of the "
            "word. Give hours of them if you can."
        )
    backgrounds = _split(replace(whole, negatives=whole.negatives[:-part]))
    sources = *(each.negatives for each in backgrounds), whole.negatives[-part:]
    splits = zip((data.train, data.validation, data.test), sources, strict=True)
    train, validation, test = (_with_others(words, frames, length) for words, frames in splits)
    schema = replace(data.schema, target=replace(target, classes=(*target.classes, _OTHER)))
    note = f"Clips cut from the negatives are the class {_OTHER!r}."
    return Dataset(schema, train, validation, test, (*data.notes, note), backgrounds)


def with_few_clips(data: Dataset) -> Dataset:
    """Mark a stream in which every word has few recordings."""
    words = word_classes(data.schema.target.classes)
    if not (data.backgrounds and words and isinstance(data.schema.source, Recordings)):
        return data
    if (most := max(np.count_nonzero(data.train.y == word) for word in words)) >= _FEW_CLIPS:
        return data
    note = (
        f"Training has at most {most} recording(s) of a word, so it varies their speed, pitch, "
        "level, noise and place in the stream."
    )
    return data.with_schema(has_few_clips=True).with_notes(note)


def _with_others(words: Split, frames: Values, length: int) -> Split:
    """Add evenly spread clips of `frames`, as the second class."""
    count = min(len(frames) // length, max(len(words.y), _OTHER_CLIPS))
    starts = np.linspace(0, len(frames) - length, count).astype(int)
    pieces = np.split(words.x.rows, words.x.starts[1:])
    pieces += [frames[start : start + length] for start in starts]
    return Split(Sequences.of(pieces), np.append(words.y, np.ones(count, np.int32)))


def _split(whole: Background) -> tuple[Background, Background]:
    """Return the parts for training and validation. Files are in order, so speakers stay apart."""
    noise, negatives = (
        np.split(x, [round(len(x) * (1 - _HELD_OUT))]) for x in (whole.noise, whole.negatives)
    )
    return Background(noise[0], negatives[0]), Background(noise[1], negatives[1])


def _frames(path: Path, analysis: Analysis, may_be_empty: bool) -> tuple[Values, Sequence[str]]:
    if not path.exists():
        raise ValueError(f"There is no file or folder {str(path)!r}, for --negatives.")
    if not holds_arrays(path):
        frames, faults = frames_under(path, analysis)
        if not (len(frames) or may_be_empty):
            raise ValueError(" ".join([f"{str(path)!r} has no usable recording.", *faults[:3]]))
        return frames, faults
    x = new_arrays(path, labelled=False)[0]
    if x.ndim < 2 or x.shape[-1] != analysis.bands or x.dtype.kind not in "iuf" or not x.size:
        raise ValueError(
            f"--negatives as an array holds frames of {analysis.bands} bands. {str(path)!r} holds "
            f"{x.dtype} of the shape {x.shape}."
        )
    require_finite(frames := np.asarray(x, np.float32).reshape(-1, analysis.bands), repr(str(path)))
    return frames, ()
