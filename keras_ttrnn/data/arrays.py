"""Check arrays of examples and labels, and split them."""

from dataclasses import dataclass, replace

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
    class_numbers,
    hold_out,
    unseen_notes,
)
from keras_ttrnn.data.schema import Arrays, Label, Schema, Target
from keras_ttrnn.data.targets import Targets, check_targets, infer_targets, require_finite

_MAX_ONE_HOT_SIZE = 2**29
_TRAINED_ON = "the training data"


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
    given = [data for data in (train, test, validation) if data]
    for data in given:
        check_targets(data.y, data.y_name)
    targets = infer_targets([data.y for data in given], x.shape[1], target_is)
    y = targets.read(train.y, train.y_name)
    classes = tuple(_classes(y, train.y_name).tolist()) if targets.are_classes else ()
    if not classes and (y == y.flat[0]).all():
        raise ValueError(f"{train.y_name} holds only the value {y.flat[0]:g}: nothing to predict.")
    target = Target("y", classes, 1 if classes else y.shape[-1], is_per_step=bool(targets.steps))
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
    return Dataset(schema, rest, for_validation, for_test, targets.notes)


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
    check_targets(data.y, data.y_name)
    steps = x.shape[1] if target.is_per_step else None
    y = Targets(bool(target.classes), steps, ()).read(data.y, data.y_name)
    _check_counts(data)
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


def _examples(x: Values, name: str, has_nan: bool = False) -> NDArray[np.float32]:
    if x.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {x.dtype}.")
    if not 2 <= x.ndim <= 4 or not x.size:
        raise ValueError(
            f"{name} must have the shape (examples, steps), (examples, steps, features) or "
            f"(examples, height, width, channels), with no empty axis. It has {x.shape}."
        )
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(x, np.float32)
    require_finite(np.where(np.isnan(x), 0, x) if has_nan else x, name)
    return x


def _check_counts(data: Labelled) -> None:
    if len(data.y) != len(data.x):
        raise ValueError(
            f"{data.x_name} has {len(data.x)} examples, but {data.y_name} has {len(data.y)} labels."
        )


def _check_shape(
    what: str, values: Values, name: str, wanted: tuple[int | None, ...], train_name: str
) -> None:
    shape = values.shape[1:]
    sizes = zip(shape, wanted, strict=False)
    if len(shape) != len(wanted) or any(due not in (None, size) for size, due in sizes):
        raise ValueError(
            f"The {what} of {name} have the shape {shape}, but those of {train_name} have {wanted}."
        )
