"""Feed a split to `fit` a batch at a time, and vary the examples if the recipe says so."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.data.dataset import Split, Values

_MAX_SHIFT = 0.1  # Of a sequence's length.


def batched(split: Split, size: int, seed: int, mixed_classes: int = 0) -> Any:
    """Return batches in a new order each epoch. No more than a few are ever in memory.

    Args:
        mixed_classes: The number of classes, if the examples are to be `augmented`.
    """
    generator, count = np.random.default_rng(seed), len(split.y)
    x_spec = tf.TensorSpec((None, *split.x.shape[1:]), getattr(split.x, "dtype", "float32"))
    y_spec = tf.TensorSpec((None, *split.y.shape[1:]), split.y.dtype)
    specs = x_spec, tf.TensorSpec((None, mixed_classes)) if mixed_classes else y_spec

    def order(_: Any) -> Any:
        shuffled = tf.numpy_function(lambda: generator.permutation(count), [], tf.int64)
        return tf.data.Dataset.from_tensor_slices(tf.ensure_shape(shuffled, [count]))

    def examples(chosen: Values) -> tuple[Values, Values]:
        x, y = split.x[chosen], split.y[chosen]
        return (
            augmented(x, y, mixed_classes, np.random.default_rng(chosen))
            if mixed_classes
            else (x, y)
        )

    def batch(chosen: Any) -> tuple[Any, ...]:
        # `Dataset.from_generator` would add milliseconds to each step.
        arrays = tf.numpy_function(examples, [chosen], [spec.dtype for spec in specs])
        return tuple(map(tf.ensure_shape, arrays, [spec.shape for spec in specs]))

    dataset = tf.data.Dataset.range(1).flat_map(order).batch(size).map(batch)
    options = tf.data.Options()
    options.autotune.enabled = False  # Each epoch's end would wait for its thread to wake.
    dataset = dataset.with_options(options)
    return dataset.apply(tf.data.experimental.assert_cardinality(math.ceil(count / size)))


def augmented(
    x: Values, y: Values, classes: int, generator: np.random.Generator
) -> tuple[Values, Values]:
    """Shift each sequence in time, and blend it and its label with another of the batch (mixup).

    A shift repeats the first or last step. Padding, which is NaN, stays where it is.
    """
    count, steps = x.shape[:2]
    frames = x.reshape(count, steps, -1)
    is_padding = np.isnan(frames[:, :, 0])
    lengths = steps - is_padding.sum(1, keepdims=True)
    shifts = np.rint(generator.uniform(-_MAX_SHIFT, _MAX_SHIFT, (count, 1)) * lengths).astype(int)
    frames = frames[np.arange(count)[:, None], np.clip(np.arange(steps) + shifts, 0, lengths - 1)]
    share = generator.random((count, 1), np.float32) ** 2 / 2  # Mostly small, and at most half.
    frames += share[:, None] * (frames[::-1] - frames)
    frames[is_padding] = np.nan
    labels = (y[:, None] == np.arange(classes)).astype(np.float32)
    return frames.reshape(x.shape), labels + share * (labels[::-1] - labels)
