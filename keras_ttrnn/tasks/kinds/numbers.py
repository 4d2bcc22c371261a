"""Tasks whose answer is numbers: regression, forecasts, and forecasts that read a plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Dataset, Sequences, Split, Values
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.tasks.architecture import Architecture, Scale
from keras_ttrnn.tasks.baselines import Baseline, SameAnswer, last_value, ridge, seasonal_repeat
from keras_ttrnn.tasks.kinds.task import Graded, Layers, Loss, Options, Task
from keras_ttrnn.tasks.layers import (
    Bounds,
    FoldRows,
    LastValue,
    PickSteps,
    Standardise,
    Swing,
    WithoutEffect,
)

_MAX_DRAWN_POINTS = 5_000
_STEPS = (4, 8, 16)  # How many steps to fold a window into, the likeliest first.
_WEIGHT_DECAY = 0.1
_MAX_FOLD = 64
_MAX_STEP_WIDTH = 4096
_LINEAR_WEIGHTS = 576  # A day of hours from the day before.
_MAX_LEVELS = 60  # Enough for flags, weekdays, hours and minutes.
_MAX_DRAWN_ROWS = 480
_MAX_HIDDEN = 16
_PENALTY = 1e-3  # Without a penalty, the effects of correlated columns are undetermined.


class Regression(Task):
    around = "scales the inputs and outputs"

    def output_scale(self, data: Dataset) -> Scale:
        """Return the scale of each number that the output layer has to give."""
        return Scale.of(data.train.y.reshape(-1, self.schema.target.width))

    def rescaling(self, data: Dataset) -> keras.layers.Layer:
        centre, spread, _ = self.output_scale(data)
        return keras.layers.Rescaling(spread.tolist(), centre.tolist())

    def head(self, data: Dataset, architecture: Architecture) -> Layers:
        target = self.schema.target
        bounds = [Bounds.uncalibrated(target.width)] if target.interval else []
        return [keras.layers.Dense(target.width), self.rescaling(data), *bounds]

    def answers(self, outputs: Tensor) -> Tensor:
        """Return the outputs without their bounds."""
        return outputs[..., ::3] if self.schema.target.interval else outputs

    def loss(self, data: Dataset) -> Loss:
        unit = np.float32(self.output_scale(data).spread)
        return lambda y, output: _error(ops.divide(y, unit), ops.divide(self.answers(output), unit))

    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        return _error(y, self.answers(outputs))

    def baselines(self, data: Dataset) -> tuple[Baseline, ...]:
        mean = tuple(self.output_scale(data).centre.tolist())
        return (SameAnswer("the mean", mean, self.schema.target.is_per_step),)

    @property
    def interval_label(self) -> str:
        return f"{100 * (self.schema.target.interval or 0):g}% interval"

    def in_own_units(self, values: Values) -> Values:
        offset = self.schema.target.offset
        return values.astype(np.float64) + offset if offset else values

    def columns(self, outputs: Values) -> dict[str, Values]:
        return dict(zip(self.schema.target.outputs, self.in_own_units(outputs).T, strict=True))

    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "reporting.Figure":
        chosen = np.random.default_rng(0).permutation(model.y.size)[:_MAX_DRAWN_POINTS]
        truth = self.in_own_units(model.y.flat[chosen])
        answers, *bounds = self.in_own_units(model.answers.reshape(model.y.size, -1)[chosen].T)
        axes, name = reporting.new_axes((4.8, 4.6)), reporting.plot_label(self.schema.target.name)
        if bounds:
            axes.vlines(truth, *bounds, color="C0", alpha=0.1, label=self.interval_label)
        axes.plot(truth, answers, ".", alpha=0.4)
        axes.axline((truth[0], truth[0]), slope=1, color="0.4", linestyle=":", label="no error")
        limits = (*axes.get_xlim(), *axes.get_ylim())
        axes.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))
        return reporting.finished(axes, xlabel=f"true {name}", ylabel=f"predicted {name}")


class Forecast(Regression):
    """Gives later values of a column from a window of rows: its last value, plus a change."""

    around = "takes each row's distance from the last, scales it, and adds the last value"

    @property
    def own(self) -> int:
        """The feature that holds the target's past."""
        assert self.schema.target.feature is not None
        return self.schema.target.feature

    @property
    def window(self) -> int:
        assert self.schema.shape[0] is not None
        return self.schema.shape[0]

    @property
    def cycles(self) -> list[int]:
        """The features that hold the calendar."""
        return [index for index, each in enumerate(self.schema.features) if each.period]

    def baselines(self, data: Dataset) -> tuple[Baseline, ...]:
        return last_value(data), seasonal_repeat(data), ridge(data)

    def untrained_score(self, data: Dataset) -> float | None:
        (graded,) = self.grade_baselines([last_value(data)], data.validation).values()
        return graded.score

    def options(self, reading: str) -> Options:
        cycles, has_others = len(self.cycles), len(self._columns()) > 1
        return {
            "cycles": tuple(dict.fromkeys(min(count, cycles) for count in (1, 2, 0, 3))),
            "columns": ("own", "levels", "all") if has_others else ("own",),
            "linear": (False, True),
            "fold": tuple(dict.fromkeys(map(self._fold, _STEPS))),
            "level": (False, True),
        }

    def defaults(self) -> dict[str, object]:
        cycles = min(2, len(self.cycles))
        return {"fold": self._fold(_STEPS[0]), "cycles": cycles, "weight_decay": _WEIGHT_DECAY}

    def output_scale(self, data: Dataset) -> Scale:
        """A forecast starts from no change, so the centre is zero."""
        x = data.train.x
        last = x.rows[x.starts + x.lengths - 1, self.own, None]
        centre, spread, reach = Scale.of(data.train.y - last)
        return Scale(0 * centre, np.hypot(centre, spread), reach)

    def build(
        self, data: Dataset, architecture: Architecture, baselines: Sequence[Baseline] = ()
    ) -> keras.Model:
        inputs, target = keras.Input(self.schema.shape), self.schema.target
        outputs, swing = self.forecast(data, architecture, _through(self.front(baselines), inputs))
        if target.interval:  # In units of the swing, it is narrow in calm weeks.
            layers = [keras.layers.Concatenate(), Bounds.uncalibrated(target.width)]
            outputs = _through(layers, [outputs, swing])
        return keras.Model(inputs, outputs, name=architecture.kind)

    def forecast(
        self, data: Dataset, architecture: Architecture, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the answers for a window with no gaps, and how far the target moves in it."""
        change = _through(self.body(data, architecture), rows)
        own = [self.own], _usual_moves(data.train.x)[[self.own]]
        swing = Swing(*own)(rows)
        if architecture.fold:
            if count := self._linear_rows(architecture):
                straight = keras.layers.Dense(change.shape[1], None, False, "zeros")
                path = [FoldRows(count, *own), LastValue(0, count), straight]
                change = keras.layers.Add()([change, _through(path, rows)])
            change = keras.layers.Multiply()([change, swing])
        return keras.layers.Add()([LastValue(self.own)(rows), change]), swing

    def scaled_steps(self, data: Dataset, architecture: Architecture) -> Layers:
        x = data.train.x
        if not architecture.fold:
            return [_changes(x, self.own)]
        folded, levels, cycles = self._read(architecture)
        periods = [self.schema.features[index].period or 1 for index in cycles]
        scale = Scale.of(x.rows[:, levels])
        usual = _usual_moves(x)[folded]
        return [FoldRows(architecture.fold, folded, usual, levels, *scale, cycles, periods)]

    def head(self, data: Dataset, architecture: Architecture) -> Layers:
        output = keras.layers.Dense(self.schema.target.width, kernel_initializer="zeros")
        return [output] if architecture.fold else [output, self.rescaling(data)]

    def step_width(self, architecture: Architecture) -> int:
        if not architecture.fold:
            return len(self.schema.features)
        return FoldRows.width(architecture.fold, *map(len, self._read(architecture)))

    def other_parameters(self, architecture: Architecture) -> int:
        linear = self._linear_rows(architecture) * self.schema.target.width
        return super().other_parameters(architecture) + linear

    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "reporting.Figure":
        """Draw the last forecasts over the truth, beside the error at each horizon."""
        horizons, name = self.schema.target.horizons, reporting.plot_label(self.schema.target.name)
        series, errors = reporting.new_axes((11, 4), 2, width_ratios=(2, 1))
        truth, outputs = (self._by_row(model.x, each) for each in (model.y, model.answers))
        answers = self.answers(outputs)
        rows = np.arange(len(truth))[:, None] + horizons
        series.plot(rows[:, 0], truth[:, 0], color="black", linewidth=1, label="truth")
        series.plot(rows[-1], truth[-1], color="black", linewidth=1)
        if len(horizons) == 1:
            series.plot(rows, answers, color="C0", linewidth=1, label="forecast")
            bands = [(rows[:, 0], outputs)]
        else:  # Whole forecasts, each starting where the one before it ends.
            apart = slice(None, None, -(horizons[-1] - horizons[0] + 1))
            series.plot(rows[apart].T, answers[apart].T, color="C0")[0].set_label("forecasts")
            bands = list(zip(rows[apart], outputs[apart], strict=True))
        for number, (places, band) in enumerate(bands if self.schema.target.interval else ()):
            _, low, high = band.reshape(-1, 3).T
            label = None if number else self.interval_label
            series.fill_between(places, low, high, color="C0", alpha=0.25, lw=0, label=label)
        groups = ", one group after another" * bool(getattr(self.schema.source, "group", ()))
        reporting.finished(series, xlabel=f"the last rows{groups}", ylabel=name)
        for label, graded in {"the model": model, **baselines}.items():
            errors.plot(horizons, graded.by_target, marker=".", label=label)
        errors.locator_params("x", integer=True, min_n_ticks=1)
        return reporting.finished(errors, xlabel="rows ahead", ylabel=self.metric.title, ylim=0)

    def _by_row(self, x: Values | Sequences, values: Values) -> Values:
        """Lay out the last examples' values. NaN, which breaks a line, is where no window ends."""
        rows = getattr(x, "starts", np.arange(len(values)))
        is_drawn = rows > rows.max() - _MAX_DRAWN_ROWS
        rows = rows[is_drawn] - rows[is_drawn].min()
        laid_out = np.full((rows.max() + 1, values.shape[1]), np.nan)
        laid_out[rows] = self.in_own_units(values[is_drawn])
        return laid_out

    def _columns(self) -> list[int]:
        features = enumerate(self.schema.features)
        return [index for index, each in features if not (each.period or each.ahead)]

    def _read(self, architecture: Architecture) -> tuple[list[int], list[int], list[int]]:
        """Return the features that a step holds row by row, as levels, and as cycles."""
        others = [] if architecture.columns == "own" else self._columns()
        has_level = architecture.level or self.window == 1
        levels = sorted({*others, self.own} if has_level else {*others} - {self.own})
        folded = others if architecture.columns == "all" else [self.own]
        return folded, levels, self.cycles[: architecture.cycles]

    def _fold(self, steps: int) -> int:
        """Return the rows that give about so many steps, with as few as possible left over."""
        most = max(1, min(_MAX_FOLD, _MAX_STEP_WIDTH // len(self.schema.features)))
        wanted = min(max(self.window / steps, 1), most)
        near = range(math.ceil(wanted / 1.4), min(math.floor(wanted * 1.4), self.window) + 1)
        return min(near or [1], key=lambda rows: (self.window % rows, abs(rows - wanted)))

    def _linear_rows(self, architecture: Architecture) -> int:
        rows = min(self.window, max(2, _LINEAR_WEIGHTS // self.schema.target.width))
        return rows if architecture.fold and architecture.linear else 0


class PlannedForecast(Forecast):
    """A forecast with columns whose future is known, such as a promotion or the weather.

    The recurrent layer forecasts the target without their effect. A small network then reads the
    plan at each horizon, and shifts and scales that horizon's answer.
    """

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
        ahead = _through([keras.layers.Cropping1D((self.window - steps[-1] - 1, 0)), reader], rows)
        hidden = keras.layers.Dense(min(architecture.units, _MAX_HIDDEN), "tanh")(ahead)
        shifter = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
        scaler = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
        shift = _through([keras.layers.Concatenate(), shifter, PickSteps(steps)], [ahead, hidden])
        gain = _through([scaler, PickSteps(steps)], hidden)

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
        inputs = FoldRows.width(1, 0, len(self._plan()), len(self.cycles))
        hidden = min(architecture.units, _MAX_HIDDEN)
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


def _error(y: Tensor, answers: Tensor) -> Tensor:
    return keras.losses.MeanAbsoluteError().fn(y, answers)


def _through(layers: Layers, x: Tensor) -> Tensor:
    for layer in layers:
        x = layer(x)
    return x


def _usual_moves(x: Sequences) -> Values:
    """Return each feature's mean distance from a window's last row, or else 1."""
    generator = np.random.default_rng(0)
    starts = generator.choice(x.starts, 20_000)
    earlier = starts + generator.integers(0, x.lengths[0], len(starts))
    moves = np.abs(x.rows[earlier] - x.rows[starts + x.lengths[0] - 1]).mean(0, dtype=np.float64)
    return np.where(moves > 0, moves, Scale.of(x.rows).spread)


def _changes(x: Sequences, own: int) -> Standardise:
    """Read a feature as its change since the row before, unless it is a code of few values."""
    changes = [
        index
        for index, values in enumerate(x.rows.T)
        if x.steps != 1
        if index == own or (values % 1).any() or len(np.unique(values)) > _MAX_LEVELS
    ]
    opened, closed = (
        np.bincount(rows, minlength=len(x.rows)) for rows in (x.starts, x.starts + x.lengths - 1)
    )
    follows = np.cumsum(opened - closed)[:-1] > 0  # A window holds the row and the one before it.
    columns = [
        Scale.of(np.diff(values)[follows] if index in changes else values)
        for index, values in enumerate(x.rows.T)
    ]
    centre, spread, reach = np.transpose(columns)
    return Standardise(centre, spread, reach, changes)
