"""The ways to score a model's outputs, and the weights that make a rare class count equally."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.schema import Schema, Target, Text

_LEAST_PROBABILITY = 1e-7  # As in Keras's cross-entropy.
_RARE = 1 / 5  # A class is rare with under this share of the commonest one's examples.
_MAX_NAMED = 10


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


def _bits(y: Values, outputs: Values) -> Values:
    probabilities = np.take_along_axis(outputs, y[..., None], -1)
    return np.asarray(-np.log2(probabilities.clip(_LEAST_PROBABILITY)))


ACCURACY = Metric("accuracy", "accuracy", "max", "{:.1%}", lambda y, p: p.argmax(-1) == y)
# It is the mean of the targets' scores, each times its `class_weights`.
BALANCED_ACCURACY = replace(ACCURACY, name="balanced_accuracy", title="balanced accuracy")
MAE = Metric("mae", "mean absolute error", "min", "{:.4g}", lambda y, p: abs(p - y))
# As in `Target.outputs`, each answer is followed by its low and its high bound.
_BOUNDED_MAE = replace(MAE, of=lambda y, outputs: abs(outputs[..., ::3] - y))
BITS = Metric("bits_per_character", "bits a character", "min", "{:.3f}", _bits)


def metric_of(schema: Schema) -> Metric:
    if schema.target.is_balanced:
        return BALANCED_ACCURACY
    if schema.target.interval:
        return _BOUNDED_MAE
    return BITS if isinstance(schema.source, Text) else ACCURACY if schema.target.classes else MAE


def with_balance(data: Dataset) -> Dataset:
    """Mark the target as balanced if a class is rare in training. Characters never are."""
    target = data.schema.target
    if not target.classes or isinstance(data.schema.source, Text):
        return data
    counts = class_counts(data.train.y, target)[:-1]
    rarest = int(np.where(counts, counts, np.inf).argmin())
    if counts[rarest] >= _RARE * counts.max():
        return data
    notes = [
        f"The class {target.classes[rarest]!r} is rare: {100 * counts[rarest] / counts.sum():.2g}% "
        "of training. So training weighs the classes equally, and the score is balanced accuracy, "
        "the mean of their recalls."
    ]
    for name, split in {"Validation": data.validation, "The test": data.test}.items():
        absent = np.flatnonzero(class_counts(split.y, target)[:-1] == 0)[:_MAX_NAMED]
        if names := ", ".join(repr(target.classes[number]) for number in absent):
            notes.append(f"{name} has no example of {names}, so its score says nothing of that.")
    return data.with_schema(target=replace(target, is_balanced=True)).with_notes(*notes)


def class_counts(y: Values, target: Target) -> Values:
    """Return the count of each class, and last that of -1, the classes that training never saw."""
    return np.roll(np.bincount(y.ravel() + 1, minlength=len(target.classes) + 1), -1)


def class_weights(y: Values, target: Target) -> Values:
    """Return a weight for each of `class_counts`. Their mean over `y` is 1.

    They are all 1 unless the target is balanced.
    """
    counts = class_counts(y, target)
    if not target.is_balanced:
        return np.ones(len(counts), np.float32)
    return np.asarray(y.size / np.count_nonzero(counts) / np.maximum(counts, 1), np.float32)
