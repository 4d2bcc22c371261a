"""The inputs that an export is checked on, calibrated on and scored on."""

import contextlib
import functools
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from keras_ttrnn.audio import speech
from keras_ttrnn.audio.decoding import AudioError, read_blocks
from keras_ttrnn.audio.folders import audio_files
from keras_ttrnn.backend.compat import all_layers, input_structure, tree
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import holds_arrays, load_inputs
from keras_ttrnn.data.metrics import ACCURACY, MAE, Metric, metric_of
from keras_ttrnn.data.npz import new_arrays
from keras_ttrnn.data.recordings import frames_under
from keras_ttrnn.data.sampling import sample_batches
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.graph.integers.forms import HEADROOM

MOST_SCORED = 10_000

_COUNTS = 64, 1024  # The least and the most examples to calibrate on,
_STEPS = 2**16  # and between those, the steps.
_LONGEST, _CLIP = 2000, 50  # Frames: of a recording, and of a piece of one that has no label.
_EXTREMES, _MOST_SEARCHED = 8, 100_000  # Examples.
_FURTHEST = 64  # Times the usual range. Beyond it lie glitches, which would cost all others digits.
_NO_SCORE = "There is no score."


@dataclass(frozen=True)
class Examples:
    """What a user gave.

    Attributes:
        x: Inputs to calibrate on. They are indexed by an array of numbers.
        scored: Inputs and their targets, if there are any. Of an `.npz` file, its test part.
        notes: Why there are none.
    """

    x: Any
    scored: tuple[Any, Values] | None = None
    metric: Metric = MAE
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any, model: Any) -> "Examples":
        schema, is_path = schema_of(model), isinstance(data, str | os.PathLike)
        if is_path and holds_arrays(Path(data)):
            scored, y, _ = new_arrays(Path(data), labelled=True)
            return cls._of_arrays(model, load_inputs(Path(data))[0], scored, y)
        if schema and (is_path or isinstance(data, pd.DataFrame)):
            return cls._of_source(data, schema)
        if is_path:
            return cls(_speech(Path(data), model))
        is_pair = isinstance(data, tuple) and len(data) == 2
        x, y = data if is_pair and np.ndim(data[0]) == len(input_shape(model)) else (data, None)
        return cls._of_arrays(model, np.asarray(x), x, y)

    @classmethod
    def _of_arrays(cls, model: Any, x: Any, scored: Any, y: Any) -> "Examples":
        _check(x, input_shape(model))
        if y is None:
            return cls(x)
        if schema := schema_of(model):
            read = sources.read((scored, y), schema, labelled=True)
            return cls(x, (read.x, np.asarray(read.y)), metric_of(schema))
        _check(scored := np.asarray(scored), input_shape(model))
        y, metric = _targets(np.asarray(y), len(scored), model)
        if metric is None:
            return cls(x, notes=(f"{_NO_SCORE} The targets are not like the model's outputs.",))
        return cls(x, (scored, y), metric)

    @classmethod
    def _of_source(cls, data: Any, schema: Schema) -> "Examples":
        try:
            read = sources.read(data, schema, labelled=True)
            if np.any(np.asarray(read.y) != -1):
                return cls(read.x, (read.x, np.asarray(read.y)), metric_of(schema))
            reason = "No example is of a class that the model knows."
        except ValueError as error:  # If more than the targets is wrong, it is raised again.
            reason = str(error)
        is_audio = schema.front_end and isinstance(data, str | os.PathLike) and Path(data).exists()
        x = _clips(Path(data), schema) if is_audio else sources.read(data, schema, False).x
        return cls(x, notes=(f"{_NO_SCORE} {reason}",))

    @functools.cached_property
    def sample(self) -> list[Values]:
        """Batches without padding. The same data always gives the same."""
        x = self.x
        steps = np.median(x.lengths) if isinstance(x, Sequences) else x.shape[1]
        count = int(np.clip(_STEPS / steps, *_COUNTS))
        chosen = np.sort(np.random.default_rng(0).permutation(len(x))[:count])
        if isinstance(x, Sequences) and not x.steps:
            few = Sequences(x.rows, x.starts[chosen], np.minimum(x.lengths[chosen], _LONGEST))
            return sample_batches(few, count, seed=0)
        return [np.concatenate([_extremes(x, usual := x[chosen]), usual])]


def _extremes(x: Any, usual: Values) -> Values:
    """Return the few examples that go furthest beyond the usual ones, as rare events do."""
    rows = np.asarray(usual, np.float64).reshape(-1, usual.shape[-1])
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    stride = (x.steps or 1) if isinstance(x, Sequences) else 1  # Windows overlap.
    numbers, reaches = np.arange(0, len(x), stride)[:_MOST_SEARCHED], []
    for part in np.array_split(numbers, math.ceil(len(numbers) / len(usual))):
        with np.errstate(all="ignore"):
            beyond = abs(x[part] - (low + high) / 2) / ((high - low) / 2)
        reaches += list(np.nan_to_num(beyond, posinf=0).reshape(len(part), -1).max(1))
    reach = np.where(np.array(reaches) <= _FURTHEST, reaches, 0)
    furthest = np.argsort(-reach, kind="stable")[:_EXTREMES]
    furthest = numbers[furthest[reach[furthest] > HEADROOM]]
    return np.asarray(x[furthest]) if len(furthest) else usual[:0]


def input_shape(model: Any) -> tuple[Any, ...]:
    return tuple(tree.flatten(input_structure(model))[0].shape)


def speech_settings(model: Any) -> speech.FeatureSettings | None:
    """Return the front end of a speaker encoder."""
    found = (x.speech_settings for x in all_layers(model) if hasattr(x, "speech_settings"))
    settings = max(found, key=len, default=None)
    return None if settings is None else speech.FeatureSettings(**settings)


def _clips(path: Path, schema: Schema) -> Values:
    """Cut recordings of any length into examples."""
    assert schema.front_end
    (frames, faults), steps = frames_under(path, schema.front_end), schema.shape[0] or _CLIP
    if not len(frames):
        raise ValueError(" ".join([f"{str(path)!r} has no usable recording.", *faults[:3]]))
    return np.resize(frames, (math.ceil(len(frames) / steps), steps, frames.shape[1]))


def _speech(path: Path, model: Any) -> Values:
    """Return a window from the middle of each of some utterances."""
    if not path.exists():
        raise ValueError(f"There is no file or folder {str(path)!r}.")
    if (settings := speech_settings(model)) is None:
        raise ValueError(
            f"The model does not say how {str(path)!r} is read, as one from `search` or `compare` "
            "does. Give its inputs as an array, or as an .npy or .npz file."
        )
    paths, windows = list(audio_files(path)) if path.is_dir() else [path], []
    for each in paths[:: math.ceil(len(paths) / _COUNTS[1]) or 1]:
        with contextlib.suppress(AudioError):
            frames = speech.log_mels(str(each), read_blocks(each), settings)
            start = max(0, len(frames) - settings.window) // 2
            windows.append(speech.take_window(frames, start, settings.window))
    if not windows:
        raise ValueError(f"{str(path)!r} has no usable recording of speech.")
    return np.array(windows)


def _check(x: Any, shape: tuple[Any, ...]) -> None:
    sizes = zip(shape[1:], x.shape[1:], strict=False)
    fits = len(x.shape) == len(shape) and all(due in (None, size) for due, size in sizes)
    kind = np.dtype(getattr(x, "dtype", np.float32))
    if not fits or 0 in x.shape or kind.kind not in "biuf":
        raise ValueError(
            f"`data` must be numbers of shape {(None, *shape[1:])}. "
            f"Received: {kind} of shape {x.shape}"
        )


def _targets(y: Values, count: int, model: Any) -> tuple[Values, Metric | None]:
    """Tell classes from numbers, for a model that does not say which it gives."""
    *steps, width = model.output_shape[1:]
    if y.shape[:1] != (count,):
        raise ValueError(f"`data` has {count:,} examples, and targets of the shape {y.shape}.")
    if y.dtype.kind not in "biuf":
        return y, None
    y = y if y.ndim > 1 + len(steps) else y[..., None]
    is_flags = np.isin(y, (0, 1)).all()
    if width > 1 and y.shape[-1] == 1:
        return y[..., 0], ACCURACY if not (y % 1).any() else None
    if width > 1 and is_flags and (y.sum(-1) == 1).all():
        return y.argmax(-1), ACCURACY
    return y, MAE if y.shape[-1] == width and y.ndim == 2 + len(steps) else None
