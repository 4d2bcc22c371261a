"""Check labelled arrays, and split them for training, validation and test."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.schema import Arrays, Schema, Target
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.data.targets import check_targets, infer_targets, require_finite

Values = NDArray[Any]

MAX_BYTES = 4 * 2**30
VALIDATION_SHARE = 0.1
TEST_SHARE = 0.2
MIN_EXAMPLES = 10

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
    """Three splits, and the schema that they were read with.

    Attributes:
        notes: Sentences that tell the user what was done with their data.
    """

    schema: Schema
    train: Split
    validation: Split
    test: Split
    notes: tuple[str, ...] = ()

    def digest(self, *splits: Split) -> str:
        """Return what tells these splits from any others. Stored searches hold it."""
        digest = hashlib.sha256()
        for split in splits:
            x = split.x
            for array in (*([x.rows, x.starts] if isinstance(x, Sequences) else [x]), split.y):
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:12]


@dataclass(frozen=True)
class Examples:
    """New data, read with a schema.

    Attributes:
        x, y: As in `Split`. `y` is None unless it was asked for, and -1 is a class that training
            never saw.
        keys: Columns that tell the user which example each is, such as its time and its group.
    """

    x: Any
    y: Values | None = None
    keys: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} holds {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES // 2**30} GiB. "
            "Use a sample of it."
        )


def make_dataset(
    train: Labelled,
    test: Labelled | None,
    seed: int,
    validation_share: float = VALIDATION_SHARE,
    *,
    validation: Labelled | None = None,
    target_is: str | None = None,
) -> Dataset:
    """Hold out the splits that are not given: first a fifth for test, then a share of the rest."""
    x = _examples(train)
    if len(x) < MIN_EXAMPLES:
        raise ValueError(
            f"{train.x_name} has {len(x)} examples; at least {MIN_EXAMPLES} are needed."
        )
    given = [data for data in (train, test, validation) if data]
    for data in given:
        check_targets(data.y, data.y_name)
    targets = infer_targets([data.y for data in given], x.shape[1], target_is)
    y = targets.read(train.y, train.y_name)
    _check_counts(train)
    classes = _classes(y, train.y_name) if targets.are_classes else None
    if classes is None and (y == y.flat[0]).all():
        raise ValueError(f"{train.y_name} holds only the value {y.flat[0]:g}: nothing to predict.")

    def like_train(data: Labelled) -> Split:
        examples, answers = _examples(data), targets.read(data.y, data.y_name)
        _check_counts(data)
        _check_shape("examples", examples, data.x_name, x, train.x_name)
        _check_shape("targets", answers, data.y_name, y, train.y_name)
        return Split(examples, _numbered(answers, classes, data.y_name, train.y_name))

    rest = Split(x, _numbered(y, classes, train.y_name, train.y_name))
    generator = np.random.default_rng(seed)
    rest, for_test = (rest, like_train(test)) if test else hold_out(rest, TEST_SHARE, generator)
    if validation:
        for_validation = like_train(validation)
    else:
        rest, for_validation = hold_out(rest, validation_share, generator)
    labels = () if classes is None else tuple(classes.tolist())
    target = Target("y", labels, 1 if labels else y.shape[-1], is_per_step=bool(targets.steps))
    schema = Schema(Arrays(), x.shape[1:], target)
    return Dataset(schema, rest, for_validation, for_test, targets.notes)


def _classes(labels: Values, name: str) -> Values:
    classes = np.unique(labels)
    if len(classes) < 2:
        raise ValueError(f"{name} has only one class; at least two are needed.")
    if len(classes) * labels.size > _MAX_ONE_HOT_SIZE:
        raise ValueError(
            f"{name} has {len(classes):,} classes in {labels.size:,} labels, and their product is "
            f"limited to {_MAX_ONE_HOT_SIZE:,}. Compare on a sample.{_hint(classes)}"
        )
    return classes


def _numbered(y: Values, classes: Values | None, name: str, train_name: str) -> Values:
    """Replace each label by its place among the classes, if there are any."""
    if classes is None:
        return y
    numbers = {label: number for number, label in enumerate(classes.tolist())}
    present, places = np.unique(y, return_inverse=True)
    if unseen := [label for label in present.tolist() if label not in numbers]:
        raise ValueError(
            f"{name} has the label {unseen[0]!r}, which {train_name} lacks.{_hint(classes)}"
        )
    table = np.array([numbers[label] for label in present.tolist()], np.int32)
    return table[places].reshape(y.shape)


def _hint(classes: Values) -> str:
    return " For quantities, pass --target-is number." if classes.dtype.kind == "i" else ""


def hold_out(split: Split, share: float, generator: np.random.Generator) -> tuple[Split, Split]:
    """Take about `share` of each class, in a way that does not depend on the classes' names."""
    order = generator.permutation(len(split.y))
    strata = split.y[order] if split.y.ndim == 1 else np.zeros(len(order))
    position = np.empty(len(order))  # Of each example within its class, from 0 to 1.
    for number in np.unique(strata):
        members = np.flatnonzero(strata == number)
        position[members] = (np.arange(len(members)) + 0.5) / len(members)
    ranked = order[np.argsort(position, kind="stable")]
    held, kept = map(np.sort, np.split(ranked, [max(1, round(share * len(order)))]))
    return Split(split.x[kept], split.y[kept]), Split(split.x[held], split.y[held])


def _examples(data: Labelled) -> NDArray[np.float32]:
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
    require_finite(x, name)
    return x


def _check_counts(data: Labelled) -> None:
    if len(data.y) != len(data.x):
        raise ValueError(
            f"{data.x_name} has {len(data.x)} examples, but {data.y_name} has {len(data.y)} labels."
        )


def _check_shape(what: str, values: Values, name: str, train: Values, train_name: str) -> None:
    if values.shape[1:] != train.shape[1:]:
        raise ValueError(
            f"The {what} of {name} have the shape {values.shape[1:]}, but those of {train_name} "
            f"have {train.shape[1:]}."
        )
