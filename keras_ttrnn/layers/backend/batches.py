"""Feed `fit` with batches that NumPy makes on demand, on any back end."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework, keras

Batch = tuple[NDArray[Any], ...]
Shape = tuple[int | None, ...]


def dataset(make_batch: Callable[[int], Batch], count: int, shapes: Sequence[Shape]) -> object:
    """Return what `fit` takes as `x` or `validation_data`. Give it `shuffle=False`.

    Args:
        make_batch: Takes a batch's number, below `count`. Keras may ask for one more than once.
        shapes: Of a batch's arrays, with None for a size that varies.
    """
    if BACKEND != "tensorflow":
        return _PyDataset(make_batch, count)
    # Keras would read a `PyDataset` through `from_generator`, which adds milliseconds to each step.
    tf, dtypes = framework, [array.dtype for array in make_batch(0)]

    def batch(number: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(tf.ensure_shape, tf.numpy_function(make_batch, [number], dtypes), shapes))

    options = tf.data.Options()
    options.autotune.enabled = False  # Each epoch's end would wait for its thread to wake.
    batches = tf.data.Dataset.range(count).map(tf.autograph.experimental.do_not_convert(batch))
    return batches.with_options(options)


def padded_length(steps: int) -> int:
    """Return the length for a batch whose longest sequence has `steps`.

    JAX compiles the training step for each shape. So it gets only 16, 24, 32, 48, 64 and so on.
    """
    if BACKEND != "jax":
        return steps
    unit = 2 ** (steps.bit_length() - 2) if steps > 16 else 16
    return steps + -steps % unit


class _PyDataset(keras.utils.Sequence):  # The name that `PyDataset` has in both versions of Keras.
    def __init__(self, make_batch: Callable[[int], Batch], count: int) -> None:
        super().__init__()
        self._make_batch, self._count = make_batch, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> Batch:
        return self._make_batch(number)
