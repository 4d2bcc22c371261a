"""The features that a forecast takes from its dates: each row's place in the day, week and year."""

from collections.abc import Collection

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import Feature, Table
from keras_ttrnn.data.table.dates import DAY, HOUR, day_or_month
from keras_ttrnn.data.table.ordering import Order

_HOURS_A_DAY, _DAYS_A_WEEK, _DAYS_A_YEAR = 24.0, 7.0, 365.25


def usual_step(order: Order, is_training: Values) -> float | None:
    """Return the median of the seconds between rows, if they have dates that move."""
    if order.wall_clock is None:
        return None
    steps = np.diff(order.wall_clock)[(order.places > 0)[1:] & is_training[1:]]
    return step if len(steps) and (step := round(float(np.median(steps)), 6)) > 0 else None


def learn_calendar(
    step: float | None, order: Order, is_training: Values, taken: Collection[str]
) -> tuple[Feature, ...]:
    """Return the cycles that rows `step` seconds apart can follow, and that training repeats."""
    if step is None or order.wall_clock is None:
        return ()
    span = float(np.ptp(order.wall_clock[is_training])) + step
    cycles = [
        ("hour_of_day", _HOURS_A_DAY, step < DAY),
        ("day_of_week", _DAYS_A_WEEK, step < 7 * DAY and span >= 14 * DAY),
        ("day_of_year", _DAYS_A_YEAR, step < 360 * DAY and span >= 700 * DAY),
    ]
    features = []
    for name, period, is_seen in cycles:
        while name in taken:
            name += "_"
        features += [Feature(name, period=period)] * is_seen
    return tuple(features)


def read_calendar(feature: Feature, table: Table, order: Order) -> Values:
    seconds = order.wall_clock
    assert seconds is not None
    if feature.period == _HOURS_A_DAY:
        return np.asarray(seconds % DAY / HOUR)
    if order.ambiguous_text:
        raise day_or_month(order.ambiguous_text, (table.time + table.tiebreak)[0].name)
    if feature.period == _DAYS_A_WEEK:
        return np.asarray((seconds + 3 * DAY) % (7 * DAY) / DAY)  # 1970 began on a Thursday.
    days = (seconds // DAY).astype(np.int64).astype("datetime64[D]")
    return np.asarray((days - days.astype("datetime64[Y]")).astype(float))
