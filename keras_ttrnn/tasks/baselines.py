"""Simple answers that a model has to beat. A saved model holds them, to be judged on new data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal

from keras_ttrnn.data.dataset import Dataset, Split, Values, batches
from keras_ttrnn.data.schema import Table

_CYCLE_SECONDS = (86_400, 7 * 86_400, 365.25 * 86_400)
_MAX_EXAMPLES = 20_000
_MAX_INPUTS = 1_024
_PENALTIES = (1e-5, 1e-3, 1e-1, 10)  # Against the mean squared error, for standardised inputs.
_DIGITS = 7


@dataclass(frozen=True)
class SameAnswer:
    """The same outputs for every example, and for each of its steps if they have targets."""

    name: str
    outputs: tuple[float, ...]
    is_per_step: bool

    def __call__(self, x: Values) -> Values:
        leading = x.shape[: 1 + self.is_per_step]
        return np.broadcast_to(self.outputs, (*leading, len(self.outputs)))


@dataclass(frozen=True)
class Repeat:
    """For each horizon, the value that a feature had at one of the window's `rows`."""

    name: str
    feature: int
    rows: tuple[int, ...]

    def __call__(self, x: Values) -> Values:
        return x[:, self.rows, self.feature]


@dataclass(frozen=True)
class Linear:
    """A feature's last value, plus a linear function of the `_inputs` of a window.

    Attributes:
        rows: How many of the window's last rows it reads.
        others: The further features that it reads.
        weights: A row for each input, and a last one to add.
    """

    name: str
    feature: int
    rows: int
    others: tuple[int, ...]
    weights: tuple[tuple[float, ...], ...]

    @cached_property
    def _matrix(self) -> Values:
        return np.array(self.weights)

    def __call__(self, x: Values) -> Values:
        inputs = _inputs(x, self.feature, self.rows, self.others)
        change = inputs @ self._matrix[:-1] + self._matrix[-1]
        return np.asarray(x[:, -1, [self.feature]] + change)


Baseline = SameAnswer | Repeat | Linear


def last_value(data: Dataset) -> Repeat:
    return Repeat("the last value", _own(data), (-1,) * len(data.schema.target.horizons))


def seasonal_repeat(data: Dataset) -> Repeat:
    """Return the latest value that lies a whole number of seasons before each target."""
    season = _season(data)
    rows = tuple((horizon - 1) % season - season for horizon in data.schema.target.horizons)
    return Repeat("the seasonal repeat", _own(data), rows)


def ridge(data: Dataset) -> Linear:
    """Return the best on validation, of any penalty and any of these choices of columns.

    They are the target's own past, that and the known columns, and all columns.
    """
    own, (_, window, count) = _own(data), data.train.x.shape
    others = tuple(index for index in range(count) if index != own)[: _MAX_INPUTS - 1]
    copies = {index: each.copies for index, each in enumerate(data.schema.features) if each.ahead}
    plan = tuple(index for index in range(count) if index in (*copies, *copies.values()))
    horizons = data.schema.target.horizons
    rows = {chosen: _MAX_INPUTS // (1 + len(chosen)) for chosen in [(), plan, others]}
    if plan:  # The window's last rows hold the plan, so read all of those.
        rows[plan] = max(rows[plan], horizons[-1] - horizons[0] + 1)
    fits = [
        fit
        for chosen, most in rows.items()
        for fit in _ridges(data.train, own, min(window, most), chosen)
    ]

    def error(fit: Linear) -> float:
        return sum(np.abs(fit(x) - y).sum() for x, y in _sample(data.validation))

    return min(fits, key=error)


def _ridges(split: Split, own: int, rows: int, others: tuple[int, ...]) -> list[Linear]:
    pairs = [(_inputs(x, own, rows, others), y - x[:, -1, [own]]) for x, y in _sample(split)]
    inputs, changes = map(np.concatenate, zip(*pairs, strict=True))
    centre, spread = inputs.mean(0), np.where(np.ptp(inputs, axis=0), inputs.std(0), 1)
    inputs -= centre
    inputs /= spread
    covariance, gains = inputs.T @ inputs / len(inputs), inputs.T @ changes / len(inputs)
    fits = []
    for penalty in _PENALTIES:
        slopes = (
            np.linalg.solve(covariance + penalty * np.eye(len(spread)), gains) / spread[:, None]
        )
        weights = np.vstack([slopes, changes.mean(0, np.float64) - centre @ slopes])
        short = tuple(
            tuple(float(f"{each:.{_DIGITS}g}") for each in row) for row in weights.tolist()
        )
        fits.append(Linear("ridge regression", own, rows, others, short))
    return fits


def _sample(split: Split) -> Iterator[tuple[Values, Values]]:
    """Yield evenly spread examples, a batch at a time."""
    chosen = np.arange(0, len(split.y), 1 + len(split.y) // _MAX_EXAMPLES)
    return (
        (split.x[chosen[part]], split.y[chosen[part]]) for part in batches(split.x, len(chosen))
    )


def _inputs(x: Values, own: int, rows: int, others: tuple[int, ...]) -> Values:
    """Return the target's past less its last value, so that it may drift, and the other columns."""
    past = x[:, -rows:, own] - x[:, -1:, own]
    return np.hstack([past, x[:, -rows:, others].reshape(len(x), -1)], dtype=np.float64)


def _own(data: Dataset) -> int:
    assert data.schema.target.feature is not None
    return data.schema.target.feature


def _season(data: Dataset) -> int:
    """Return the rows in a day, a week or a year, whichever first fits in the window.

    Failing that, return the lag at which the target's changes are most alike.
    """
    table, window = data.schema.source, data.train.x.shape[1]
    if isinstance(table, Table) and table.seconds_per_row:
        cycles = (round(seconds / table.seconds_per_row) for seconds in _CYCLE_SECONDS)
        if season := next((rows for rows in cycles if 2 <= rows <= window), None):
            return season
    changes = np.diff(data.train.x.rows[:, _own(data)].astype(np.float64))
    changes -= changes.mean()
    likeness = scipy.signal.correlate(changes, changes)[len(changes) - 1 :][: window + 2]
    peaks = scipy.signal.find_peaks(likeness)[0]
    return int(peaks[likeness[peaks].argmax()] if len(peaks) else window)
