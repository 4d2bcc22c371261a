"""Give some numbers for an example, or for each of its steps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Dataset, Examples, Values
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.tasks.architecture import Architecture, Scale
from keras_ttrnn.tasks.baselines import Baseline, Constant
from keras_ttrnn.tasks.kinds.task import Graded, Layers, Loss, Task
from keras_ttrnn.tasks.layers import Bounds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_DRAWN = 5_000


class Regression(Task):
    around = "scales the inputs and outputs"

    def output_scale(self, data: Dataset) -> Scale:
        """Return the scale of each number that the output layer has to give."""
        return Scale.of(data.train.y.reshape(-1, self.schema.target.width))

    def head(self, data: Dataset, architecture: Architecture) -> Layers:
        centre, spread, _ = self.output_scale(data)
        rescaling = keras.layers.Rescaling(spread.tolist(), centre.tolist())
        target = self.schema.target
        bounds = [Bounds.uncalibrated(target.width)] if target.interval else []
        return [keras.layers.Dense(target.width), rescaling, *bounds]

    def answers(self, outputs: Tensor) -> Tensor:
        """Return the outputs without their bounds."""
        return outputs[..., ::3] if self.schema.target.interval else outputs

    def loss(self, data: Dataset) -> Loss:
        spread = np.float32(self.output_scale(data).spread)

        def scaled_error(y: Tensor, outputs: Tensor) -> Tensor:
            return _error(ops.divide(y, spread), ops.divide(self.answers(outputs), spread))

        return scaled_error

    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        return _error(y, self.answers(outputs))

    def baselines(self, data: Dataset) -> tuple[Baseline, ...]:
        mean = tuple(self.output_scale(data).centre.tolist())
        return (Constant("the mean", mean, self.schema.target.is_per_step),)

    @property
    def interval_label(self) -> str:
        return f"{100 * (self.schema.target.interval or 0):g}% interval"

    def in_own_units(self, values: Values) -> Values:
        offset = self.schema.target.offset
        return values.astype(np.float64) + offset if offset else values

    def columns(self, outputs: Values) -> dict[str, Any]:
        return dict(zip(self.schema.target.outputs, self.in_own_units(outputs).T, strict=True))

    def figure(
        self, examples: Examples, model: Graded, baselines: Mapping[str, Values]
    ) -> "Figure":
        assert examples.y is not None
        chosen = np.random.default_rng(0).permutation(examples.y.size)[:_MAX_DRAWN]
        truth = self.in_own_units(examples.y.flat[chosen])
        answers, *bounds = self.in_own_units(model.answers.reshape(examples.y.size, -1)[chosen].T)
        figure, name = reporting.figure((4.8, 4.6)), reporting.plot_label(self.schema.target.name)
        axes = figure.subplots()
        if bounds:
            axes.vlines(truth, *bounds, color="C0", alpha=0.1, label=self.interval_label)
        axes.plot(truth, answers, ".", alpha=0.4)
        axes.axline((truth[0], truth[0]), slope=1, color="0.4", linestyle=":", label="no error")
        limits = (*axes.get_xlim(), *axes.get_ylim())
        axes.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))
        axes.legend()
        axes.set(xlabel=f"true {name}", ylabel=f"predicted {name}")
        axes.grid(alpha=0.3)
        return figure


def _error(y: Tensor, answers: Tensor) -> Tensor:
    return keras.losses.MeanAbsoluteError().fn(y, answers)
