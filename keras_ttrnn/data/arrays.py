"""Read arrays of examples and targets, decide what the targets mean, and split them.

Whatever their source, the arrays go by the names that they would have in an `.npz` file.
NumPy's files are read whole or a few rows at a time, and are never unpickled.
"""

import functools
import math
import re
import weakref
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data import dataset
from keras_ttrnn.data.dataset import MIN_EXAMPLES, Dataset, Examples, Split, Values, check_size
from keras_ttrnn.data.schema import Arrays, Label, Schema, Target
from keras_ttrnn.layers.backend.compat import import_for

_MAX_ONE_HOT_SIZE = 2**29
_PARTS = ("", "_train", "_test", "_val")  # What may follow x and y in an array's name.
_FOR_QUANTITIES = " For quantities, pass --target-is number."
DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)

Array = TypeVar("Array")


def learn_arrays(
    arrays: Mapping[str, object], seed: int, validation_share: float, target_is: str | None
) -> Dataset:
    """Learn from `x` and `y`, or `x_train` and `y_train`. Use any `_val` and `_test` as given."""
    parts = [part for part in _PARTS if f"x{part}" in arrays and f"y{part}" in arrays]
    xs = [_examples(arrays[f"x{part}"], f"x{part}") for part in parts]
    ys = [_checked(arrays[f"y{part}"], f"y{part}") for part in parts]
    train = parts[0]
    if len(xs[0]) < MIN_EXAMPLES:
        raise ValueError(f"x{train} has {len(xs[0])} examples; at least {MIN_EXAMPLES} are needed.")
    target, notes = _guess_target(ys, f"y{train}", xs[0].shape[1], target_is)
    if len(half := {"x_val", "y_val"} & arrays.keys()) == 1:
        notes.append(f"{half.pop()} was not used: a validation set needs both x_val and y_val.")
    schema, given = Schema(Arrays(), xs[0].shape[1:], target), {}
    for part, x, y in zip(parts, xs, ys, strict=True):
        given[part], unseen = _as_split(x, y, part, schema)
        if unseen:
            hint = _FOR_QUANTITIES * isinstance(unseen[0], int)
            raise ValueError(f"y{part} has the label {unseen[0]!r}, which y{train} lacks.{hint}")
    held = given.get("_val"), given.get("_test")
    splits = dataset.three_splits(given[train], *held, seed, validation_share)
    return Dataset(schema, *splits, tuple(notes))


def read_arrays(x: object, y: object, schema: Schema, labelled: bool) -> Examples:
    """Arrays may also stand in for a table's windows or a recording's frames."""
    if labelled and y is None:
        raise ValueError("A score needs targets too: give (x, y), or an .npz file with x and y.")
    has_gaps = bool(schema.features) and not labelled
    inputs = _examples(x, "x", may_have_nan=has_gaps or schema.shape[0] is None)  # Or padding.
    if not labelled:
        _check_shape("examples of x", inputs, schema.shape)
        return Examples(inputs)
    targets, offset = _checked(y, "y"), schema.target.offset
    split, unseen = _as_split(inputs, targets - offset if offset else targets, "", schema)
    return Examples(inputs, split.y, notes=dataset.unseen_notes(unseen))


def _as_split(x: Values, y: Values, part: str, schema: Schema) -> tuple[Split, list[Label]]:
    """Check that the arrays fit the schema. Also return the labels that are no class."""
    _check_shape(f"examples of x{part}", x, schema.shape)
    target = schema.target
    y = _targets(y, f"y{part}", bool(target.classes), x.shape[1] if target.is_per_step else None)
    if len(y) != len(x):
        raise ValueError(f"x{part} has {len(x)} examples, but y{part} has {len(y)} labels.")
    if not target.classes:
        _check_shape(f"targets of y{part}", y, (*y.shape[1:-1], target.width))
        return Split(x, y), []
    numbers, unseen = dataset.class_numbers(y, target.classes)
    return Split(x, numbers), unseen


def _examples(values: object, name: str, may_have_nan: bool = False) -> NDArray[np.float32]:
    x = np.asarray(values)
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {x.dtype}.")
    if not 2 <= x.ndim <= 4 or not x.size:
        raise ValueError(
            f"{name} must have the shape (examples, steps), (examples, steps, features) or "
            f"(examples, height, width, channels), with no empty axis. It has {x.shape}."
        )
    return finite_floats(x, name, may_have_nan)


def finite_floats(x: Values, name: str, may_have_nan: bool = False) -> NDArray[np.float32]:
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(x, np.float32)
    is_wrong = np.isinf(x) if may_have_nan else ~np.isfinite(x)
    if is_wrong.any():
        first = is_wrong.argmax() // x[0].size
        raise ValueError(f"{name} holds NaN or infinity, first in example {first}.")
    return x


def _check_shape(what: str, values: Values, wanted: tuple[int | None, ...]) -> None:
    shape = values.shape[1:]
    sizes = zip(shape, wanted, strict=False)
    if len(shape) != len(wanted) or any(due not in (None, size) for size, due in sizes):
        raise ValueError(
            f"The {what} have the shape {shape}, but those of the training data have {wanted}."
        )


def _checked(targets: object, name: str) -> Values:
    y = np.asarray(targets)
    if y.dtype == object and all(isinstance(each, str) for each in y.flat):  # As pandas has them.
        y = y.astype(str)
    if y.dtype.kind not in "biufSU":
        raise ValueError(f"{name} must hold real numbers or strings, not {y.dtype}.")
    if not y.ndim or not y.size:
        raise ValueError(f"{name} must hold a target for each example. Its shape is {y.shape}.")
    if y.dtype.kind == "f":
        finite_floats(y, name)
    return y


def _guess_target(
    splits: Sequence[Values], name: str, steps: int, target_is: str | None
) -> tuple[Target, list[str]]:
    """Return what the targets mean, and a note if that is in doubt. Training's come first."""
    y = splits[0]
    is_one_hot = target_is != "number" and _is_one_hot(y)
    fits_steps = steps > 1 and y.shape[1:2] == (steps,)
    is_per_step = fits_steps and not (is_one_hot and y.ndim == 2)
    width = math.prod(y.shape[2 if is_per_step else 1 :])
    is_text = y.dtype.kind in "SU"
    is_whole = not any(_fractions(each).size for each in splits)
    guess = is_text or is_one_hot or (is_whole and width == 1)
    are_classes = target_is == "class" if target_is else guess

    hints = []
    if not (target_is or is_text or is_one_hot or y.dtype == bool) and is_whole and are_classes:
        hints.append("if they are quantities, pass --target-is number")
    if not (target_is or are_classes) and is_whole:
        hints.append("a class needs one label or a one-hot row")
    if fits_steps and y.ndim == 2 and not is_per_step:
        hints.append(f"for a target at each step, save them as (examples, {steps}, 1)")
    if is_per_step and y.ndim == 2 and not are_classes:
        hints.append(f"if they belong to the whole example, save them as (examples, 1, {steps})")
    what = "a class" if are_classes else "a number" if width == 1 else f"{width} numbers"
    reading = f"The targets were read as {what} for each {'step' if is_per_step else 'example'}"
    notes = ["; ".join([reading, *hints]) + "."] if hints else []

    y = _targets(y, name, are_classes, steps if is_per_step else None)
    if (y == y.flat[0]).all():
        only = "one class" if are_classes else f"the value {y.flat[0]:g}"
        raise ValueError(f"{name} holds only {only}, so there is nothing to predict.")
    classes = tuple(np.unique(y).tolist()) if are_classes else ()
    if len(classes) * y.size > _MAX_ONE_HOT_SIZE:
        raise ValueError(
            f"{name} has {len(classes):,} classes in {y.size:,} labels, and their product is "
            f"limited to {_MAX_ONE_HOT_SIZE:,}. Compare on a sample."
            + _FOR_QUANTITIES
            * (not is_text)
        )
    return Target("y", classes, 1 if classes else y.shape[-1], is_per_step), notes


def _targets(y: Values, name: str, are_classes: bool, steps: int | None) -> Values:
    """Return integers or strings for classes, or float32 numbers along a last axis."""
    leading = y.shape[: 2 if steps else 1]
    if steps and leading[1:] != (steps,):
        raise ValueError(
            f"{name} must hold a target for each of {steps} steps. Its shape is {y.shape}."
        )
    if sum(size > 1 for size in y.shape[len(leading) :]) > 1:
        raise ValueError(
            f"{name} must hold a label or a row of numbers for each example, or for each of "
            f"its steps. Its shape is {y.shape}."
        )
    rows = y.reshape(*leading, -1)
    if not are_classes:
        if rows.dtype.kind in "SU":
            raise ValueError(f"{name} holds strings, so its targets cannot be numbers.")
        return finite_floats(rows, name)
    if _is_one_hot(rows):
        return np.asarray(rows.argmax(-1))
    if rows.shape[-1] != 1:
        raise ValueError(
            f"As classes, {name} must hold single labels or one-hot rows. It has rows of "
            f"{rows.shape[-1]} other values."
        )
    y = rows[..., 0]
    if y.dtype.kind in "SU":
        return np.char.decode(y, "utf-8", "backslashreplace") if y.dtype.kind == "S" else y
    if (fractions := _fractions(y)).size:
        raise ValueError(f"{name} holds fractions such as {fractions[0]}, not class labels.")
    return y.astype(np.int64)


def _is_one_hot(y: Values) -> bool:
    has_rows = y.ndim > 1 and y.shape[-1] > 1 and y.dtype.kind in "biuf"
    return bool(has_rows and ((y == 0) | (y == 1)).all() and (y.sum(-1) == 1).all())


def _fractions(y: Values) -> Values:
    return np.asarray(y[y != np.round(y)]) if y.dtype.kind == "f" else np.empty(0)


def read_tfds(name: str) -> dict[str, Values]:
    """A set that cannot serve is refused before anything is downloaded."""
    tfds = import_for("A `tfds:` source", "tensorflow_datasets")
    try:
        builder = tfds.builder(name)
    except Exception as error:  # Its errors for a bad name share no base class.
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"tensorflow-datasets cannot find {name!r}: {cause}") from None
    info, keys = builder.info, builder.info.supervised_keys
    if keys is None or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{name!r} does not name one input and one label (`supervised_keys`).")
    shape = info.features[keys[0]].shape
    if not isinstance(shape, tuple) or not shape or None in shape:
        raise ValueError(f"The examples of {name!r} must be arrays of one shape. They are {shape}.")
    decoded = math.prod(shape) * info.splits.total_num_examples
    check_size(repr(name), max(int(info.download_size), decoded))
    try:
        builder.download_and_prepare()
    except Exception as error:  # Nor do those of a download.
        raise OSError(f"tensorflow-datasets could not prepare {name!r}: {error}") from None
    if "train" not in (splits := builder.info.splits):
        raise ValueError(f"{name!r} has no train split. It has {list(splits)}.")
    arrays: dict[str, Values] = {}
    for split in (split for split in ("train", "test") if split in splits):
        batches = builder.as_dataset(split, as_supervised=True).batch(1024).as_numpy_iterator()
        x, y = map(np.concatenate, zip(*batches, strict=True))
        if split == "train" or not np.all(y == -1):  # Some sets withhold their test labels.
            arrays |= {f"x_{split}": x, f"y_{split}": y.astype(bytes) if y.dtype == object else y}
    return arrays


def is_npz(path: Path) -> bool:
    """Go by the content, since workbooks and models are zip files too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def holds_arrays(path: Path) -> bool:
    """Tell whether it is one of NumPy's files, by its name or its content."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        is_npy = file.read(np.lib.format.MAGIC_LEN).startswith(np.lib.format.MAGIC_PREFIX)
    return is_npy or path.suffix.lower() in (".npy", ".npz") or is_npz(path)


def read_npz(path: Path, ignores_validation: bool) -> dict[str, Values]:
    """Return the arrays to learn from. `X_valid` and the like will do for `x_val`."""

    def usual(key: str) -> str:
        return re.sub("_valid(ation)?$", "_val", key.lower())

    def choose(present: list[str], name: str) -> list[str]:
        spelling = {usual(key): key for key in sorted(present, key=lambda key: (-len(key), key))}
        is_plain = not {"x_train", "y_train"} & spelling.keys() and {"x", "y"} & spelling.keys()
        wanted = ["x", "y"] if is_plain else ["x_train", "y_train"]
        if {"x_test", "y_test"} & spelling.keys():
            wanted += ["x_test", "y_test"]
        if missing := [key for key in wanted if key not in spelling]:
            raise ValueError(
                f"{name} is missing {' and '.join(missing)}. It needs x_train and y_train (x_val, "
                f"y_val, x_test and y_test are optional), or x and y. It has {present[:10]}."
            )
        wanted += [] if ignores_validation else ["x_val", "y_val"]
        return [spelling[key] for key in wanted if key in spelling]

    return {usual(key): array for key, array in read_archive(path, choose, read_array).items()}


def new_arrays(path: Path, labelled: bool) -> tuple[Values, Values | None, str]:
    """Return the inputs in one of NumPy's files, their labels if asked, and the inputs' name."""
    if not zipfile.is_zipfile(path):
        check_size(repr(str(path)), path.stat().st_size)
        return read_array(lambda: path.open("rb"), repr(str(path))), None, path.name

    def choose(present: list[str], name: str) -> list[str]:
        key = input_key(present, name, ("x_test", "x", "x_train"))
        return [key, *(label_keys(present, key) if labelled else ())]

    (key, x), *labels = read_archive(path, choose, read_array).items()
    return x, labels[0][1] if labels else None, key


def input_key(present: list[str], name: str, wanted: tuple[str, ...]) -> str:
    """Return the first of the `wanted` keys that an archive has, or its only one."""
    for each in wanted:
        if keys := [key for key in present if key.lower() == each or len(present) == 1]:
            return keys[0]
    raise ValueError(
        f"{name} needs {', '.join(wanted)}, or one array alone. It has {present[:10]}."
    )


def label_keys(present: list[str], inputs: str) -> list[str]:
    return [key for key in present if key != inputs and key.lower() == f"y{inputs[1:].lower()}"]


def read_array(open_file: Callable[[], IO[bytes]], name: str) -> Values:
    try:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except DAMAGE as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{name} is an array of pickled objects, which is not safe to load. Save it as "
                "numbers or strings, with sequences padded to one length."
            ) from None
        raise ValueError(f"{name} is damaged: {error}") from None


def read_archive(
    path: Path, choose: Callable[[list[str], str], list[str]], read: Callable[..., Array]
) -> dict[str, Array]:
    name = repr(str(path))
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise ValueError(f"{name} is not an .npz file, or is cut short.") from None
    with archive:
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        if not members:
            raise ValueError(f"{name} is not an .npz file: it holds no arrays.")
        keys = choose(list(members), name)
        check_size(name, sum(members[key].file_size for key in keys))
        return {
            key: read(functools.partial(archive.open, members[key]), f"{key} in {name}")
            for key in keys
        }


class Store:
    """A file that is closed once nothing reads from it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        weakref.finalize(self, file.close)


@dataclass(frozen=True)
class StoredRows:
    """An array on disk. Unlike a memory map, it does not keep the rows that it has read.

    Attributes:
        starts: Where each row lies in the file.
    """

    store: Store
    starts: Sequence[int]
    row_shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, indices: Values) -> Values:
        rows = np.empty((len(indices), *self.row_shape), self.dtype)
        for row, index in zip(rows.reshape(len(rows), -1), indices, strict=True):
            self.store.file.seek(self.starts[index])
            row[:] = np.frombuffer(self.store.file.read(row.nbytes), self.dtype)
        return rows
