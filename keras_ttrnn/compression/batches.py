"""Batches to distil on, and a tenth held out. Neither is a copy of the data."""

import functools
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.compression import reading
from keras_ttrnn.layers.backend.compat import all_layers, input_structure, keras

Batch = list[Any]  # An array for each of the model's inputs.

BATCH_SIZE = 64

# An answer at every step of a long sequence teaches much, so more steps of fewer do better.
_LONG, _BATCH_OF_LONG = 64, 16
_MAX_HELD_OUT = 32  # Batches.


class InPieces(NamedTuple):
    """Data whose sequences are `pieces` times as long as the model's, or a little more.

    Attributes:
        layers: The names of the recurrent layers that go on from one piece to the next.
    """

    data: Any
    pieces: int = 1
    layers: Collection[str] = ()


class DataBatches:
    """Every batch has one size, so that one traced function serves all.

    Attributes:
        inputs: A `tf.TensorSpec` for each input, nested as the model takes them.
        count: The examples to train on.
        pieces: The batches in a row that each set of examples is cut into, along its steps.
        continuing: The layers of `InPieces`.
    """

    def __init__(self, data: Any, model: keras.Model) -> None:
        is_compiled = getattr(model, "_compile_config", None) is not None
        data, self.pieces, self.continuing = data if isinstance(data, InPieces) else InPieces(data)
        declared = input_structure(model)
        if self.pieces > 1 and declared is not None:
            declared = _any_length(declared)
        given = reading.read(data, declared, keeps_labels=is_compiled)
        self._groups, self._labels = given.groups, given.labels
        fixed = _fixed_batch_size(model, given.inputs)
        self.batch_size = fixed or _free_batch_size(model, self._groups)
        self.has_fixed_batch_size = fixed is not None
        steps = [self._groups[0][0].shape[1] // self.pieces] if self.pieces > 1 else []
        self.inputs = tf.nest.map_structure(
            lambda x: tf.TensorSpec((self.batch_size, *steps, *x.shape[1 + len(steps) :]), x.dtype),
            given.inputs,
        )
        sizes = np.array([len(group[0]) for group in self._groups])
        self._held = _held_out_counts(sizes, self.batch_size)
        self._trained = sizes - self._held
        self._ends = np.cumsum(-(-self._trained // self.batch_size))
        self._whole = functools.lru_cache(maxsize=1)(self._whole_batch)
        self.count, self.held_count = int(self._trained.sum()), int(self._held.sum())

    @property
    def has_labels(self) -> bool:
        return self._labels is not None

    def batch(self, step: int) -> Batch:
        number, piece = divmod(self.batch_number(step), self.pieces)
        return self._piece(self._whole(number), piece)

    def batch_number(self, step: int) -> int:
        """Say which batch a step gets. Each pass takes the same ones, in an order of its own."""
        turn, piece = divmod(step, self.pieces)
        epoch, place = divmod(turn, int(self._ends[-1]))
        return int(_shuffled(place, self._ends[-1], epoch)) * self.pieces + piece

    def held_out(self) -> Iterator[tuple[Batch, Any, int]]:
        """Yield batches, their labels, and how many of the rows are not repeats."""
        for group, count in enumerate(self._held):
            for first in range(0, count, self.batch_size):
                batch, labels = self._read(group, (first + np.arange(self.batch_size)) % count)
                for piece in range(self.pieces):
                    yield (
                        self._piece(batch, piece),
                        labels,
                        int(min(self.batch_size, count - first)),
                    )

    def nested(self, batch: Any) -> Any:
        return tf.nest.pack_sequence_as(self.inputs, batch)

    def sample(self) -> list[Any]:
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

    def _read(self, group: int, places: NDArray[np.int_]) -> tuple[Batch, Any]:
        arrays, specs = self._groups[group], tf.nest.flatten(self.inputs)
        rows = _shuffled(places, len(arrays[0]), None)
        values = [each[rows] for each in arrays]
        labels = values[len(specs) :]
        batch = list(map(reading.as_input, values, specs))
        return batch, tf.nest.pack_sequence_as(self._labels, labels) if labels else None


def _any_length(inputs: Any) -> Any:
    return tf.nest.map_structure(lambda x: keras.Input((None, *x.shape[2:]), dtype=x.dtype), inputs)


def _fixed_batch_size(model: keras.Model, inputs: Any) -> int | None:
    stateful = (each for each in all_layers(model) if getattr(each, "stateful", False))
    states = tf.nest.flatten([getattr(layer, "states", []) for layer in stateful])
    sizes = (each.shape[0] for each in (*tf.nest.flatten(inputs), *states) if each is not None)
    return next(filter(None, sizes), None)


def _free_batch_size(model: keras.Model, groups: list[reading.Group]) -> int:
    answers_each_step = any(len(x.shape) > 2 for x in getattr(model, "outputs", None) or ())
    steps = np.median([(*group[0].shape, 1)[1] for group in groups])
    return _BATCH_OF_LONG if answers_each_step and steps >= _LONG else BATCH_SIZE


def _held_out_counts(sizes: NDArray[np.int_], batch_size: int) -> NDArray[np.int_]:
    """Return how many examples of each group to hold out."""
    wanted = min(max(1, sizes.sum() // 10), _MAX_HELD_OUT * batch_size)
    held = np.zeros_like(sizes)
    for group in np.random.default_rng(0).permutation(len(sizes))[: 2 * _MAX_HELD_OUT]:
        share = max(min(batch_size, sizes[group] // 2), sizes[group] * wanted // sizes.sum(), 1)
        held[group] = min(share, wanted - held.sum())
    return held


def _shuffled(places: Any, count: Any, seed: int | None) -> Any:
    """Permute `range(count)` by a stride, which needs no memory. No seed gives an even spread."""
    count = int(count)
    share, shift = (
        (0.618034, 0) if seed is None else np.random.default_rng(seed).uniform(0.1, 0.9, 2)
    )
    stride = next(n for n in range(int(share * count), count + 2) if math.gcd(n, count) == 1)
    return (places * stride + int(shift * count)) % count
