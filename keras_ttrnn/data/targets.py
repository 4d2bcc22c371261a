"""Decide what an array of targets means, and bring it to one shape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]


@dataclass(frozen=True)
class Targets:
    """How every split's targets are read.

    Attributes:
        steps: How many targets an example has, if each step has one.
        notes: One sentence, if another reading was possible.
    """

    are_classes: bool
    steps: int | None
    notes: tuple[str, ...]

    def read(self, y: Values, name: str) -> Values:
        """Return integers or strings for classes, or float32 numbers along a last axis."""
        leading = y.shape[: 2 if self.steps else 1]
        if self.steps and leading[1:] != (self.steps,):
            raise ValueError(
                f"{name} must hold a target for each of {self.steps} steps. Its shape is {y.shape}."
            )
        if sum(size > 1 for size in y.shape[len(leading) :]) > 1:
            raise ValueError(
                f"{name} must hold a label or a row of numbers for each example, or for each of "
                f"its steps. Its shape is {y.shape}."
            )
        rows = y.reshape(*leading, -1)
        return _labels(rows, name) if self.are_classes else _numbers(rows, name)


def check_targets(y: Values, name: str) -> None:
    if y.dtype.kind not in "biufSU":
        raise ValueError(f"{name} must hold real numbers or strings, not {y.dtype}.")
    if not y.ndim or not y.size:
        raise ValueError(f"{name} must hold a target for each example. Its shape is {y.shape}.")
    if y.dtype.kind == "f":
        require_finite(y, name)


def require_finite(values: Values, name: str) -> None:
    is_finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if not is_finite.all():
        raise ValueError(f"{name} holds NaN or infinity, first in example {np.argmin(is_finite)}.")


def infer_targets(splits: Sequence[Values], steps: int, target_is: str | None) -> Targets:
    """Go by the shape of the first split's targets, and by the values of all."""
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
    return Targets(are_classes, steps if is_per_step else None, notes)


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


def _numbers(rows: Values, name: str) -> NDArray[np.float32]:
    if rows.dtype.kind in "SU":
        raise ValueError(f"{name} holds strings, so its targets cannot be numbers.")
    with np.errstate(over="ignore"):
        numbers = np.ascontiguousarray(rows, np.float32)
    require_finite(numbers, name)
    return numbers


def _is_one_hot(y: Values) -> bool:
    has_rows = y.ndim > 1 and y.shape[-1] > 1 and y.dtype.kind in "biuf"
    return bool(has_rows and ((y == 0) | (y == 1)).all() and (y.sum(-1) == 1).all())


def _fractions(y: Values) -> Values:
    return np.asarray(y[y != np.round(y)]) if y.dtype.kind == "f" else np.empty(0)
