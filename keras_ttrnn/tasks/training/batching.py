"""Feed a split to `fit` a batch at a time, and vary the examples if the recipe says so."""

import math
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from keras_ttrnn.data.dataset import Split, Values

_MAX_SHIFT = 0.1  # Of a sequence's length.


class Source(Protocol):
    """Makes the arrays of a batch from the numbers of some of its `count` examples."""

    count: int
    specs: tuple[Any, ...]

    def __call__(self, chosen: Values) -> tuple[Values, ...]: ...


class Taker:
    """Gives examples one to a row. With a number of `mixed_classes`, they are `augmented`."""

    def __init__(self, split: Split, mixed_classes: int = 0) -> None:
        self._split, self._classes, self.count = split, mixed_classes, len(split.y)
        x_spec = tf.TensorSpec((None, *split.x.shape[1:]), getattr(split.x, "dtype", "float32"))
        y_spec = tf.TensorSpec((None, *split.y.shape[1:]), split.y.dtype)
        self.specs: tuple[Any, ...] = (
            x_spec,
            tf.TensorSpec((None, mixed_classes)) if mixed_classes else y_spec,
        )

    def __call__(self, chosen: Values) -> tuple[Values, ...]:
        x, y = self._split.x[chosen], self._split.y[chosen]
        return (
            augmented(x, y, self._classes, np.random.default_rng(chosen))
            if self._classes
            else (x, y)
        )


def batched(source: Source, size: int, seed: int, reorders: bool = True) -> Any:
    """Return batches in a random order, which may be new each epoch. Few are ever in memory."""
    generator, count, specs = np.random.default_rng(seed), source.count, source.specs

    def permutation() -> Values:
        return (generator if reorders else np.random.default_rng(seed)).permutation(count)

    def order(_: Any) -> Any:
        shuffled = tf.numpy_function(permutation, [], tf.int64)
        return tf.data.Dataset.from_tensor_slices(tf.ensure_shape(shuffled, [count]))

    def batch(chosen: Any) -> tuple[Any, ...]:
        # `Dataset.from_generator` would add milliseconds to each step.
        arrays = tf.numpy_function(source, [chosen], [spec.dtype for spec in specs])
        return tuple(map(tf.ensure_shape, arrays, [spec.shape for spec in specs]))

    dataset = tf.data.Dataset.range(1).flat_map(order).batch(size).map(batch)
    options = tf.data.Options()
    options.autotune.enabled = False  # Each epoch's end would wait for its thread to wake.
    dataset = dataset.with_options(options)
    return dataset.apply(tf.data.experimental.assert_cardinality(math.ceil(count / size)))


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


def shifted(frames: Values, lengths: Values, generator: np.random.Generator) -> Values:
    """The first or last step repeats, over any padding too."""
    count, steps, lengths = *frames.shape[:2], lengths[:, None]
    shifts = np.rint(generator.uniform(-_MAX_SHIFT, _MAX_SHIFT, (count, 1)) * lengths).astype(int)
    places = np.clip(np.arange(steps) + shifts, 0, lengths - 1)
    return np.asarray(frames[np.arange(count)[:, None], places])
