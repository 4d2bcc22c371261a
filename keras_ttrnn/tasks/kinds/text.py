"""Give each next character of a text."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Dataset, Examples, Values
from keras_ttrnn.data.schema import Text
from keras_ttrnn.data.text import character_numbers
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds.classes import Classification
from keras_ttrnn.tasks.kinds.task import Answerer, Graded, Layers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EMBEDDING_WIDTH = 16


class NextCharacter(Classification):
    around = "takes each character as its place among the classes"
    naive_name = "the characters' frequencies"
    label_smoothing = 0.0

    @property
    def is_series(self) -> bool:
        return True

    def input(self) -> Any:
        return keras.Input(self.schema.shape, dtype="int32")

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

    def figure(
        self, examples: Examples, model: Graded, baselines: Mapping[str, Values]
    ) -> "Figure":
        figure = reporting.figure()
        axes = figure.subplots()
        for name, scores in {"the model": model.by_target, **baselines}.items():
            axes.plot(np.arange(len(scores)) + 1, scores, label=name)
        axes.set(xlabel="characters seen", ylabel=self.metric.title)
        axes.grid(alpha=0.3)
        axes.legend()
        return figure
