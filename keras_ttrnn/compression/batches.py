"""Read what to distil on, which may be a table, a text or recordings, and cut it into batches."""

import functools
import math
import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.dataset import Dataset, Values, sample_batches
from keras_ttrnn.data.inputs import ExampleGroup, Rows, UserData, is_source, read_batches, read_data
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table, Text, schema_of
from keras_ttrnn.data.table.cells import listed
from keras_ttrnn.layers.backend.compat import all_layers, keras, tree
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.models.carrying import (
    Batch,
    Carry,
    ModelInputs,
    Nest,
    declared_inputs,
    kept_states,
)
from keras_ttrnn.tasks.sounds import cut
from keras_ttrnn.tasks.training import has_every_step

BATCH_SIZE = 64

# An answer at every step of a long sequence teaches much, so more updates on fewer do better.
_LONG, _BATCH_OF_LONG = 64, 16
_MAX_HELD_OUT = 32  # Batches.
_ROWS_AT_ONCE = 256


class DataBatches:
    """Batches to distil on, and a tenth held out. All have one size, so they share one trace.

    Args:
        pieces: Each sequence is cut into so many pieces, which are batches in a row.
        continuing: The names of the recurrent layers that keep their states from piece to piece.

    Attributes:
        signature: A `tf.TensorSpec` for each input.
        count, held_count: The examples to train on, and those held out.
    """

    def __init__(
        self, data: UserData, model: keras.Model, pieces: int = 1, continuing: Collection[str] = ()
    ) -> None:
        self.inputs, self._groups = data
        self.pieces, self.continuing = pieces, continuing
        sizes = np.array([group.size for group in self._groups])
        if sizes.sum() < 2:
            raise ValueError("`data` must hold at least 2 examples: some are held out.")
        if not all(_is_finite(rows) for group in self._groups for rows in group.inputs):
            raise ValueError("`data` must hold finite numbers, with no NaN.")
        fixed = self.inputs.batch_size or next((x.shape[0] for x in kept_states(model)), None)
        self.batch_size: int = fixed or _free_batch_size(model, self._groups)
        self.has_fixed_batch_size = fixed is not None
        specs = self.inputs.with_size(0, self.batch_size).specs.values()
        self.signature = [tf.TensorSpec(spec.shape, spec.dtype) for spec in specs]
        self._held = _held_out_counts(sizes, self.batch_size)
        self._trained = sizes - self._held
        self._ends = np.cumsum(-(-self._trained // self.batch_size))
        self._whole = functools.lru_cache(maxsize=1)(self._whole_batch)
        self.count, self.held_count = int(self._trained.sum()), int(self._held.sum())

    @property
    def has_labels(self) -> bool:
        return self._groups[0].labels is not None

    def batch(self, step: int) -> Batch:
        number, piece = divmod(self.batch_number(step), self.pieces)
        return self._piece(self._whole(number), piece)

    def batch_number(self, step: int) -> int:
        """Say which batch a step gets. Each pass takes the same ones, in an order of its own."""
        turn, piece = divmod(step, self.pieces)
        epoch, place = divmod(turn, int(self._ends[-1]))
        return int(_shuffled(np.array(place), int(self._ends[-1]), epoch)) * self.pieces + piece

    def held_out(self) -> Iterator[tuple[Batch, Nest, int]]:
        """Yield batches, their labels, and how many of the rows are not repeats."""
        for group, count in enumerate(self._held):
            for first in range(0, count, self.batch_size):
                batch, labels = self._read(group, (first + np.arange(self.batch_size)) % count)
                distinct = int(min(self.batch_size, count - first))
                for piece in range(self.pieces):
                    yield self._piece(batch, piece), labels, distinct

    def fingerprint(self) -> list[Values]:
        """Return arrays that tell one set of data from another: its sizes, and the first batch."""
        return [self._trained, *self.batch(0)]

    def _whole_batch(self, number: int) -> Batch:
        group = int(np.searchsorted(self._ends, number, side="right"))
        first = (self._ends[group] - 1 - number) * self.batch_size
        rows = (first + np.arange(self.batch_size)) % self._trained[group]
        return self._read(group, self._held[group] + rows)[0]

    def _piece(self, batch: Batch, piece: int) -> Batch:
        if self.pieces == 1:
            return batch
        steps = batch[0].shape[1] // self.pieces
        return [x[:, piece * steps : (piece + 1) * steps] for x in batch]

    def _read(self, group: int, places: NDArray[np.int_]) -> tuple[Batch, Nest]:
        inputs, labels = self._groups[group]
        rows = _shuffled(places, len(inputs[0]), None)
        pairs = zip(inputs, self.signature, strict=True)
        batch = [x[rows].astype(spec.dtype.as_numpy_dtype, copy=False) for x, spec in pairs]
        return batch, None if labels is None else tree.map_structure(lambda y: y[rows], labels)


def _is_finite(rows: Rows) -> bool:
    parts = np.array_split(np.arange(len(rows)), math.ceil(len(rows) / _ROWS_AT_ONCE))
    return rows.dtype.kind != "f" or all(np.isfinite(rows[part]).all() for part in parts)


def _free_batch_size(model: keras.Model, groups: list[ExampleGroup]) -> int:
    answers_each_step = any(len(x.shape) > 2 for x in getattr(model, "outputs", None) or ())
    steps = np.median([(*group.inputs[0].shape, 1)[1] for group in groups])
    return _BATCH_OF_LONG if answers_each_step and steps >= _LONG else BATCH_SIZE


def _held_out_counts(sizes: NDArray[np.int_], batch_size: int) -> NDArray[np.int_]:
    """Return how many examples of each group to hold out."""
    wanted = min(max(1, sizes.sum() // 10), _MAX_HELD_OUT * batch_size)
    held = np.zeros_like(sizes)
    for group in np.random.default_rng(0).permutation(len(sizes))[: 2 * _MAX_HELD_OUT]:
        share = max(min(batch_size, sizes[group] // 2), sizes[group] * wanted // sizes.sum(), 1)
        held[group] = min(share, wanted - held.sum())
    return held


def _shuffled(places: NDArray[np.int_], count: int, seed: int | None) -> NDArray[np.int_]:
    """Permute `range(count)` by a stride, which needs no memory. No seed gives an even spread."""
    share, shift = (
        (0.618034, 0) if seed is None else np.random.default_rng(seed).uniform(0.1, 0.9, 2)
    )
    stride = next(n for n in range(int(share * count), count + 2) if math.gcd(n, count) == 1)
    return (places * stride + int(shift * count)) % count


def read_examples(
    source: object,
    model: keras.Model,
    carry: Carry | None = None,
    flags: Mapping[str, Any] = {},
    seed: int = 0,
) -> tuple[UserData, list[str]]:
    """Return the examples, and sentences on how they were read.

    Args:
        flags: Fields of `Question`. With none, a model that knows its table reads it as it learnt.
    """
    schema, expected = schema_of(model), declared_inputs(model, carry)
    knows_table = schema is not None and isinstance(schema.source, Table)
    is_path = isinstance(source, str | os.PathLike)
    if is_path and not is_source(source):
        sources.check_flags(Question(**flags), f"{str(source)!r} holds arrays")
    if isinstance(source, Dataset):
        data = source
    elif not (is_source(source) and (is_path or knows_table)):
        is_compiled = getattr(model, "_compile_config", None) is not None
        return read_data(source, expected, with_labels=is_compiled and not carry), []
    elif schema and knows_table and not flags:
        examples = sources.read(source, schema, labelled=False)
        batches = sample_batches(examples.x, BATCH_SIZE, seed)
        note = f"Sampled {sum(map(len, batches)):,} of the {len(examples.x):,} examples."
        return _for_model(batches, model, expected, schema), [*examples.notes, note]
    else:
        audio = in_settings(schema.front_end) if schema and schema.front_end else None
        question = Question(**flags, stream=False, front_end=audio)
        data = sources.learn(source, seed, question=question, adapts_training=False)
    batches, generator = sample_batches(data.train.x, BATCH_SIZE, seed), np.random.default_rng(seed)
    note = f"Sampled {sum(map(len, batches)):,} of the {len(data.train.x):,} training examples."
    if data.backgrounds and len(negatives := data.backgrounds[0].negatives):  # As many clips again.
        clips = (np.stack([cut(negatives, len(x), generator) for x in batch]) for batch in batches)
        batches = [np.concatenate(pair) for pair in zip(batches, clips, strict=True)]
    return _for_model(batches, model, expected, data.schema), [*data.notes, note]


def _for_model(
    batches: list[Values], model: keras.Model, expected: ModelInputs | None, schema: Schema
) -> UserData:
    try:
        data = read_batches(batches, expected)
    except ValueError as error:
        names = [feature.name for feature in schema.features]
        features = f" Its features are {listed(names)}." if names else ""
        raise ValueError(
            f"{error}{features} Give the data that the model was trained on, read in the same way."
        ) from None
    embeddings = keras.layers.Embedding, TTEmbedding
    sizes = [layer.input_dim for layer in all_layers(model) if isinstance(layer, embeddings)]
    if expected and isinstance(schema.source, Text) and len(schema.target.classes) not in sizes:
        raise ValueError(
            f"The data was read as text of {len(schema.target.classes):,} kinds of character, but "
            "the model has no embedding of that many. Give the text that it was trained on, or "
            "its ids as .npy."
        )
    return data


def read_sounds(
    model: keras.Model, data: object, negatives: str | os.PathLike[str] | None, seed: int
) -> Dataset | None:
    """Return the recordings and negatives, split as `find` splits them. None without negatives.

    The recordings alone will not do: a threshold that is quiet on them fires on other speech.
    """
    if negatives is None:
        return None
    schema = schema_of(model)
    if not (schema and schema.is_stream and schema.front_end and has_every_step(model)):
        raise ValueError(
            "--negatives is for a model of a stream of sounds, as `search` or `compare` saved it."
        )
    if data is None:
        raise ValueError("--negatives needs --data: the recordings of each class.")
    question = Question(
        stream=True, front_end=in_settings(schema.front_end), negatives=os.fspath(negatives)
    )
    sounds = sources.learn(data, seed, question=question)
    if sounds.schema.target.classes != schema.target.classes:
        raise ValueError(
            f"The detector is chosen on the model's own classes, {list(schema.target.classes)}. "
            f"The data has {list(sounds.schema.target.classes)}."
        )
    return sounds
