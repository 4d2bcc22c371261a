"""Check labelled arrays, and split them for training, validation and test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]

MAX_BYTES = 4 * 2**30
VALIDATION_SHARE = 0.1
TEST_SHARE = 0.2

_MIN_EXAMPLES = 10
_MAX_ONE_HOT_SIZE = 2**29


@dataclass(frozen=True)
class Labelled:
    """Examples and their labels, with the names that errors should call them by."""

    x: Values
    y: Values
    x_name: str = "x"
    y_name: str = "y"


@dataclass(frozen=True)
class Split:
    """Examples in the user's own units, and their targets.

    Attributes:
        x: A float32 array, or `Sequences`. For text, `(examples, steps)` int32 numbers of classes.
        y: The int32 number of a class, or float32 numbers along a last axis. Before that come the
            examples, and the steps if each has a target.
    """

    x: Any
    y: Values


@dataclass(frozen=True)
class Dataset:
    """Three splits, and what they mean.

    Attributes:
        classes: Output i of a model stands for `classes[i]`. Empty if the targets are numbers.
        features: The name of each feature, if they have names.
        forecast_of: The feature whose later value is the target, if that is the task.
        notes: Sentences that tell the user what was done with their data.
    """

    train: Split
    validation: Split
    test: Split
    classes: tuple[int | str, ...]
    features: tuple[str, ...] = ()
    forecast_of: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_text(self) -> bool:
        return isinstance(self.train.x, np.ndarray) and self.train.x.dtype.kind == "i"

    @property
    def is_per_step(self) -> bool:
        return self.train.y.ndim == (2 if self.classes else 3)

    @property
    def outputs(self) -> int:
        return len(self.classes) or self.train.y.shape[-1]


def make_dataset(
    train: Labelled, test: Labelled | None, seed: int, validation_share: float = VALIDATION_SHARE
) -> Dataset:
    """Hold out a share for validation and, without a test set, first a fifth for that."""
    x, labels = _checked(train)
    if len(x) < _MIN_EXAMPLES:
        raise ValueError(
            f"{train.x_name} has {len(x)} examples; at least {_MIN_EXAMPLES} are needed."
        )
    classes, y = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"{train.y_name} has only one class; at least two are needed.")
    if len(classes) * len(x) > _MAX_ONE_HOT_SIZE:
        raise ValueError(
            f"{train.y_name} has {len(classes):,} classes in {len(x):,} examples, and their "
            f"product is limited to {_MAX_ONE_HOT_SIZE:,}. Compare on a sample."
        )
    rest = Split(x, y.astype(np.int32))
    generator = np.random.default_rng(seed)
    if test is None:
        rest, held_out = _hold_out(rest, TEST_SHARE, generator)
    else:
        held_out = _test_split(test, train, x.shape[1:], classes)
    return Dataset(*_hold_out(rest, validation_share, generator), held_out, tuple(classes.tolist()))


def _test_split(test: Labelled, train: Labelled, shape: tuple[int, ...], classes: Values) -> Split:
    x, labels = _checked(test)
    if x.shape[1:] != shape:
        raise ValueError(
            f"The examples of {test.x_name} have the shape {x.shape[1:]}, but those of "
            f"{train.x_name} have {shape}."
        )
    numbers = {label: number for number, label in enumerate(classes.tolist())}
    unseen = [label for label in labels.tolist() if label not in numbers]
    if unseen:
        raise ValueError(f"{test.y_name} has the label {unseen[0]!r}, which {train.y_name} lacks.")
    return Split(x, np.array([numbers[label] for label in labels.tolist()], np.int32))


def _hold_out(split: Split, share: float, generator: np.random.Generator) -> tuple[Split, Split]:
    """Take about `share` of each class, in a way that does not depend on the classes' names."""
    order = generator.permutation(len(split.y))
    position = np.empty(len(order))  # Of each example within its class, from 0 to 1.
    for number in np.unique(split.y):
        members = np.flatnonzero(split.y[order] == number)
        position[members] = (np.arange(len(members)) + 0.5) / len(members)
    ranked = order[np.argsort(position, kind="stable")]
    held, kept = map(np.sort, np.split(ranked, [max(1, round(share * len(order)))]))
    return Split(split.x[kept], split.y[kept]), Split(split.x[held], split.y[held])


def _checked(data: Labelled) -> tuple[NDArray[np.float32], Values]:
    x, name = data.x, data.x_name
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {x.dtype}.")
    if not 2 <= x.ndim <= 4 or not x.size:
        raise ValueError(
            f"{name} must have the shape (examples, steps), (examples, steps, features) or "
            f"(examples, height, width, channels), with no empty axis. It has {x.shape}."
        )
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(x, np.float32)
    _require_finite(x, name)
    labels = _labels(data.y, data.y_name)
    if len(labels) != len(x):
        raise ValueError(
            f"{name} has {len(x)} examples, but {data.y_name} has {len(labels)} labels."
        )
    return x, labels


def _labels(y: Values, name: str) -> Values:
    """Return one integer or string for each example."""
    if y.dtype.kind not in "biufSU":
        raise ValueError(f"{name} must hold integers or strings, not {y.dtype}.")
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if y.dtype.kind == "f" and y.ndim:
        _require_finite(y, name)
    if (
        y.ndim == 2
        and y.dtype.kind in "biuf"
        and np.isin(y, (0, 1)).all()
        and (y.sum(1) == 1).all()
    ):
        return np.asarray(y.argmax(1))
    if y.ndim != 1:
        raise ValueError(
            f"{name} must hold one label an example, or one-hot rows. Its shape is {y.shape}."
        )
    if y.dtype.kind in "SU":
        return np.char.decode(y, "utf-8", "backslashreplace") if y.dtype.kind == "S" else y
    if y.dtype.kind == "f" and (y != np.round(y)).any():
        raise ValueError(
            f"{name} holds fractions such as {y[y != np.round(y)][0]}, not class labels."
        )
    return y.astype(np.int64)


def _require_finite(values: Values, name: str) -> None:
    is_finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not is_finite.all():
        raise ValueError(f"{name} holds NaN or infinity, first in example {np.argmin(is_finite)}.")
