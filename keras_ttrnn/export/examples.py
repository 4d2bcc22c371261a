"""The inputs that an export is checked, calibrated and scored on: the user's, or random ones."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from keras_ttrnn.data import sources
from keras_ttrnn.data.arrays import StoredRows, is_npz, new_arrays
from keras_ttrnn.data.audio import speech
from keras_ttrnn.data.audio.decoding import AudioError, audio_files, read_blocks
from keras_ttrnn.data.dataset import Sequences, Values, sample_batches
from keras_ttrnn.data.inputs import Rows, is_source, read_data
from keras_ttrnn.data.metrics import ACCURACY, MAE, Metric, metric_of
from keras_ttrnn.data.recordings import frames_under
from keras_ttrnn.data.schema import Schema, Target, schema_of
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.maths.graph.integers.calibration import HEADROOM
from keras_ttrnn.models.carrying import (
    Batch,
    ModelInputs,
)

_LEAST_EXAMPLES, _MOST_EXAMPLES = 64, 1024  # To calibrate on.
_CALIBRATION_STEPS = 2**16  # Between those limits, the sample has about so many steps.
_MOST_FRAMES = 2000  # A longer recording or stream is cut.
_CLIP_FRAMES = 50  # The length of the clips that unlabelled recordings are cut into.
_EXTREMES, _MOST_SEARCHED = 8, 100_000  # Unusual examples to add, and examples to look among.
_FURTHEST = 64  # Times the usual range. Beyond it lie glitches, which would cost all others digits.
_STRENGTHS = 1, 0.3  # Of random inputs. A model that the first saturates could hide a fault.
_NO_SCORE = "There is no score."


@dataclass(frozen=True)
class ExportData:
    """The `data` of an export.

    Attributes:
        x: Examples to calibrate on: those of the only input, or a list with those of each.
        scored: Inputs and their targets, if there are any. Of an `.npz` file, its test part.
        notes: Why there are none.
        target: What the model says of its targets, if anything.
    """

    x: Rows | Sequences | Sequence[Rows]
    scored: tuple[Values | Sequences, Values] | None = None
    metric: Metric = MAE
    notes: tuple[str, ...] = ()
    target: Target | None = None

    @classmethod
    def of(cls, data: object, model: keras.Model, inputs: ModelInputs) -> "ExportData | None":
        """Read `data`, unless that has been done. `inputs` are those that the export takes."""
        if isinstance(data, ExportData | None):
            return data
        path, schema = Path(data) if isinstance(data, str | os.PathLike) else None, schema_of(model)
        can_score = len(inputs.specs) == 1 and not inputs.carry
        if can_score and schema and is_source(data):
            return cls._of_source(data, schema)
        if path and is_source(path) and len(inputs.specs) == 1:
            return cls(_speech(path, model))
        x, y = max(read_data(data, inputs, can_score).groups, key=lambda group: group.size)
        scored: object = x[0]
        if can_score and path and is_npz(path):  # It may have a test part.
            scored, y, _ = new_arrays(path, labelled=True)
        if y is None:
            return cls([_pieces(each) for each in x] if inputs.carry else x)
        if len(model.outputs) > 1:
            return cls(x, notes=(f"{_NO_SCORE} The model has several outputs.",))
        scored, y = _in_memory(read_data(scored, inputs).groups[0].inputs[0]), _in_memory(y)
        if schema:
            return replace(cls._labelled((scored, y), schema), x=x)
        y, metric = _targets(y, len(scored), model)
        if metric is None:
            return cls(x, notes=(f"{_NO_SCORE} The targets are not like the model's outputs.",))
        return cls(x, (scored, y), metric)

    @classmethod
    def _labelled(cls, data: object, schema: Schema) -> Self:
        read = sources.read(data, schema, labelled=True)
        return cls(read.x, (read.x, np.asarray(read.y)), metric_of(schema), target=schema.target)

    @classmethod
    def _of_source(cls, data: object, schema: Schema) -> Self:
        try:
            examples = cls._labelled(data, schema)
            if examples.scored and np.any(examples.scored[1] != -1):
                return examples
            reason = "No example is of a class that the model knows."
        except ValueError as error:  # If more than the targets is wrong, it is raised again.
            reason = str(error)
        notes = (f"{_NO_SCORE} {reason}",)
        if schema.front_end and isinstance(data, str | os.PathLike) and Path(data).exists():
            return cls(_clips(Path(data), schema), notes=notes)
        return cls(sources.read(data, schema, labelled=False).x, notes=notes)

    @functools.cached_property
    def sample(self) -> list[Batch]:
        """Batches without padding. The same data always gives the same sample."""
        x, *others = arrays = self.x if isinstance(self.x, Sequence) else [self.x]
        lengths = x.lengths if isinstance(x, Sequences) else max((*y.shape, 1)[1] for y in arrays)
        count = int(
            np.clip(_CALIBRATION_STEPS / np.median(lengths), _LEAST_EXAMPLES, _MOST_EXAMPLES)
        )
        chosen = np.sort(np.random.default_rng(0).permutation(len(x))[:count])
        if others:
            return [[each[chosen] for each in arrays]]
        if isinstance(x, Sequences) and not x.steps:
            few = Sequences(x.rows, x.starts[chosen], np.minimum(x.lengths[chosen], _MOST_FRAMES))
            return [[batch] for batch in sample_batches(few, count, seed=0)]
        return [[np.concatenate([_extremes(x, usual := x[chosen]), usual])]]

    @property
    def largest_batch(self) -> Batch:
        return max(self.sample, key=lambda batch: len(batch[0]))


def _in_memory(rows: Rows) -> Values:
    return rows[np.arange(len(rows))] if isinstance(rows, StoredRows) else np.asarray(rows)


def _pieces(rows: Rows) -> Values:
    """Cut long streams, so that the pieces can be run side by side."""
    x = _in_memory(rows)
    count = math.ceil(x.shape[1] / _MOST_FRAMES)
    return x[:, : x.shape[1] // count * count].reshape(len(x) * count, -1, *x.shape[2:])


def _extremes(x: Rows | Sequences, usual: Values) -> Values:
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


def speech_settings(model: keras.Model) -> speech.FeatureSettings | None:
    """Return the front end of a speaker encoder."""
    found = (x.speech_settings for x in all_layers(model) if hasattr(x, "speech_settings"))
    settings = max(found, key=len, default=None)
    return None if settings is None else speech.FeatureSettings(**settings)


def _clips(path: Path, schema: Schema) -> Values:
    """Cut recordings of any length into examples."""
    assert schema.front_end
    (frames, faults), steps = frames_under(path, schema.front_end), schema.shape[0] or _CLIP_FRAMES
    if not len(frames):
        raise ValueError(" ".join([f"{str(path)!r} has no usable recording.", *faults[:3]]))
    return np.resize(frames, (math.ceil(len(frames) / steps), steps, frames.shape[1]))


def _speech(path: Path, model: keras.Model) -> Values:
    """Return a window from the middle of each of some utterances."""
    if not path.exists():
        raise ValueError(f"There is no file or folder {str(path)!r}.")
    if (settings := speech_settings(model)) is None:
        raise ValueError(
            f"The model does not say how {str(path)!r} is read, as one from `search` or `compare` "
            "does. Give its inputs as an array, or as an .npy or .npz file."
        )
    paths, windows = list(audio_files(path)) if path.is_dir() else [path], []
    for each in paths[:: math.ceil(len(paths) / _MOST_EXAMPLES) or 1]:
        with contextlib.suppress(AudioError):
            frames = speech.log_mels(str(each), read_blocks(each), settings)
            start = max(0, len(frames) - settings.window) // 2
            windows.append(speech.take_window(frames, start, settings.window))
    if not windows:
        raise ValueError(f"{str(path)!r} has no usable recording of speech.")
    return np.array(windows)


def _targets(y: Values, count: int, model: keras.Model) -> tuple[Values, Metric | None]:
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


def in_order(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Return a model's layers from the input on, with those of inner models in their place."""
    is_model = isinstance(layer, keras.Model)
    return [each for inner in layer.layers for each in in_order(inner)] if is_model else [layer]


def working_range(model: keras.Model, features: int) -> tuple[Values, Values]:
    """Return the centre and spread of inputs that the model's scaling layers would standardise."""
    centre, spread = np.zeros(1), np.ones(1)
    for layer in in_order(model):
        if own := _undone(layer):
            if set(map(np.size, own)) <= {1, features}:
                centre, spread = centre + spread * np.ravel(own[0]), spread * np.ravel(own[1])
        elif layer.weights:
            break
    if (schema := schema_of(model)) and schema.features and not centre.any():  # A forecast.
        centre = np.array([feature.fill for feature in schema.features])
    is_usable = np.isfinite(centre) & np.isfinite(spread)
    return np.where(is_usable, centre, 0), np.where(is_usable, abs(spread), 1)


def random_inputs(
    model: keras.Model, shape: tuple[int, ...], dtype: str, seed: int, id_limit: int | None = None
) -> Values:
    """Return inputs that reach the model's working range, whatever their units are.

    If the model masks, the last example is padded in three places.

    Args:
        id_limit: 0 if the input holds no ids. By default that is guessed.
    """
    generator, layers, kind = np.random.default_rng(seed), all_layers(model), np.dtype(dtype).kind
    tables = [x.input_dim for x in layers if isinstance(x, TTEmbedding | keras.layers.Embedding)]
    centre, spread = working_range(model, shape[-1])
    if id_limit is None:  # Keras's inputs are floats by default, ids included.
        id_limit = min(tables, default=0) if len(shape) <= 2 or kind != "f" else 0
    if id_limit:
        x: Values = generator.integers(min(1, id_limit - 1), id_limit, shape)
    elif kind != "f" and not centre.any() and (spread == 1).all():  # Flags, or indices.
        x = generator.integers(2, size=shape)
    else:
        strengths = np.take(_STRENGTHS, seed + np.arange(shape[0]), mode="wrap")
        x = centre + spread * (generator.standard_normal(shape).T * strengths).T
        x = x if kind in "fb" else np.clip(x, np.iinfo(dtype).min, np.iinfo(dtype).max)
    for layer in layers:
        padding = 0 if getattr(layer, "mask_zero", False) else getattr(layer, "mask_value", None)
        if id_limit and not hasattr(layer, "mask_zero"):
            continue
        if padding is not None and len(shape) > 1 and shape[1] > 3:
            x[-1, [0, shape[1] // 2, -1]] = padding
    return np.asarray(x.astype(dtype))


def _undone(layer: keras.layers.Layer) -> tuple[Values, Values] | None:
    """Return the centre and the spread that a scaling layer turns into 0 and 1."""
    if isinstance(layer, keras.layers.Rescaling):
        with np.errstate(all="ignore"):
            return -array(layer.offset) / array(layer.scale), 1 / array(layer.scale)
    if isinstance(layer, keras.layers.Normalization) and not layer.invert:
        return array(layer.mean), np.sqrt(array(layer.variance))
    if isinstance(layer, keras.layers.BatchNormalization):
        return array(layer.moving_mean), np.sqrt(array(layer.moving_variance))
    return getattr(layer, "working_range", None)
