"""Read `data=` as arrays that fit a model's inputs. Compression and every export start here.

It may be an array, a list or a dict of arrays, `(inputs, labels)`, a `tf.data.Dataset` of any of
those, or an `.npy` or `.npz` file. Files and datasets stay on disk, however large they are.
"""

import array
import contextlib
import functools
import itertools
import math
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from keras_ttrnn.data.arrays import (
    DAMAGE,
    Store,
    StoredRows,
    holds_arrays,
    input_key,
    is_npz,
    label_keys,
    read_archive,
    read_array,
)
from keras_ttrnn.data.dataset import Values, check_size
from keras_ttrnn.layers.backend.compat import Tensor, import_for, keras, tree
from keras_ttrnn.models.carrying import InputSpec, ModelInputs, Nest, Shape, arranged

Rows = Values | StoredRows  # One row for each example. It is indexed by an array of numbers.

MAX_EXAMPLES = 2**19  # The most that is read of a dataset, which may be endless.
MAX_BYTES = 2**33

_DATASET_BATCH_SIZE = 256


class ExampleGroup(NamedTuple):
    """Examples of one shape: the rows of each input, and any labels, nested as they were given."""

    inputs: list[Rows]
    labels: Nest = None

    @property
    def size(self) -> int:
        return len(self.inputs[0])


class UserData(NamedTuple):
    """A user's examples, and the inputs that they fit."""

    inputs: ModelInputs
    groups: list[ExampleGroup]


def is_source(data: object) -> bool:
    """Whether it is a table, a text or recordings, which only a schema can turn into arrays."""
    if isinstance(data, str | os.PathLike):
        return not holds_arrays(Path(data))
    return isinstance(data, pd.DataFrame)


def read_data(data: object, expected: ModelInputs | None, with_labels: bool = False) -> UserData:
    """Match the data to the `expected` inputs. For a subclassed model, the data defines those."""
    if isinstance(data, str | os.PathLike):
        data = _read_file(Path(data), list(expected.specs) if expected else [])
    inputs, labels = _inputs_and_labels(getattr(data, "element_spec", data), expected)
    labels = labels if with_labels else None
    if hasattr(data, "element_spec"):
        groups = _read_dataset(data, expected, labels)
    else:
        groups = [_group(_by_input(inputs, expected), labels)]
    return _checked(groups, expected or _inputs_like(inputs, groups))


def read_batches(batches: list[Values], expected: ModelInputs | None) -> UserData:
    """Read batches for one input, which are sorted by their length."""
    runs = itertools.groupby(batches, key=lambda batch: batch.shape[1:])
    groups = [ExampleGroup(_by_input(np.concatenate(list(run)), expected)) for _, run in runs]
    return _checked(groups, expected or _inputs_like(batches[0], groups))


def common_shape(arrays: Iterable[Rows]) -> Shape:
    """Return the size of each axis, or None where the arrays differ."""
    axes = zip(*(each.shape for each in arrays), strict=False)
    return tuple(sizes[0] if len(set(sizes)) == 1 else None for sizes in axes)


def _inputs_and_labels(data: Nest, expected: ModelInputs | None) -> tuple[Nest, Nest]:
    """A tuple holds both, unless it holds one array for each input, or for each example."""
    if not isinstance(data, tuple) or not 1 <= len(data) <= 3:
        return data, None
    first, *others = expected.specs.values() if expected else [None]
    if others and not _is_nest(data[0]):
        return data, None
    if first and all(isinstance(x, np.ndarray) and first.fits_example(x.shape) for x in data):
        return data, None
    inputs, labels, weights = (*data, None, None)[:3]
    if weights is not None:
        raise ValueError(
            "`data` holds a `sample_weight`, which is not supported. Leave it out: repeat the "
            "examples that matter more, and mask any padding."
        )
    return inputs, labels


def _is_nest(values: object) -> bool:
    """Whether these are several arrays or their specs, and not one array as lists of numbers."""
    if isinstance(values, list | tuple):
        return all(getattr(x, "shape", ()) != () or hasattr(x, "value_type") for x in values)
    return isinstance(values, Mapping)


def _by_input(data: Nest, expected: ModelInputs | None) -> list[Tensor]:
    """Return the values for each input. A dict may hold others too, such as labels."""
    if expected is None:
        return list(tree.flatten(data)) if _is_nest(data) else [data]
    first, *others = expected.specs.values()
    is_listed = isinstance(data, list | tuple) and len(data) == 1 and not others
    if is_listed and np.ndim(data[0]) == len(first.shape):
        return list(data)
    is_deep = tree.is_nested(expected.nest) and len(expected.nest) < len(expected.specs)
    if is_deep and not (isinstance(data, Mapping) and data.keys() >= expected.specs.keys()):
        data = tree.flatten(data)
    return arranged(data, list(expected.specs))


def _group(inputs: list[Tensor], labels: Nest) -> ExampleGroup:
    def as_rows(values: Tensor) -> Tensor:
        return values if isinstance(values, StoredRows | None) else np.asarray(values)

    labels = tree.map_structure(as_rows, labels) if _is_nest(labels) else as_rows(labels)
    group = ExampleGroup(list(map(as_rows, inputs)), labels)
    shapes = [x.shape for x in tree.flatten(group) if x is not None]
    if len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise ValueError(
            f"In `data`, all arrays must hold as many examples. Received: the shapes {shapes}"
        )
    return group


def _inputs_like(nest: Nest, groups: list[ExampleGroup]) -> ModelInputs:
    """Return the inputs of a model that takes just this data."""
    specs = {}
    for index, parts in enumerate(zip(*(group.inputs for group in groups), strict=True)):
        dtype = parts[0].dtype
        names = {"f": keras.backend.floatx(), **dict.fromkeys("OSU", "string")}
        shape = None, *common_shape(parts)[1:]
        specs[str(index)] = InputSpec(shape, names.get(dtype.kind, dtype.name))
    return ModelInputs(specs, tree.pack_sequence_as(nest if _is_nest(nest) else 0, list(specs)))


def _checked(groups: list[ExampleGroup], expected: ModelInputs) -> UserData:
    for index, (name, spec) in enumerate(expected.specs.items()):
        for group in groups:
            group.inputs[index] = _with_last_axis(group.inputs[index], spec)
        parts = [group.inputs[index] for group in groups]
        shape, dtype = common_shape(parts), parts[0].dtype
        is_usable = dtype.kind in "biuf" or spec.dtype == "string"
        if 0 in shape or not (is_usable and spec.fits_example(shape[1:])):
            subject = f"Each example of {name!r}" if len(expected.specs) > 1 else "Each example"
            found = "no examples" if shape[0] == 0 else f"{shape[1:]} of {dtype}"
            if expected.carry:
                axes = "examples", "steps", *(str(size or "length") for size in spec.shape[2:])
                subject = f"With `carry`, `data` is ({', '.join(axes)}). {subject}"
            raise ValueError(
                f"{subject} must be numbers of shape {spec.shape[1:]}, but the data gives {found}."
            )
    if expected.carry and len({x.shape[1] for group in groups for x in group.inputs}) > 1:
        raise ValueError("With `carry`, all of `data` must have the same number of steps.")
    return UserData(expected, groups)


def _with_last_axis(rows: Rows, spec: InputSpec) -> Rows:
    """Add a last axis of size one if the data lacks it, as Keras does."""
    if spec.shape[-1] != 1 or len(rows.shape) != len(spec.shape) - 1:
        return rows
    if isinstance(rows, StoredRows):
        return replace(rows, row_shape=(*rows.row_shape, 1))
    return rows[..., None]


def _read_dataset(dataset: Any, expected: ModelInputs | None, labels: Nest) -> list[ExampleGroup]:
    """`labels` holds their specs. Labels that are not a row for each example are left out."""
    tf = import_for("A dataset", "tensorflow")

    def spooled(with_labels: bool) -> list[ExampleGroup]:
        @tf.autograph.experimental.do_not_convert
        def wanted(*element: Nest) -> tuple[Nest, Nest]:
            inputs, labels = _inputs_and_labels(element if element[1:] else element[0], expected)
            return tuple(_by_input(inputs, expected)), labels if with_labels else None

        batches = dataset.map(wanted)
        rank = batches.element_spec[0][0].shape.rank
        if expected and rank == len(next(iter(expected.specs.values())).shape) - 1:
            batches = batches.batch(_DATASET_BATCH_SIZE)
        return _spooled(_group(list(x), y) for x, y in batches)

    if labels is not None and all(isinstance(x, tf.TensorSpec) for x in tree.flatten(labels)):
        with contextlib.suppress(ValueError, tf.errors.InvalidArgumentError):
            return spooled(with_labels=True)
    return spooled(with_labels=False)


def _spooled(batches: Iterable[ExampleGroup]) -> list[ExampleGroup]:
    """Copy the first batches to a temporary file, since a dataset may shuffle anew each time."""
    store = Store(file := tempfile.TemporaryFile())  # noqa: SIM115
    starts: dict[tuple[tuple[tuple[int, ...], np.dtype[Any]], ...], list[array.array[int]]] = {}
    count = 0
    for batch in (batch for batch in batches if batch.size):
        arrays = [x for x in tree.flatten(batch) if x is not None]
        arrays = [x.astype(bytes) if x.dtype == object else x for x in arrays]
        forms = tuple((x.shape[1:], x.dtype) for x in arrays)
        columns = starts.setdefault(forms, [array.array("q") for _ in arrays])
        for x, column in zip(arrays, columns, strict=True):
            column.extend(file.tell() + row * x[0].nbytes for row in range(len(x)))
            file.write(x.tobytes())
        count += batch.size
        if count >= MAX_EXAMPLES or file.tell() >= MAX_BYTES:
            break
    if not count:
        raise ValueError("`data` is a dataset with no examples.")
    groups = []
    for forms, columns in starts.items():
        rows = (StoredRows(store, x, *form) for x, form in zip(columns, forms, strict=True))
        groups.append(tree.pack_sequence_as(batch, [next(rows, None) for _ in tree.flatten(batch)]))
    return groups


def _read_file(path: Path, names: list[str]) -> tuple[Nest, Rows | None]:
    """Return the arrays of these names. A lone input may also be `x_train`, `x` or the only one."""
    if len(names) > 1:
        if not (path.is_file() and is_npz(path)):
            raise ValueError(
                f"{str(path)!r} must be an .npz file with an array for each of the inputs {names}. "
                "If one of those is a state, name it in `carry`."
            )
        return read_archive(path, functools.partial(_all_of, names), _stored), None
    if not zipfile.is_zipfile(path):
        return _stored(lambda: path.open("rb"), repr(str(path)), path), None

    def choose(present: list[str], file: str) -> list[str]:
        return [x for x in names if x in present] or [input_key(present, file, ("x_train", "x"))]

    ((key, inputs),) = read_archive(path, choose, _stored).items()
    with contextlib.suppress(ValueError):  # Labels are optional, so unusable ones are left out.
        for y in read_archive(path, lambda present, _: label_keys(present, key), _stored).values():
            if y.shape[:1] == inputs.shape[:1]:
                return inputs, y
    return inputs, None


def _all_of(names: list[str], present: list[str], file: str) -> list[str]:
    if missing := [name for name in names if name not in present]:
        raise ValueError(f"{file} lacks the model's inputs {missing}. It has {present[:10]}.")
    return names


def _stored(open_file: Callable[[], IO[bytes]], name: str, path: Path | None = None) -> Rows:
    """Leave an array in its file at `path`, or else unpack it to a temporary file."""
    with contextlib.suppress(*DAMAGE):
        store = Store(path.open("rb") if path else tempfile.TemporaryFile())  # noqa: SIM115
        if path is None:
            with open_file() as source:
                shutil.copyfileobj(source, store.file)
            store.file.seek(0)
        if np.lib.format.read_magic(store.file) == (1, 0):
            shape, is_by_column, dtype = np.lib.format.read_array_header_1_0(store.file)
            start, size = store.file.tell(), math.prod(shape) * dtype.itemsize
            is_whole = start + size <= store.file.seek(0, os.SEEK_END)
            if shape and size and is_whole and not (is_by_column or dtype.hasobject):
                starts = range(start, start + size, size // shape[0])
                return StoredRows(store, starts, shape[1:], dtype)
    if path is not None:
        check_size(name, path.stat().st_size)
    return read_array(open_file, name)  # It reads any other form, or says what is wrong.
