"""Forecast with columns whose future is known, such as a promotion or the weather.

The recurrent layer forecasts the target without their effect. A small network then reads the plan
at each horizon, and shifts and scales that horizon's answer.
"""

from dataclasses import replace

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Split, Values
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.tasks.architecture import Architecture, Scale
from keras_ttrnn.tasks.kinds.forecast import Forecast, through
from keras_ttrnn.tasks.layers import FoldRows, PickSteps, WithoutEffect, step_width

_MAX_HIDDEN = 16
_PENALTY = 1e-3  # Categories, and columns that move together, leave the effects open without one.


class PlannedForecast(Forecast):
    around = (
        "subtracts the known columns' effect, forecasts the rest as a change from the last row, "
        "and lets the plan at each horizon shift and scale that"
    )

    def untrained_score(self, data: Dataset) -> None:
        return None

    def forecast(
        self, data: Dataset, architecture: Architecture, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        x, plan = data.train.x, self._plan()
        known = [self.schema.features[index].copies or 0 for index in plan]
        scale = Scale.of(x.rows[:, known])
        effects = self._effects(data, known, scale)
        rest = WithoutEffect(self.own, known, scale.centre, effects / scale.spread)
        rest_rows = x.rows.copy()
        rest_rows[:, self.own] -= (x.rows[:, known] - scale.centre) / scale.spread @ effects
        rest_data = replace(data, train=Split(replace(x, rows=rest_rows), data.train.y))
        base, swing = super().forecast(rest_data, architecture, rest(rows))

        horizons, cycles = np.array(self.schema.target.horizons), self.cycles
        steps = horizons - horizons[0]
        periods = [self.schema.features[index].period or 1 for index in cycles]
        reach = 2 * scale.reach + 1  # A plan may go further than any in training did.
        reader = FoldRows(1, (), (), plan, scale.centre, scale.spread, reach, cycles, periods)
        ahead = through([keras.layers.Cropping1D((self.window - steps[-1] - 1, 0)), reader], rows)
        hidden = keras.layers.Dense(_hidden_units(architecture), "tanh")(ahead)
        shifter = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
        scaler = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
        shift = through([keras.layers.Concatenate(), shifter, PickSteps(steps)], [ahead, hidden])
        gain = through([scaler, PickSteps(steps)], hidden)

        # Before training, the shift gives back the effect that was subtracted.
        centre, spread, _ = map(float, Scale.of(x.rows[:, self.own]))
        unit = float(self.output_scale(data).spread.mean())
        (kernel,) = shifter.get_weights()
        kernel[: len(plan), 0] = effects / unit
        shifter.set_weights([kernel])
        level = keras.layers.Rescaling(1 / spread, -centre / spread)(base)
        change = keras.layers.Add()([shift, keras.layers.Multiply()([gain, level])])
        return keras.layers.Add()([base, keras.layers.Rescaling(unit)(change)]), swing

    def other_parameters(self, architecture: Architecture) -> int:
        inputs = step_width(1, 0, len(self._plan()), len(self.cycles))
        hidden = _hidden_units(architecture)
        return super().other_parameters(architecture) + (inputs + 3) * hidden + inputs

    def _plan(self) -> list[int]:
        return [index for index, each in enumerate(self.schema.features) if each.ahead]

    def _effects(self, data: Dataset, known: list[int], scale: Scale) -> Values:
        """Return what one spread of each feature adds to the target, by least squares.

        The fit is to the changes from row to row, so that a trend does not pass for an effect.
        """
        x = data.train.x
        ends = x.starts + x.lengths - 1
        changes = x.rows[ends] - x.rows[np.maximum(ends - 1, x.starts)].astype(np.float64)
        causes = changes[:, known] / scale.spread
        gram = causes.T @ causes + _PENALTY * len(ends) * np.eye(len(known))
        return np.linalg.solve(gram, causes.T @ changes[:, self.own])


def _hidden_units(architecture: Architecture) -> int:
    return min(architecture.units, _MAX_HIDDEN)
