"""The original, and how close another model comes to it on held-out examples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.compression.examples import Examples
from keras_ttrnn.compression.running import TINY, Output, Runner, as_rows


@dataclass(frozen=True)
class Agreement:
    """How close the outputs are to the original's, on examples that were not trained on.

    Attributes:
        error: The norm of the difference over that of the original, for the worst output.
        same_class: How often both give the same class, if the first output is probabilities.
        loss: What distillation lowers.
    """

    examples: int
    error: float
    same_class: float | None
    loss: float


class Teacher:
    """The original.

    Args:
        layers: Those whose outputs a student is to learn too.
    """

    def __init__(self, model: Any, examples: Examples, layers: Sequence[Any] = ()) -> None:
        self.examples, self.layers = examples, layers
        self.runner = Runner(model, examples, layers)
        self._expected = self._held_out(self.runner)
        if not self._expected or not all(np.isfinite(rows).all() for rows in self._expected):
            raise ValueError("The model's outputs on `data` must be finite floats.")
        self.outputs = list(map(Output.of, self._expected))

    def agreement(self, student: Runner) -> Agreement:
        pairs = list(zip(self._held_out(student), self._expected, strict=True))
        errors = [np.linalg.norm(a - b) / max(float(np.linalg.norm(b)), TINY) for a, b in pairs]
        same = float(np.mean(pairs[0][0].argmax(1) == pairs[0][1].argmax(1)))
        loss = sum(kind.loss(*pair) for kind, pair in zip(self.outputs, pairs, strict=True))
        same_class = same if self.outputs[0].temperature else None
        return Agreement(self.examples.held_count, float(np.max(errors)), same_class, float(loss))

    def _held_out(self, runner: Runner) -> list[Any]:
        """Return each output for all the held-out examples, as `(rows, width)`."""
        shapes = [x.shape for x in runner.run.get_concrete_function().structured_outputs[0]]

        def rows(batch: Any, count: int) -> Iterator[Any]:
            for values, shape in zip(runner.run(*batch)[0], shapes, strict=True):
                real = values[:count] if values.shape[:1] == [len(batch[0])] else values
                yield as_rows(real if shape[-1:] != [None] else real[..., None]).numpy()

        outputs = (rows(batch, count) for batch, _, count in self.examples.held_out())
        return [np.concatenate(parts) for parts in zip(*outputs, strict=True)]
