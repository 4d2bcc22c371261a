"""The ways to score a model's outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import Schema, Text

_LEAST_PROBABILITY = 1e-7  # As in Keras's cross-entropy.


@dataclass(frozen=True)
class Metric:
    """A way to score outputs.

    Attributes:
        direction: "max" or "min", as keras-tuner names them.
        form: How a score is printed.
        of: The score of each target, given the targets and the outputs.
    """

    name: str
    title: str
    direction: str
    form: str
    of: Callable[[Values, Values], Values]

    @property
    def sign(self) -> int:
        """Multiplied by this, a higher score is a better one."""
        return 1 if self.direction == "max" else -1

    def best(self, scores: list[float]) -> float:
        return max(scores, key=lambda score: self.sign * score)


def _bits(y: Values, outputs: Values) -> Any:
    return -np.log2(np.take_along_axis(outputs, y[..., None], -1).clip(_LEAST_PROBABILITY))


def _absolute_error(y: Values, outputs: Values) -> Any:
    has_bounds = outputs.shape[-1] == 3 * y.shape[-1]  # As in `Target.outputs`.
    return abs((outputs[..., ::3] if has_bounds else outputs) - y)


ACCURACY = Metric("accuracy", "accuracy", "max", "{:.1%}", lambda y, p: p.argmax(-1) == y)
# It is the mean of the targets' scores, each times its `balance.class_weights`.
BALANCED_ACCURACY = replace(ACCURACY, name="balanced_accuracy", title="balanced accuracy")
MAE = Metric("mae", "mean absolute error", "min", "{:.4g}", _absolute_error)
BITS = Metric("bits_per_character", "bits a character", "min", "{:.3f}", _bits)


def metric_of(schema: Schema) -> Metric:
    if schema.target.is_balanced:
        return BALANCED_ACCURACY
    return BITS if isinstance(schema.source, Text) else ACCURACY if schema.target.classes else MAE
