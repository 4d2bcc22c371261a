"""Take a user's data, in any of its forms, as arrays that fit the model's inputs."""

import array
import contextlib
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.data.stored import Store, StoredRows
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.inputs import by_name

Group = list[Any]  # Examples of one shape: the rows of each input, and then of each label.

MAX_EXAMPLES = 2**19
MAX_BYTES = 2**33

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class UserData:
    """A user's data.

    Attributes:
        inputs: A `tf.TensorSpec` for each input, nested as the model takes them.
        labels: The labels' nest, or None.
    """

    groups: list[Group]
    inputs: Any
    labels: Any


def read(data: Any, declared: Any, keeps_labels: bool) -> UserData:
    """`declared` holds the model's symbolic inputs. If it has none, the data says what they are."""
    of_kind = _of_dataset if isinstance(data, tf.data.Dataset) else _of_arrays
    groups, nest, labels = of_kind(data, declared, keeps_labels)
    if sum(len(group[0]) for group in groups) < 2:
        raise ValueError("`data` must hold at least 2 examples: some are held out.")
    if declared is None:
        columns = list(zip(*groups, strict=True))[: len(tf.nest.flatten(nest))]
        inputs = tf.nest.pack_sequence_as(nest, list(map(_found_spec, columns)))
    else:
        inputs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), declared)
    for group in groups:
        for rows, spec in zip(group, tf.nest.flatten(inputs), strict=False):
            _check(rows, spec)
    return UserData(groups, inputs, labels)


def common_shape(arrays: Iterable[Any]) -> list[int | None]:
    """Return the size of each axis, or None where the arrays differ."""
    axes = zip(*(each.shape for each in arrays), strict=False)
    return [sizes[0] if len(set(sizes)) == 1 else None for sizes in axes]


def as_input(values: Any, spec: Any) -> Any:
    if spec.shape[-1:] == [1] and values.ndim == spec.shape.rank - 1:
        values = values[..., None]  # Keras allows this too.
    return values.astype(spec.dtype.as_numpy_dtype, copy=False)


def _of_arrays(data: Any, declared: Any, keeps_labels: bool) -> tuple[list[Group], Any, Any]:
    """Return the groups, and how the inputs and the labels are nested."""

    def nest(values: Any) -> Any:
        return tf.nest.map_structure(lambda _: 0, values) if _is_nest(values) else 0

    inputs, labels = inputs_and_labels(data, declared, keeps_labels)
    return (
        [_group(inputs, labels, declared)],
        nest(inputs),
        None if labels is None else nest(labels),
    )


def _of_dataset(dataset: Any, declared: Any, keeps_labels: bool) -> tuple[list[Group], Any, Any]:
    """Likewise. Labels that are not a row for each example are left out."""
    inputs, labels = inputs_and_labels(dataset.element_spec, declared, keeps_labels)
    if labels is not None and all(isinstance(x, tf.TensorSpec) for x in tf.nest.flatten(labels)):
        with contextlib.suppress(ValueError, tf.errors.InvalidArgumentError):
            return _spooled(dataset, declared, keeps_labels=True), inputs, labels
    return _spooled(dataset, declared, keeps_labels=False), inputs, None


def inputs_and_labels(element: Any, declared: Any, keeps_labels: bool) -> tuple[Any, Any]:
    """Tell the inputs from the labels. A tuple holds both, unless it is the model's inputs."""
    if not isinstance(element, tuple) or not 1 <= len(element) <= 3:
        return element, None
    is_several = isinstance(declared, list | tuple) and len(declared) > 1
    if is_several and not _is_nest(element[0]):
        return element, None
    if element[2:] and element[2] is not None:
        raise ValueError(
            "`data` holds a `sample_weight`, which `compress` cannot honour. Leave it out: "
            "repeat the examples that matter more, and mask any padding."
        )
    return element[0], (element[1] if element[1:] and keeps_labels else None)


def _is_nest(values: Any) -> bool:
    """Whether these are several arrays, and not one array as lists of numbers."""
    if isinstance(values, list | tuple):
        return all(
            getattr(each, "shape", ()) != () or isinstance(each, tf.TypeSpec) for each in values
        )
    return isinstance(values, Mapping)


def _inputs(data: Any, declared: Any) -> list[Any]:
    if declared is None:
        return list(tf.nest.flatten(data)) if _is_nest(data) else [data]
    if isinstance(data, Mapping):
        return by_name(data, declared, allow_others=True)  # It may hold labels too.
    tensors = tf.nest.flatten(declared)
    is_listed = isinstance(data, list | tuple) and (
        len(tensors) > 1 or (len(data) == 1 and np.ndim(data[0]) == len(tensors[0].shape))
    )
    arrays = list(data) if is_listed else [data]
    if len(arrays) != len(tensors):
        raise ValueError(
            f"`data` must hold {len(tensors)} array(s), one for each input of the model. It holds "
            f"{len(arrays)}. Labels go beside them, as `(inputs, labels)`."
        )
    return arrays


def _group(inputs: Any, labels: Any, declared: Any) -> Group:
    arrays = [*_inputs(inputs, declared), *([] if labels is None else _inputs(labels, None))]
    group = [each if isinstance(each, StoredRows) else np.asarray(each) for each in arrays]
    if len({each.shape[:1] for each in group} - {()}) != 1 or not all(x.shape for x in group):
        raise ValueError(
            "The arrays of `data` must hold the same number of examples. "
            f"Received: arrays of the shapes {[each.shape for each in group]}"
        )
    return group


def _spooled(dataset: Any, declared: Any, keeps_labels: bool) -> list[Group]:
    """Copy the start of a dataset to a file: it may be endless, or shuffle anew each time."""
    store = Store(file := tempfile.TemporaryFile())  # noqa: SIM115
    starts: dict[Any, list[Any]] = {}
    count = 0

    @tf.autograph.experimental.do_not_convert
    def wanted(*element: Any) -> tuple[Any, Any]:
        element = element if element[1:] else element[0]
        inputs, labels = inputs_and_labels(element, declared, keeps_labels)
        return inputs, (() if labels is None else labels)

    dataset = dataset.map(wanted)
    if declared is not None:
        given, taken = _inputs(dataset.element_spec[0], declared), tf.nest.flatten(declared)
        if given[0].shape.rank == len(taken[0].shape) - 1:
            dataset = dataset.batch(_ROWS_AT_ONCE)
    for inputs, labels in dataset.as_numpy_iterator():
        group = _group(inputs, labels, declared)
        group = [rows.astype(bytes) if rows.dtype == object else rows for rows in group]
        kind = tuple((rows.shape[1:], rows.dtype) for rows in group)
        places = starts.setdefault(kind, [array.array("q") for _ in group])
        for rows, place in zip(group, places, strict=True):
            place.extend(file.tell() + row * rows[0].nbytes for row in range(len(rows)))
            file.write(rows.tobytes())
        count += len(group[0])
        if count >= MAX_EXAMPLES or file.tell() >= MAX_BYTES:
            break
    return [
        [StoredRows(store, place, *form) for place, form in zip(places, kind, strict=True)]
        for kind, places in starts.items()
        if places[0]
    ]


def _found_spec(parts: tuple[Any, ...]) -> Any:
    sizes, dtype = common_shape(parts)[1:], parts[0].dtype
    return tf.TensorSpec((None, *sizes), keras.backend.floatx() if dtype.kind == "f" else dtype)


def _check(rows: Any, spec: Any) -> None:
    shape, given = spec.shape[1:], rows.shape[1:]
    if not (
        shape.is_compatible_with(given)
        or (shape[-1:] == [1] and shape[:-1].is_compatible_with(given))
    ):
        raise ValueError(
            f"Each example in `data` must have the shape {tuple(shape)}. "
            f"Received: an array of shape {rows.shape}"
        )
    if spec.dtype == tf.string or rows.dtype.kind in "biu":
        return
    parts = (range(len(rows))[i : i + _ROWS_AT_ONCE] for i in range(0, len(rows), _ROWS_AT_ONCE))
    if rows.dtype.kind != "f" or not all(np.isfinite(rows[part]).all() for part in parts):
        raise ValueError("`data` must hold finite numbers, with no NaN.")
