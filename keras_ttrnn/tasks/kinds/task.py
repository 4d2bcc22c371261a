"""What every kind of task has: a model around one recurrent layer, and a way to judge it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from keras_ttrnn import progress
from keras_ttrnn.data.dataset import Dataset, Examples, Sequences, Split, Values, batches
from keras_ttrnn.data.metrics import Metric, class_weights, metric_of
from keras_ttrnn.data.schema import Arrays, Schema, to_json
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tasks.architecture import MAX_DEVIATIONS, Architecture, Scale
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.layers import (
    ENDS_MASK,
    PERMUTATION_SEED,
    FillGaps,
    PermuteSteps,
    Standardise,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Layers = list[keras.layers.Layer]
Loss = Callable[[Tensor, Tensor], Tensor]
Answerer = Callable[[Values], Values]  # From a batch of examples to its outputs.
Options = dict[str, tuple[object, ...]]  # Each option's values to try, the likeliest first.

_LONG_SEQUENCE = 100  # Steps, as the recurrent layer sees them.


@dataclass(frozen=True)
class Graded:
    """A model's answers for some examples, and their scores.

    Attributes:
        x, y: The examples and their targets.
        answers: The number of the likeliest class, or the numbers themselves.
        scores: `(examples, targets of each)`. For a balanced target, each is weighed by its class.
    """

    x: Values | Sequences
    y: Values
    answers: Values
    scores: Values

    @property
    def score(self) -> float:
        return float(self.by_example.mean())

    @property
    def by_example(self) -> Values:
        return np.asarray(self.scores.mean(1, dtype=np.float64))

    @property
    def by_target(self) -> Values:
        return np.asarray(self.scores.mean(0, dtype=np.float64))


@dataclass(frozen=True)
class Task(ABC):
    """A kind of question about data of one schema.

    Attributes:
        around: What a model does besides its layers with weights, in words.
    """

    schema: Schema

    around: ClassVar[str]
    input_dtype: ClassVar[str | None] = None

    @property
    def metric(self) -> Metric:
        return metric_of(self.schema)

    @abstractmethod
    def head(self, data: Dataset, architecture: Architecture) -> Layers:
        """Return the layers from the recurrent one to the outputs."""

    @abstractmethod
    def loss(self, data: Dataset) -> Loss: ...

    @abstractmethod
    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        """Return the metric, as Keras computes it in training."""

    @abstractmethod
    def baselines(self, data: Dataset) -> tuple[Baseline, ...]:
        """Return what a model has to beat. The first is the naive answer."""

    @abstractmethod
    def columns(self, outputs: Values) -> dict[str, Values]:
        """Return what a user reads, by name, given `(answers, outputs of each)`."""

    @abstractmethod
    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "Figure":
        """Draw the model's errors."""

    def decide(self, outputs: Values) -> Values:
        return outputs

    def untrained_score(self, data: Dataset) -> float | None:
        """Return the validation score of a new model, if that is one worth keeping."""
        return None

    def kept_score(self, curve: list[float]) -> float:
        """Return the validation score of the epoch that training keeps.

        That is the best, or the last if validation has too few recordings to choose one.
        """
        return curve[-1] if self.schema.has_few_clips else self.metric.best(curve)

    def options(self, reading: str) -> Options:
        """Return the choices that help on some data and hurt on other, for a search to try."""
        return {"triple_rate" if self.schema.target.is_per_step else "pools": (False, True)}

    def may_need_chrono(self, data: Dataset, architecture: Architecture) -> bool:
        """Whether a gated layer answers only at the end of a long sequence."""
        is_long = self.steps(data, architecture) >= _LONG_SEQUENCE
        return is_long and architecture.cell != "rnn" and not self.schema.target.is_per_step

    def defaults(self) -> dict[str, object]:
        """Return this kind's default values for fields of the architecture or the recipe."""
        return {}

    @property
    def is_series(self) -> bool:
        """Whether neighbouring examples are alike, as overlapping windows are."""
        return not isinstance(self.schema.source, Arrays) and self.schema.shape[0] is not None

    def grade(self, answer: Answerer, examples: Split | Examples) -> Graded:
        assert examples.y is not None
        answers, scores = [], []
        for part in progress.tracked("scoring", batches(examples.x)):
            outputs = answer(examples.x[part])
            answers.append(self.decide(outputs))
            scored = self.metric.of(examples.y[part], outputs)
            scores.append(scored.astype(np.float32).reshape(len(outputs), -1))
        graded = np.concatenate(scores)
        if self.schema.target.is_balanced:
            weights = class_weights(examples.y, self.schema.target)
            graded *= weights[examples.y].reshape(graded.shape)
        return Graded(examples.x, examples.y, np.concatenate(answers), graded)

    def grade_baselines(
        self, baselines: Sequence[Baseline], examples: Split | Examples
    ) -> dict[str, Graded]:
        target = replace(self.schema.target, interval=None)  # Their answers have no bounds.
        task = replace(self, schema=replace(self.schema, target=target))
        return {baseline.name: task.grade(baseline, examples) for baseline in baselines}

    def build(
        self, data: Dataset, architecture: Architecture, baselines: Sequence[Baseline] = ()
    ) -> keras.Model:
        """Return a model from raw examples to probabilities, or to the target's own units."""
        layers = [*self.front(baselines), *self.body(data, architecture)]
        inputs = keras.Input(self.schema.shape, dtype=self.input_dtype)
        return keras.Sequential([inputs, *layers], name=architecture.kind)

    def front(self, baselines: Sequence[Baseline]) -> Layers:
        """Return the layers that hold what was learnt about the data, and that fill its gaps."""
        schema = self.schema
        content = {
            "schema": to_json(Schema, schema),
            "baselines": to_json(tuple[Baseline, ...], tuple(baselines)),
        }
        fills = [feature.fill for feature in schema.features]
        gaps = [FillGaps(fills, keeps_padding=schema.shape[0] is None)] if fills else []
        return [DataDescription(content), *gaps]

    def body(self, data: Dataset, architecture: Architecture) -> Layers:
        reader = self.reader(data, architecture)
        return [*reader, *self.recurrent(data, architecture), *self.head(data, architecture)]

    def reader(self, data: Dataset, architecture: Architecture) -> Layers:
        """Return the layers that turn a raw example into the recurrent layer's steps."""
        features, width = self.step_width(architecture), architecture.projection
        projection = [keras.layers.Dense(width, use_bias=False)] if width else []
        return [*self.scaled_steps(data, architecture, features), *projection]

    def scaled_steps(self, data: Dataset, architecture: Architecture, features: int) -> Layers:
        x = data.train.x
        if not isinstance(self.schema.source, Arrays):
            centre, spread, _ = np.transpose(list(map(Scale.of, x.rows.T)))
            reach = np.full(features, 2.0 * MAX_DEVIATIONS)
            return [Standardise(centre, spread, reach, masks=x.steps is None)]
        centre, spread, _ = Scale.of(x.reshape(-1, features))
        shape = x[0].size // features, features
        steps = -1 if self.schema.is_stream else shape[0]
        return [
            *([] if x.shape[1:] == shape else [keras.layers.Reshape((steps, features))]),
            keras.layers.Rescaling((1 / spread).tolist(), (-centre / spread).tolist()),
            *([PermuteSteps(PERMUTATION_SEED)] if architecture.reading == "permuted" else []),
        ]

    def recurrent(self, data: Dataset, architecture: Architecture) -> Layers:
        kind, design = LAYERS[architecture.cell], architecture.design
        is_padded = self.schema.shape[0] is None
        options = design.arguments() if design else {}
        if architecture.chrono:
            steps = self.steps(data, architecture)
            options["bias_initializer"] = ChronoBias(architecture.units, steps)
            options |= {"unit_forget_bias": False} if architecture.cell == "lstm" else {}
        layer = (kind if design else kind.twin)(
            architecture.units,
            return_sequences=self.schema.target.is_per_step or architecture.pools,
            name=f"{ENDS_MASK}{architecture.cell}" if is_padded else None,
            **options,
        )
        pooling = keras.layers.GlobalMaxPooling1D(name=f"{ENDS_MASK}maximum" if is_padded else None)
        # A masked step repeats the output before it, so padding never changes a maximum.
        return [layer, pooling] if architecture.pools else [layer]

    def check_reading(self, reading: str) -> None:
        schema = self.schema
        is_image = isinstance(schema.source, Arrays) and not schema.target.is_per_step
        if reading != "rows" and (schema.is_stream or not is_image):
            raise ValueError(
                f"--reading {reading} is for images with one target each, and no --stream. Leave "
                "it out."
            )

    def steps(self, data: Dataset, architecture: Architecture) -> int:
        """Return how many steps the recurrent layer sees. If examples differ, the mean."""
        x = data.train.x
        sizes = x.shape[1 : 2 if architecture.reading == "rows" else 3]
        length = round(x.lengths.mean()) if None in sizes else math.prod(sizes)
        return int(length // (architecture.fold or 1) // (2 if architecture.convolves else 1))

    def step_width(self, architecture: Architecture) -> int:
        """Return the numbers in a step, before any projection."""
        sizes = self.schema.shape[1 if architecture.reading == "rows" else 2 :]
        return math.prod(filter(None, sizes))

    def projection(self, architecture: Architecture) -> int | None:
        return architecture.projection

    def head_design(self, architecture: Architecture) -> Design | None:
        return None

    def matrices(self, architecture: Architecture) -> Matrices:
        """Return the dense shapes of the recurrent layer."""
        return architecture.matrices(self.projection(architecture) or self.step_width(architecture))

    def other_parameters(self, architecture: Architecture) -> int:
        """Return the number of parameters outside the recurrent layer, from shapes alone."""
        outputs = len(self.schema.target.classes) or self.schema.target.width
        head = _count(
            self.head_design(architecture), Matrices(architecture.units, outputs, outputs)
        )
        return head + (self.projection(architecture) or 0) * self.step_width(architecture)

    def parameters(self, architecture: Architecture) -> int:
        recurrent = _count(architecture.design, self.matrices(architecture))
        return recurrent + self.other_parameters(architecture)

    def operations(self, architecture: Architecture) -> int:
        """Return the multiplications and additions of the recurrent layer's products in a step."""
        matrices, design = self.matrices(architecture), architecture.design
        if design:
            return design.operations(matrices)
        return 2 * (matrices.parameters - matrices.biases)


def _count(design: Design | None, matrices: Matrices) -> int:
    return matrices.parameters if design is None else design.parameters(matrices)
