"""Feed a split to `fit` a batch at a time, and vary the examples if the recipe says so."""

import math
from typing import Any, Protocol

import numpy as np

from keras_ttrnn.data.dataset import Split, Values
from keras_ttrnn.layers.backend.batches import Batch, Shape, dataset, padded_length

_MAX_SHIFT = 0.1  # Of a sequence's length.


class Source(Protocol):
    """Makes the arrays of a batch from the numbers of some of its `count` examples."""

    count: int
    shapes: tuple[Shape, ...]

    def __call__(self, chosen: Values) -> Batch: ...


class Taker:
    """Gives examples one to a row. With a number of `mixed_classes`, they are `augmented`.

    With the `weights` of the classes, each batch has a third array: the weight of each target.
    """

    def __init__(self, split: Split, mixed_classes: int = 0, weights: Values | None = None) -> None:
        self._split, self._classes, self.count = split, mixed_classes, len(split.y)
        self._weights = weights
        y_shape = (mixed_classes,) if mixed_classes else split.y.shape[1:]
        self.shapes: tuple[Shape, ...] = (None, *split.x.shape[1:]), (None, *y_shape)
        if weights is not None:
            self.shapes += ((None, *split.y.shape[1:]),)

    def __call__(self, chosen: Values) -> Batch:
        x, y = self._split.x[chosen], self._split.y[chosen]
        if self._split.x.shape[1] is None and (extra := padded_length(x.shape[1]) - x.shape[1]):
            x = np.pad(x, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)
        if self._classes:
            x, y = augmented(x, y, self._classes, np.random.default_rng(chosen))
        if self._weights is None:
            return x, y
        return (x, *weighed(y, self._weights)) if self._classes else (x, y, self._weights[y])


class Batches:
    """A source's batches in a random order. Few are ever in memory."""

    def __init__(self, source: Source, size: int, seed: int) -> None:
        self._source, self._size, self._generator = source, size, np.random.default_rng(seed)
        self.shuffle()

    def shuffle(self) -> None:
        self._order = self._generator.permutation(self._source.count)

    def __getitem__(self, number: int) -> Batch:
        return self._source(self._order[number * self._size : (number + 1) * self._size])

    def dataset(self) -> Any:
        count = math.ceil(self._source.count / self._size)
        return dataset(self.__getitem__, count, self._source.shapes)


def augmented(
    x: Values, y: Values, classes: int, generator: np.random.Generator
) -> tuple[Values, Values]:
    """Shift each sequence in time, and blend it and its label with another of the batch (mixup)."""
    frames = x.reshape(*x.shape[:2], -1)
    is_padding = np.isnan(frames[:, :, 0])
    frames = shifted(frames, (~is_padding).sum(1), generator)
    share = generator.random((len(x), 1), np.float32) ** 2 / 2  # Mostly small, and at most half.
    frames += share[:, None] * (frames[::-1] - frames)
    frames[is_padding] = np.nan  # Padding stays where it is.
    labels = (y[:, None] == np.arange(classes)).astype(np.float32)
    return frames.reshape(x.shape), labels + share * (labels[::-1] - labels)


def weighed(shares: Values, weights: Values) -> tuple[Values, Values]:
    """Return targets and example weights whose cross-entropy weighs each class's share."""
    parts = shares * weights[:-1]
    totals = parts.sum(1)
    totals[totals == 0] = weights[-1]  # A class that training never saw has no share.
    return parts / totals[:, None], totals


def shifted(frames: Values, lengths: Values, generator: np.random.Generator) -> Values:
    """The first or last step repeats, over any padding too."""
    count, steps, lengths = *frames.shape[:2], lengths[:, None]
    shifts = np.rint(generator.uniform(-_MAX_SHIFT, _MAX_SHIFT, (count, 1)) * lengths).astype(int)
    places = np.clip(np.arange(steps) + shifts, 0, lengths - 1)
    return np.asarray(frames[np.arange(count)[:, None], places])
