"""Error rates of a detector, from its scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Values = NDArray[Any]


def equal_error_rate(labels: ArrayLike, scores: ArrayLike) -> float:
    """Return the fraction at which false acceptances equal false rejections.

    It is interpolated on the ROC curve, and depends on the order of the scores alone.

    Examples:
        >>> equal_error_rate([1, 1, 0, 0], [0.9, 0.4, 0.6, 0.1])
        0.5

    Args:
        labels: 1 for each trial of the same speaker, and 0 for each of an impostor.
        scores: Higher where the speaker is more likely the same.
    """
    return Ranking.of(labels, scores).errors().equal_rate


@dataclass(frozen=True)
class ErrorCurve:
    """The errors of accepting every score from each threshold up, from the highest threshold."""

    thresholds: Values
    false_acceptances: Values
    false_rejections: Values

    @property
    def equal_rate(self) -> float:
        return self._at_crossing(self.false_acceptances)

    @property
    def equal_threshold(self) -> float:
        return self._at_crossing(self.thresholds)

    def _at_crossing(self, values: Values) -> float:
        return float(np.interp(0, self.false_acceptances - self.false_rejections, values))


@dataclass(frozen=True)
class Ranking:
    """Trials, sorted once so that they can be weighted many times.

    Attributes:
        order: The trials, from the highest score down.
        ends: The place in `order` of the last of each run of equal scores.
    """

    order: Values
    is_target: Values
    ends: Values
    thresholds: Values

    @classmethod
    def of(cls, labels: ArrayLike, scores: ArrayLike) -> "Ranking":
        is_target, values = _checked(np.asarray(labels), np.asarray(scores))
        order = np.argsort(values)[::-1]
        values = values[order]
        ends = np.flatnonzero(np.append(values[1:] != values[:-1], True))
        return cls(order, is_target[order], ends, values[ends])

    def errors(self, weights: Values | None = None) -> ErrorCurve:
        weight = 1 if weights is None else weights[self.order]
        targets, impostors = (
            np.append(0, np.cumsum(weight * kind)[self.ends])
            for kind in (self.is_target, ~self.is_target)
        )
        thresholds = np.append(self.thresholds[0], self.thresholds)
        return ErrorCurve(thresholds, impostors / impostors[-1], 1 - targets / targets[-1])


def _checked(labels: Values, scores: Values) -> tuple[Values, Values]:
    if labels.squeeze().shape != scores.squeeze().shape:
        raise ValueError(
            "`labels` and `scores` must have one shape. "
            f"Received: {labels.shape} and {scores.shape}"
        )
    if not np.isin(labels, (0, 1)).all():
        raise ValueError("`labels` must be 1 for the same speaker and 0 for an impostor.")
    if scores.dtype.kind not in "biuf" or not np.isfinite(scores).all():
        raise ValueError("`scores` must be finite numbers, with no NaN.")
    if labels.all() or not labels.any():
        missing = "impostor" if labels.all() else "same-speaker"
        raise ValueError(
            f"An equal error rate needs both kinds of trial: there is no {missing} one."
        )
    return labels.ravel().astype(bool), scores.ravel()
