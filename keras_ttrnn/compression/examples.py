"""Unlabelled inputs, as batches to distil on and a tenth held out."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import input_structure
from keras_ttrnn.models.inputs import by_name

Batch = list[Any]  # An array for each of the model's inputs.

BATCH_SIZE = 64
MAX_BYTES = 2**30

_MAX_BATCHES = 4000
_MAX_HELD_OUT = 16


@dataclass(frozen=True)
class Examples:
    """Groups of examples, each of one shape: all the arrays, or one batch of a dataset."""

    groups: list[Batch]
    held_out: list[Batch]
    batch_size: int

    @classmethod
    def of(cls, data: Any, model: Any) -> "Examples":
        inputs = input_structure(model)
        size = tf.nest.flatten(inputs)[0].shape[0] or BATCH_SIZE
        groups = _read(data, inputs) if isinstance(data, tf.data.Dataset) else [_flat(data, inputs)]
        if sum(len(group[0]) for group in groups) < 2:
            raise ValueError("`data` must hold at least 2 examples: some are held out.")
        generator = np.random.default_rng(0)
        if len(groups) == 1:
            order = generator.permutation(len(groups[0][0]))
            count = min(max(1, len(order) // 10), _MAX_HELD_OUT * size)
            held = [_rows(groups[0], order[i:count][:size]) for i in range(0, count, size)]
            return cls([_rows(groups[0], order[count:])], held, size)
        groups = [groups[index] for index in generator.permutation(len(groups))]
        count = min(max(1, len(groups) // 10), _MAX_HELD_OUT)
        return cls(groups[count:], groups[:count], size)

    @property
    def count(self) -> int:
        return sum(len(group[0]) for group in self.groups)

    def batches(self) -> Iterator[Batch]:
        """Yield shuffled batches for ever. A short one is filled up, so that all have one size."""
        generator = np.random.default_rng(0)
        while True:
            for index in generator.permutation(len(self.groups)):
                order = generator.permutation(len(self.groups[index][0]))
                for start in range(0, len(order), self.batch_size):
                    rows = order.take(range(start, start + self.batch_size), mode="wrap")
                    yield _rows(self.groups[index], rows)

    def filled(self, batch: Batch) -> list[Batch]:
        """Cut a held-out batch into full ones, with its rows in order and repeated at the end."""
        count = len(batch[0])
        starts = range(0, count, self.batch_size)
        return [_rows(batch, np.arange(i, i + self.batch_size) % count) for i in starts]


def _rows(batch: Batch, rows: Any) -> Batch:
    return [array[rows] for array in batch]


def _read(dataset: Any, inputs: Any) -> list[Batch]:
    """Read the start of a dataset once: it may be endless, or shuffle anew each time."""
    spec, first = dataset.element_spec, tf.nest.flatten(inputs)[0]
    is_labelled = isinstance(spec, tuple) and (
        not isinstance(inputs, list | tuple) or len(inputs) == 1 or tf.nest.is_nested(spec[0])
    )
    if is_labelled:
        dataset = dataset.map(lambda features, *_: features)
    if tf.nest.flatten(dataset.element_spec)[0].shape.rank == len(first.shape) - 1:
        dataset = dataset.batch(BATCH_SIZE)
    groups, size = [], 0
    for element in itertools.islice(dataset.as_numpy_iterator(), _MAX_BATCHES):
        groups.append(_flat(element, inputs))
        size += sum(array.nbytes for array in groups[-1])
        if size > MAX_BYTES:
            break
    if len({tuple(array.shape[1:] for array in group) for group in groups}) == 1:
        return [[np.concatenate(arrays) for arrays in zip(*groups, strict=True)]]
    return groups


def _flat(data: Any, inputs: Any) -> Batch:
    """Return an array for each input, checked and in its type."""
    tensors = tf.nest.flatten(inputs)
    if isinstance(data, Mapping):
        arrays = by_name(data, inputs, allow_others=True)  # A dataset may hold labels too.
    else:
        is_several = len(tensors) > 1 or isinstance(data, tuple) or _is_one_array(data, tensors[0])
        arrays = list(data) if is_several and isinstance(data, list | tuple) else [data]
    if len(arrays) != len(tensors):
        raise ValueError(
            f"`data` must hold {len(tensors)} array(s), one for each input of the model, and no "
            f"labels. It holds {len(arrays)}."
        )
    batch = list(map(_checked, arrays, tensors))
    if len({len(array) for array in batch}) > 1:
        raise ValueError("The arrays of `data` must hold the same number of examples.")
    return batch


def _is_one_array(data: Any, tensor: Any) -> bool:
    return isinstance(data, list) and len(data) == 1 and np.ndim(data[0]) == len(tensor.shape)


def _checked(values: Any, tensor: Any) -> Any:
    array, shape = np.asarray(values), tf.TensorShape(tensor.shape[1:])
    if shape[-1:] == [1] and array.ndim == shape.rank:
        array = array[..., None]  # Keras allows this too.
    if not array.ndim or not shape.is_compatible_with(array.shape[1:]):
        raise ValueError(
            f"Each example in `data` must have the shape {tuple(shape)}. "
            f"Received: an array of shape {array.shape}"
        )
    dtype = tf.as_dtype(tensor.dtype)
    if dtype != tf.string and (array.dtype.kind not in "biuf" or not np.isfinite(array).all()):
        raise ValueError("`data` must hold finite numbers, with no NaN.")
    return array.astype(dtype.as_numpy_dtype, copy=False)
