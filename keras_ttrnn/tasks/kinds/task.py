"""What every kind of task has: a model around one recurrent layer, and a way to judge it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from keras_ttrnn import progress, reporting
from keras_ttrnn.data.dataset import Dataset, Examples, Sequences, Split, Values, batches
from keras_ttrnn.data.metrics import Metric, class_counts, class_weights, metric_of
from keras_ttrnn.data.schema import Arrays, Schema, Text, to_json
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tasks.architecture import MAX_DEVIATIONS, Architecture, Scale
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.layers import ENDS_MASK, CausalBlock, FillGaps, PermuteSteps, Standardise

Layers = list[keras.layers.Layer]
Loss = Callable[[Tensor, Tensor], Tensor]
Answerer = Callable[[Values], Values]  # From a batch of examples to its outputs.
Options = dict[str, tuple[Any, ...]]  # Each option's values to try, the likeliest first.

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

    @property
    def accuracy(self) -> float:
        """The share of the targets that are right, even if the metric weighs the classes."""
        return float(np.mean(self.answers == self.y))

    def by_class(self, schema: Schema) -> list[dict[str, Any]]:
        """Return a row for each class, but none for text. A share of no examples is None."""
        if not schema.target.classes or isinstance(schema.source, Text):
            return []
        groups = self.y, self.answers, self.y[self.y == self.answers]
        counts = (class_counts(y, schema.target).tolist() for y in groups)
        return [
            {
                "class": label,
                "examples": examples,
                "recall": right / examples if examples else None,
                "precision": right / given if given else None,
            }
            for label, examples, given, right in zip(schema.target.classes, *counts, strict=False)
        ]


@dataclass(frozen=True)
class Task(ABC):
    """A kind of question about data of one schema."""

    schema: Schema

    around: ClassVar[str]  # What a model does besides its layers with weights, in words.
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
    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "reporting.Figure":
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

    def defaults(self) -> dict[str, Any]:
        """Return this kind's default values for fields of the architecture or the recipe."""
        return {}

    @property
    def is_series(self) -> bool:
        """Whether neighbouring examples are alike, as overlapping windows are."""
        source, steps = self.schema.source, self.schema.shape[0]
        return isinstance(source, Text) or (not isinstance(source, Arrays) and steps is not None)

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
        layers = self.scaled_steps(data, architecture)
        if width := self.projection(architecture):
            layers.append(keras.layers.Dense(width, use_bias=False))
        if architecture.convolves:
            layers += [CausalBlock(architecture.channels, stride) for stride in (1, 2)]
        return layers

    def scaled_steps(self, data: Dataset, architecture: Architecture) -> Layers:
        x, features = data.train.x, self.step_width(architecture)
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
            *([PermuteSteps()] if architecture.reading == "permuted" else []),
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
        """Return the width of the linear layer in front. Convolutions of a wide input get one."""
        usual = 4 * max(1, round(architecture.channels / 6))
        is_needed = architecture.convolves and 3 * usual <= 2 * self.step_width(architecture)
        return architecture.projection or (usual if is_needed else None)

    def matrices(self, architecture: Architecture) -> Matrices:
        """Return the dense shapes of the recurrent layer."""
        inputs = self.projection(architecture) or self.step_width(architecture)
        inputs = architecture.channels if architecture.convolves else inputs
        units, gates = architecture.units, LAYERS[architecture.cell].cell_class.gate_count
        biases = gates * units * (2 if architecture.cell == "gru" else 1)
        return Matrices(inputs, units, biases, gates, is_recurrent=True)

    def other_parameters(self, architecture: Architecture) -> int:
        """Return the number of parameters outside the recurrent layer, from shapes alone."""
        classes, channels = len(self.schema.target.classes), architecture.channels
        outputs = classes or self.schema.target.width
        head = architecture.head_design if classes else None
        count = _count(head, Matrices(architecture.units, outputs, outputs))
        width, projection = self.step_width(architecture), self.projection(architecture)
        if architecture.convolves:
            count += sum(
                CausalBlock.parameters(n, channels) for n in (projection or width, channels)
            )
        return count + (projection or 0) * width

    def parameters(self, architecture: Architecture) -> int:
        recurrent = _count(architecture.design, self.matrices(architecture))
        return recurrent + self.other_parameters(architecture)

    def operations(self, architecture: Architecture) -> int:
        """Return the multiplications and additions of the recurrent layer's products in a step."""
        shapes, design = self.matrices(architecture), architecture.design
        return design.operations(shapes) if design else 2 * (shapes.parameters - shapes.biases)


def _count(design: Design | None, matrices: Matrices) -> int:
    return matrices.parameters if design is None else design.parameters(matrices)
