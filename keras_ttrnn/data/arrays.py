"""Check arrays of examples and targets, decide what the targets mean, and split them."""

import functools
import math
import weakref
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.dataset import (
    MIN_EXAMPLES,
    TEST_SHARE,
    VALIDATION_SHARE,
    Dataset,
    Examples,
    Split,
    Values,
    check_size,
    class_numbers,
    hold_out,
    unseen_notes,
)
from keras_ttrnn.data.schema import Arrays, Label, Schema, Target
from keras_ttrnn.layers.backend.compat import import_for

_MAX_ONE_HOT_SIZE = 2**29
_TRAINED_ON = "the training data"
DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)

Array = TypeVar("Array")

_VALIDATION = ("val", "valid", "validation")


@dataclass(frozen=True)
class Labelled:
    """Examples and their labels, with the names that errors should call them by."""

    x: Values
    y: Values
    x_name: str = "x"
    y_name: str = "y"


def learn_arrays(
    train: Labelled,
    test: Labelled | None,
    seed: int,
    validation_share: float = VALIDATION_SHARE,
    *,
    validation: Labelled | None = None,
    target_is: str | None = None,
) -> Dataset:
    """Hold out the splits that are not given: first a fifth for test, then a share of the rest."""
    x = _examples(train.x, train.x_name)
    if len(x) < MIN_EXAMPLES:
        raise ValueError(
            f"{train.x_name} has {len(x)} examples; at least {MIN_EXAMPLES} are needed."
        )
    given = [_checked(data.y, data.y_name) for data in (train, test, validation) if data]
    are_classes, is_per_step, notes = _guess_meaning(given, x.shape[1], target_is)
    y = _targets(train.y, train.y_name, are_classes, x.shape[1] if is_per_step else None)
    classes = tuple(_classes(y, train.y_name).tolist()) if are_classes else ()
    if not classes and (y == y.flat[0]).all():
        raise ValueError(f"{train.y_name} holds only the value {y.flat[0]:g}: nothing to predict.")
    target = Target("y", classes, 1 if classes else y.shape[-1], is_per_step=is_per_step)
    schema = Schema(Arrays(), x.shape[1:], target)

    def like_train(data: Labelled) -> Split:
        examples, y, unseen = _read(data, schema, train.x_name, train.y_name)
        if unseen:
            raise ValueError(
                f"{data.y_name} has the label {unseen[0]!r}, which {train.y_name} lacks."
                f"{_hint(unseen[0])}"
            )
        return Split(examples, y)

    rest = like_train(replace(train, x=x))
    generator = np.random.default_rng(seed)
    rest, for_test = (rest, like_train(test)) if test else hold_out(rest, TEST_SHARE, generator)
    if validation:
        for_validation = like_train(validation)
    else:
        rest, for_validation = hold_out(rest, validation_share, generator)
    return Dataset(schema, rest, for_validation, for_test, notes)


def read_arrays(x: Values, y: Values | None, schema: Schema) -> Examples:
    """Arrays may also stand in for a table's windows or a recording's frames."""
    if y is None:
        return Examples(_inputs(x, "x", schema, _TRAINED_ON, has_nan=bool(schema.features)))
    y = y - schema.target.offset if schema.target.offset else y
    inputs, targets, unseen = _read(Labelled(x, y), schema, _TRAINED_ON, _TRAINED_ON)
    return Examples(inputs, targets, notes=unseen_notes(unseen))


def _read(
    data: Labelled, schema: Schema, learnt_x: str, learnt_y: str
) -> tuple[Values, Values, list[Label]]:
    """Return the inputs and the targets, with the labels that are no class."""
    x, target = _inputs(data.x, data.x_name, schema, learnt_x), schema.target
    steps = x.shape[1] if target.is_per_step else None
    y = _targets(_checked(data.y, data.y_name), data.y_name, bool(target.classes), steps)
    if len(y) != len(x):
        raise ValueError(
            f"{data.x_name} has {len(x)} examples, but {data.y_name} has {len(y)} labels."
        )
    if target.classes:
        return x, *class_numbers(y, target.classes)
    _check_shape("targets", y, data.y_name, (*y.shape[1:-1], target.width), learnt_y)
    return x, y, []


def _inputs(
    x: Values, name: str, schema: Schema, train_name: str, has_nan: bool = False
) -> NDArray[np.float32]:
    x = _examples(x, name, has_nan or schema.shape[0] is None)  # NaN is a gap, or padding.
    _check_shape("examples", x, name, schema.shape, train_name)
    return x


def _examples(x: Values, name: str, has_nan: bool = False) -> NDArray[np.float32]:
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {x.dtype}.")
    if not 2 <= x.ndim <= 4 or not x.size:
        raise ValueError(
            f"{name} must have the shape (examples, steps), (examples, steps, features) or "
            f"(examples, height, width, channels), with no empty axis. It has {x.shape}."
        )
    return _finite_floats(x, name, has_nan)


def _finite_floats(x: Values, name: str, has_nan: bool = False) -> NDArray[np.float32]:
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(x, np.float32)
    require_finite(np.where(np.isnan(x), 0, x) if has_nan else x, name)
    return x


def _check_shape(
    what: str, values: Values, name: str, wanted: tuple[int | None, ...], train_name: str
) -> None:
    shape = values.shape[1:]
    sizes = zip(shape, wanted, strict=False)
    if len(shape) != len(wanted) or any(due not in (None, size) for size, due in sizes):
        raise ValueError(
            f"The {what} of {name} have the shape {shape}, but those of {train_name} have {wanted}."
        )


def require_finite(values: Values, name: str) -> None:
    is_finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not is_finite.all():
        raise ValueError(f"{name} holds NaN or infinity, first in example {np.argmin(is_finite)}.")


def _checked(y: Values, name: str) -> Values:
    if y.dtype.kind not in "biufSU":
        raise ValueError(f"{name} must hold real numbers or strings, not {y.dtype}.")
    if not y.ndim or not y.size:
        raise ValueError(f"{name} must hold a target for each example. Its shape is {y.shape}.")
    if y.dtype.kind == "f":
        require_finite(y, name)
    return y


def _guess_meaning(
    splits: Sequence[Values], steps: int, target_is: str | None
) -> tuple[bool, bool, tuple[str, ...]]:
    """Return whether the targets are classes, whether each step has one, and a note if in doubt."""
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
    notes = ("; ".join([reading, *hints]) + ".",) if hints else ()
    return are_classes, is_per_step, notes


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
    if are_classes:
        return _labels(rows, name)
    if rows.dtype.kind in "SU":
        raise ValueError(f"{name} holds strings, so its targets cannot be numbers.")
    return _finite_floats(rows, name)


def _labels(rows: Values, name: str) -> Values:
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


def _classes(labels: Values, name: str) -> Values:
    classes = np.unique(labels)
    if len(classes) < 2:
        raise ValueError(f"{name} has only one class; at least two are needed.")
    if len(classes) * labels.size > _MAX_ONE_HOT_SIZE:
        raise ValueError(
            f"{name} has {len(classes):,} classes in {labels.size:,} labels, and their product is "
            f"limited to {_MAX_ONE_HOT_SIZE:,}. Compare on a sample.{_hint(classes[0].item())}"
        )
    return classes


def _hint(label: object) -> str:
    return " For quantities, pass --target-is number." if isinstance(label, int) else ""


def _is_one_hot(y: Values) -> bool:
    has_rows = y.ndim > 1 and y.shape[-1] > 1 and y.dtype.kind in "biuf"
    return bool(has_rows and ((y == 0) | (y == 1)).all() and (y.sum(-1) == 1).all())


def _fractions(y: Values) -> Values:
    return np.asarray(y[y != np.round(y)]) if y.dtype.kind == "f" else np.empty(0)


def read_tfds(name: str) -> tuple[Labelled, Labelled | None]:
    tfds = import_for("A `tfds:` source", "tensorflow_datasets")
    try:
        builder = tfds.builder(name)
    except Exception as error:  # Its errors for a bad name share no base class.
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"tensorflow-datasets cannot find {name!r}: {cause}") from None
    _check_tfds(name, builder.info)
    try:
        builder.download_and_prepare()
    except Exception as error:  # Nor do those of a download.
        raise OSError(f"tensorflow-datasets could not prepare {name!r}: {error}") from None
    splits = builder.info.splits
    if "train" not in splits:
        raise ValueError(f"{name!r} has no train split. It has {list(splits)}.")

    def read(split: str) -> Labelled:
        batches = builder.as_dataset(split, as_supervised=True).batch(1024).as_numpy_iterator()
        x, y = map(np.concatenate, zip(*batches, strict=True))
        y = y.astype(bytes) if y.dtype == object else y
        return Labelled(x, y, f"The {split} split", f"the {split} split's labels")

    test = read("test") if "test" in splits else None
    # Some sets withhold their test labels, as -1.
    return read("train"), None if test is None or np.all(test.y == -1) else test


def _check_tfds(name: str, info: Any) -> None:
    """Refuse a set that cannot serve, before anything is downloaded."""
    keys = info.supervised_keys
    if keys is None or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{name!r} does not name one input and one label (`supervised_keys`).")
    shape = info.features[keys[0]].shape
    if not isinstance(shape, tuple) or not shape or None in shape:
        raise ValueError(f"The examples of {name!r} must be arrays of one shape. They are {shape}.")
    decoded = int(np.prod(shape)) * info.splits.total_num_examples
    check_size(repr(name), max(int(info.download_size), decoded))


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


def learn_npz(
    path: Path, seed: int, validation_share: float, target_is: str | None, ignores_validation: bool
) -> Dataset:
    choose = functools.partial(_wanted_keys, ignores_validation=ignores_validation)
    arrays = read_archive(path, choose, read_array)

    def keys_of(*parts: str) -> list[str]:
        return [key for key in arrays if key.lower().partition("_")[2] in parts]

    def pair(x: str, y: str) -> Labelled:
        return Labelled(arrays[x], arrays[y], x, y)

    test, validation = keys_of("test"), keys_of(*_VALIDATION)
    data = learn_arrays(
        pair(*keys_of("", "train")),
        pair(*test) if test else None,
        seed,
        validation_share,
        validation=pair(*validation) if len(validation) == 2 else None,
        target_is=target_is,
    )
    note = "{} was not used: a validation set needs both x_val and y_val."
    return data.with_notes(note.format(*validation)) if len(validation) == 1 else data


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


def _wanted_keys(present: list[str], name: str, ignores_validation: bool) -> list[str]:
    """Return the keys to read, as the file spells them: `X_train` will do for `x_train`."""
    spelling = {key.lower(): key for key in sorted(present)}
    is_plain = not {"x_train", "y_train"} & spelling.keys() and {"x", "y"} & spelling.keys()
    wanted = ["x", "y"] if is_plain else ["x_train", "y_train"]
    if {"x_test", "y_test"} & spelling.keys():
        wanted += ["x_test", "y_test"]
    missing = [key for key in wanted if key not in spelling]
    if missing:
        raise ValueError(
            f"{name} is missing {' and '.join(missing)}. It needs x_train and y_train (x_val, "
            f"y_val, x_test and y_test are optional), or x and y. It has {present[:10]}."
        )
    for axis in "" if ignores_validation else "xy":
        wanted += [key for part in _VALIDATION if (key := f"{axis}_{part}") in spelling][:1]
    return [spelling[key] for key in wanted]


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
