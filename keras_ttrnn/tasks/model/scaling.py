"""Learn from the training split how to scale features and targets."""

from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset, Split, Values
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.tasks.model.readings import Standardise

_MAX_DEVIATIONS = 8  # A feature that is nearly always one value must not become huge elsewhere.
_MAX_LEVELS = 60  # Enough for flags, weekdays, hours and minutes.


def feature_scaling(data: Dataset, features: int) -> Any:
    x = data.train.x
    if data.is_array:
        centre, spread, _ = _statistics(x.reshape(-1, features))
        return keras.layers.Rescaling((1 / spread).tolist(), (-centre / spread).tolist())
    changes, follows = _drifting(x, data.forecast_of), _follows_another(x)
    columns = [
        _statistics(np.diff(values)[follows] if index in changes else values)
        for index, values in enumerate(x.rows.T)
    ]
    centre, spread, reach = np.transpose(columns)
    if data.forecast_of is None:  # Only in a series does a value outside the range suggest drift.
        reach = np.full(features, 2.0 * _MAX_DEVIATIONS)
    return Standardise(centre, spread, reach, changes, masks=x.steps is None)


def target_scaling(data: Dataset) -> tuple[Values, Values]:
    """Return the centre and spread of each number that the output layer has to give."""
    targets = data.train.y - last_values(data, data.train)
    centre, spread, _ = _statistics(targets.reshape(-1, data.outputs))
    if data.forecast_of is None:
        return centre, spread
    return 0 * centre, np.hypot(centre, spread)  # A forecast starts from no change.


def last_values(data: Dataset, split: Split) -> Any:
    """Return what a forecast starts from, or 0 if the task is no forecast."""
    if data.forecast_of is None:
        return 0
    return split.x.rows[split.x.starts + split.x.lengths - 1, data.forecast_of, None]


def _drifting(x: Sequences, target: int | None) -> list[int]:
    """Return the features of a forecast whose level may leave the range that training saw.

    That is any but a code or a count of few values: the steadiest column may drift later.
    """
    if target is None or x.steps == 1:
        return []
    return [
        index
        for index, values in enumerate(x.rows.T)
        if index == target or (values % 1).any() or len(np.unique(values)) > _MAX_LEVELS
    ]


def _follows_another(x: Sequences) -> Values:
    """Return, for each row but the first, whether a sequence holds it and the row before it."""
    size = len(x.rows)
    opened, closed = (
        np.bincount(rows, minlength=size) for rows in (x.starts, x.starts + x.lengths - 1)
    )
    return np.cumsum(opened - closed)[:-1] > 0


def _statistics(values: Values) -> tuple[Any, Any, Any]:
    """Return the centre and spread along the first axis, and the farthest value in spreads."""
    centre = values.mean(0, dtype=np.float64)
    reach = np.maximum(values.max(0) - centre, centre - values.min(0))
    spread = np.maximum(values.std(0, dtype=np.float64), reach / _MAX_DEVIATIONS)
    spread = np.where(spread == 0, 1, spread)
    return centre, spread, reach / spread
