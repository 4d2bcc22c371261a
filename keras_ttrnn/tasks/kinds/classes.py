"""Tasks whose answer is a class: of an example or a step, in a stream, or the next character."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np
import scipy.special

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.schema import Text
from keras_ttrnn.data.text import character_numbers
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.baselines import Baseline, SameAnswer
from keras_ttrnn.tasks.kinds.task import Answerer, Graded, Layers, Loss, Options, Task

_MAX_DRAWN_CLASSES = 24
_LEAST_STEPS = 16  # Convolutions halve the steps, so shorter examples get none.
_LONGEST_FRAME = 0.075  # Seconds, with its hop. The shortest recording then has two frames.
_STREAM_WEIGHT_DECAY = 0.02
_EMBEDDING_WIDTH = 16


class Classification(Task):
    around = "scales the inputs"
    naive_name = "the commonest class"
    label_smoothing = 0.1

    def head(self, data: Dataset, architecture: Architecture) -> Layers:
        count = len(self.schema.target.classes)
        if design := architecture.head_design:
            return [TTDense(count, activation="softmax", **design.arguments())]
        return [keras.layers.Dense(count, activation="softmax")]

    def loss(self, data: Dataset) -> Loss:
        return lambda y, outputs: self.entropy(y, outputs)

    def entropy(self, y: Tensor, outputs: Tensor) -> Tensor:
        shares = _one_hot(y, outputs)
        return keras.losses.categorical_crossentropy(shares, outputs, False, self.label_smoothing)

    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        return keras.metrics.categorical_accuracy(_one_hot(y, outputs), outputs)

    def options(self, reading: str) -> Options:
        may_blend = reading == "rows" and not self.schema.target.is_per_step
        audio, steps = self.schema.front_end, self.schema.shape[0]
        may_halve = (steps or 0) >= _LEAST_STEPS
        if audio and steps is None:
            may_halve = (audio.frame_length + audio.frame_step) / audio.rate <= _LONGEST_FRAME
        augment = {"augment": (False, True)} if may_blend else {}
        convolves = {"convolves": (False, True)} if may_blend and may_halve else {}
        return {**augment, **super().options(reading), **convolves}

    def baselines(self, data: Dataset) -> tuple[Baseline, ...]:
        y, target = data.train.y, self.schema.target
        shares = np.bincount(y.ravel(), minlength=len(target.classes)) / y.size
        return (SameAnswer(self.naive_name, tuple(shares.tolist()), target.is_per_step),)

    def decide(self, outputs: Values) -> Values:
        return np.asarray(outputs.argmax(-1), np.int32)

    def columns(self, outputs: Values) -> dict[str, Values]:
        target = self.schema.target
        are_words = any(isinstance(label, str) for label in target.classes)
        labels = np.array(target.classes, object if are_words else None)[self.decide(outputs)]
        return {target.name: labels, **dict(zip(target.outputs, outputs.T, strict=True))}

    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "reporting.Figure":
        """Draw the confusion matrix. Past a few dozen, the rarest classes count as one."""
        classes, truth, answers = self.schema.target.classes, model.y, model.answers
        met = np.bincount(np.append(truth[truth >= 0], answers), minlength=len(classes))
        drawn = np.sort(np.argsort(-met, kind="stable")[:_MAX_DRAWN_CLASSES])
        places = np.full(len(classes) + 1, len(drawn))  # The last is for the unseen class, -1.
        places[drawn] = np.arange(len(drawn))
        counts = np.zeros((len(drawn) + 1,) * 2, int)
        np.add.at(counts, (places[truth], places[answers]), 1)
        names = [reporting.plot_label(classes[index]) for index in drawn]
        names += ["(others)"] * bool(counts[-1].any() or counts[:, -1].any())
        counts = counts[: len(names), : len(names)]
        shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)

        axes = reporting.new_axes((3 + 0.36 * len(names),) * 2)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for row, column in np.argwhere(counts):
            colour = "white" if shares[row, column] > 0.5 else "black"
            text = f"{counts[row, column]:,}"
            axes.text(column, row, text, ha="center", va="center", color=colour, size="small")
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
        title = f"{self.metric.title.capitalize()} {model.scores.mean():.1%}"
        axes.set(xlabel="predicted", ylabel="true", title=title)
        return cast("reporting.Figure", axes.figure)


class StreamClassification(Classification):
    """Gives the class of the example that has just ended, in a stream that is never reset.

    It never pools over time, since a maximum or a mean would never forget. In training its model
    answers at every step, and the targets are shares of the classes.
    """

    label_smoothing = 0.02  # More would crowd the scores among which a threshold must choose.

    def options(self, reading: str) -> Options:
        """Sounds start with `augment` and `convolves` on. Few clips are always augmented."""
        unused = ("pools", "augment") if self.schema.has_few_clips else ("pools",)
        options = {name: x for name, x in super().options(reading).items() if name not in unused}
        return {name: x[::-1] for name, x in options.items()} if self.schema.front_end else options

    def defaults(self) -> dict[str, object]:
        return {"weight_decay": _STREAM_WEIGHT_DECAY}


class NextCharacter(Classification):
    around = "takes each character as its place among the classes"
    naive_name = "the characters' frequencies"
    label_smoothing = 0.0
    input_dtype = "int32"

    def step_width(self, architecture: Architecture) -> int:
        return len(self.schema.target.classes)  # As if a character were one-hot.

    def projection(self, architecture: Architecture) -> int:
        return architecture.projection or _EMBEDDING_WIDTH

    def reader(self, data: Dataset, architecture: Architecture) -> Layers:
        start = keras.initializers.RandomNormal(stddev=1.0)  # As large as standardised features.
        sizes = self.step_width(architecture), self.projection(architecture)
        return [keras.layers.Embedding(*sizes, embeddings_initializer=start)]

    def logged_score(self, y: Tensor, outputs: Tensor) -> Tensor:
        return self.entropy(y, outputs) / math.log(2)

    def continuation(
        self, answer: Answerer, prompt: str, length: int, temperature: float, seed: int
    ) -> str:
        """Return `length` more characters, each chosen from as many before it as training saw."""
        assert isinstance(self.schema.source, Text)
        steps, generator = self.schema.source.steps, np.random.default_rng(seed)
        ids = character_numbers(prompt[-steps:], self.schema).tolist()
        for _ in range(length):
            seen = ids[-steps:]
            # One shape means one trace, and what follows a step cannot change its output.
            padded = np.pad(np.int32(seen), (0, steps - len(seen)))
            chances = answer(padded[None])[0, len(seen) - 1, :-1]  # The last class is no character.
            if temperature:
                logits = np.log(chances.astype(np.float64) + 1e-300) / temperature
                ids.append(generator.choice(len(logits), p=scipy.special.softmax(logits)))
            else:
                ids.append(chances.argmax())
        return "".join(str(self.schema.target.classes[number]) for number in ids[-length:])

    def figure(self, model: Graded, baselines: Mapping[str, Graded]) -> "reporting.Figure":
        axes = reporting.new_axes()
        for name, graded in {"the model": model, **baselines}.items():
            axes.plot(np.arange(len(graded.by_target)) + 1, graded.by_target, label=name)
        return reporting.finished(axes, xlabel="characters seen", ylabel=self.metric.title)


def _one_hot(y: Tensor, outputs: Tensor) -> Tensor:
    classes = outputs.shape[-1]
    if len(y.shape) == len(outputs.shape) and y.shape[-1] == classes:  # They are shares already.
        return y
    # Keras may have given `y` a last axis.
    return ops.one_hot(ops.reshape(ops.cast(y, "int32"), ops.shape(outputs)[:-1]), classes)
