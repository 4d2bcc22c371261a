"""Batches to distil on, and a tenth held out. Neither is a copy of the data."""

import functools
import math
from collections.abc import Collection, Iterator

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.inputs import ExampleGroup, Rows, UserData
from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.models.carrying import Nest, kept_states

Batch = list[Values]  # An array for each of the model's inputs.

BATCH_SIZE = 64

# An answer at every step of a long sequence teaches much, so more updates on fewer do better.
_LONG, _BATCH_OF_LONG = 64, 16
_MAX_HELD_OUT = 32  # Batches.
_ROWS_AT_ONCE = 256


class DataBatches:
    """Every batch has one size, so that one traced function serves all.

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
