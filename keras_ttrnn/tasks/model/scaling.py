"""Learn from the training split how to scale features and targets."""

from typing import NamedTuple

import numpy as np

from keras_ttrnn.data.dataset import Values

MAX_DEVIATIONS = 8  # A feature that is nearly always one value must not become huge elsewhere.


class Scale(NamedTuple):
    """Of each column of some values. `reach` is the farthest from the centre, in spreads."""

    centre: Values
    spread: Values
    reach: Values

    @classmethod
    def of(cls, values: Values) -> "Scale":
        centre = values.mean(0, dtype=np.float64)
        reach = np.maximum(values.max(0) - centre, centre - values.min(0))
        spread = np.maximum(values.std(0, dtype=np.float64), reach / MAX_DEVIATIONS)
        spread = np.where(spread == 0, 1, spread)
        return cls(centre, spread, reach / spread)
