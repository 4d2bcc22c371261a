"""How a task is scored, and what the naive answer scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Split, Values
from keras_ttrnn.tasks.model.scaling import last_values
from keras_ttrnn.tasks.training.batching import parts

_LEAST_PROBABILITY = 1e-7  # As in Keras's cross-entropy.
_BATCH_SIZE = 256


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


ACCURACY = Metric("accuracy", "accuracy", "max", "{:.1%}", lambda y, p: p.argmax(-1) == y)
MAE = Metric("mae", "mean absolute error", "min", "{:.4g}", lambda y, p: abs(p - y))
BITS = Metric("bits_per_character", "bits a character", "min", "{:.3f}", _bits)


def metric_of(data: Dataset) -> Metric:
    return BITS if data.is_text else ACCURACY if data.classes else MAE


def scores(model: Any, data: Dataset, split: Split) -> Values:
    """Return the score of each example."""
    return _each(data, split, lambda part: model.predict_on_batch(split.x[part]))


def naive_name(data: Dataset) -> str:
    if data.classes:
        return "the characters' frequencies" if data.is_text else "the commonest class"
    return "the mean" if data.forecast_of is None else "the last value"


def naive_scores(data: Dataset, split: Split) -> Values:
    y = data.train.y
    if data.forecast_of is not None:
        return _each(data, split, last_values(data, split).__getitem__)
    if data.classes:
        answer = np.bincount(y.ravel(), minlength=data.outputs) / y.size
    else:
        answer = y.reshape(-1, data.outputs).mean(0, dtype=np.float64)
    axes = 2 if data.is_per_step else 1
    return _each(data, split, lambda _: answer[(None,) * axes])


def _each(data: Dataset, split: Split, outputs: Callable[[slice], Values]) -> Values:
    score = metric_of(data).of
    values = (score(split.y[part], outputs(part)) for part in parts(len(split.y), _BATCH_SIZE))
    return np.concatenate([v.reshape(len(v), -1).mean(1, dtype=np.float64) for v in values])
