"""Find how wide a model can be on a device. Each width that is tried is built and quantised."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.export.c.budget import MARGIN, Limits, with_random_weights
from keras_ttrnn.export.c.costs import Cost
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks.model.architecture import Architecture
from keras_ttrnn.tasks.searching.space import Budget, BudgetError

_EXAMPLES, _STEPS = 32, 12


class DeviceBudget:
    """A `Budget`, and a device's limits besides."""

    def __init__(self, budget: Budget, data: Dataset, limits: Limits) -> None:
        self._budget, self._data, self._limits = budget, data, limits
        x = data.train.x[np.random.default_rng(0).permutation(len(data.train.y))[:_EXAMPLES]]
        takes_any_length = data.schema.is_stream or data.schema.shape[0] is None
        self._examples = ExportData(x[:, :_STEPS] if takes_any_length else x)
        self._cost = functools.cache(self._cost_of)

    def fits(self, model: Architecture) -> bool:
        return self._budget.fits(model) and self._limits.allows(self._cost(model), MARGIN)

    def widest(self, kind: Architecture) -> int:
        """Return its units, or else the fewest."""
        widths = self._widths(kind)
        widest = kind.widest(widths, self.fits)
        return widest.units if widest else widths[0]

    def rough_parameters(self, first: Architecture) -> int:
        """Return a count by which to choose the kinds of model that are worth trying."""
        dense = replace(first, kind="dense")
        kinds = [dense, replace(dense, convolves=False)]
        kinds += [replace(first, kind="tt", rank=2)] * bool(self._budget.units)
        models = [replace(kind, units=self.widest(kind)) for kind in kinds]
        if not (fitting := list(filter(self.fits, models))):
            smallest = min(map(self._cost, models), key=lambda cost: cost.flash_bytes)
            raise BudgetError(self._limits.refusal(smallest))
        most = max(map(self._budget.task.parameters, fitting))
        if self._budget.units:
            most = max(most, self._limits.max_flash or self._budget.task.parameters(models[0]))
        return int(min(most, self._budget.parameters))

    def _widths(self, kind: Architecture) -> Sequence[int]:
        """Return those that counting parameters does not rule out, or else the first."""
        most = min(self._budget.parameters, self._limits.max_flash or math.inf)
        widest = replace(self._budget, parameters=most).widest(kind)
        widths = self._budget.widths(kind)
        return widths[: widths.index(widest.units) + 1 if widest else 1]

    def _cost_of(self, model: Architecture) -> Cost:
        keras.utils.set_random_seed(0)
        built = with_random_weights(self._budget.task.build(self._data, model))
        return self._limits.cost_of(built, self._examples)
