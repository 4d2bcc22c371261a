"""Run the original, and say how close another model comes to it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import KERAS_VERSION, Tensor, all_layers, keras
from keras_ttrnn.compression.preparing.examples import Examples
from keras_ttrnn.engine.native.on_tensorflow import local_function
from keras_ttrnn.models.overriding import overridden
from keras_ttrnn.models.rebuilding import is_subclassed

TINY = 1e-12

_TEMPERATURES = (1.0, 1.5, 2.0, 3.0, 4.0)
_MOST_CERTAIN = 0.7


class Runner:
    """Runs a model from zero states, and returns its outputs and those of some layers inside."""

    def __init__(
        self, model: keras.Model, examples: Examples, layers: Sequence[keras.layers.Layer] = ()
    ) -> None:
        self.model, self._examples, self._layers = model, examples, layers
        self._states = [
            state
            for layer in all_layers(model)
            if isinstance(layer, keras.layers.RNN) and layer.stateful
            for state in tf.nest.flatten(layer.states)
        ]
        self.run = self.traced(self)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *batch: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        seen: list[Any] = []
        before = [tf.identity(state) for state in self._states]
        for state in self._states:
            state.assign(tf.zeros_like(state))
        with contextlib.ExitStack() as changes:
            for layer in self._layers:
                changes.enter_context(overridden(layer, call=_recording(layer.call, seen)))
            outputs = _floats(_call(self.model, self._examples.nested(batch)))
        for state, value in zip(self._states, before, strict=True):
            state.assign(value)
        graph = tf.compat.v1.get_default_graph()  # What a loop's body yields cannot leave it.
        inner = [x for x in _floats(seen) if x.graph is graph and all(x is not y for y in outputs)]
        return [tf.cast(x, tf.float32) for x in outputs], [tf.cast(x, tf.float32) for x in inner]

    def traced(self, function: Callable[..., Any]) -> Any:
        signature = tf.nest.flatten(self._examples.inputs)
        return local_function(function, signature)


@dataclass(frozen=True)
class OutputLoss:
    """One output of the original, and the loss that draws another model's to it.

    Attributes:
        temperature: For probabilities, which are matched by their KL divergence at it. It is the
            lowest at which the original is unsure enough to show which classes are alike.
        scale: For other outputs, the mean squared norm of a row. Errors count against it.
    """

    temperature: float | None
    scale: float

    @classmethod
    def of(cls, rows: Any) -> "OutputLoss":
        scale = float(np.mean(np.sum(rows**2, 1))) + TINY
        if rows.shape[1] == 1 or rows.min() < 0 or not np.allclose(rows.sum(1), 1, atol=0.02):
            return cls(None, scale)
        unsure = (
            each
            for each in _TEMPERATURES
            if np.exp(_softened(rows, each)).max(1).mean() <= _MOST_CERTAIN
        )
        return cls(next(unsure, _TEMPERATURES[-1]), scale)

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        if self.temperature is None:
            return tf.reduce_mean(tf.reduce_sum(as_rows(output - target) ** 2, -1)) / self.scale
        ours, theirs = _softened(output, self.temperature), _softened(target, self.temperature)
        divergence = tf.reduce_mean(tf.reduce_sum(tf.exp(theirs) * (theirs - ours), -1))
        return divergence * self.temperature**2  # Which keeps its scale at any temperature.

    def coordinates(self, output: Tensor) -> Tensor:
        """Return values whose squared distance, for a small change, is the loss."""
        if self.temperature is None:
            values = as_rows(output) / self.scale**0.5
        else:
            roots = tf.exp(_softened(as_rows(output), self.temperature) / 2)
            values = 2**0.5 * self.temperature * roots
        return values * tf.math.rsqrt(tf.cast(tf.shape(values)[0], tf.float32))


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

    def __init__(
        self, model: keras.Model, examples: Examples, layers: Sequence[keras.layers.Layer] = ()
    ) -> None:
        self.examples, self.layers = examples, layers
        self.runner = Runner(model, examples, layers)
        self._expected = self._held_out(self.runner)
        if not self._expected or not all(np.isfinite(rows).all() for rows in self._expected):
            raise ValueError("The model's outputs on `data` must be finite floats.")
        self.outputs = list(map(OutputLoss.of, self._expected))

    def targets(self, *batch: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return the outputs and the inner states that a student is to learn from a batch."""
        outputs, states = self.runner(*batch)
        return outputs, states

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


def as_rows(values: Tensor) -> Tensor:
    """Return `(rows, width)`. An output whose last axis is time has no one width."""
    return tf.reshape(values, (-1, (len(values.shape) > 1 and values.shape[-1]) or 1))


def _softened(probabilities: Tensor, temperature: float) -> Tensor:
    return tf.nn.log_softmax(tf.math.log(probabilities + TINY) / temperature)


def _call(model: keras.Model, inputs: Any) -> Any:
    """Call it as `fit` would. In Keras 2, a subclass's own code may branch on tensors."""
    call = functools.partial(model, training=False)
    if KERAS_VERSION == 2 and any(map(is_subclassed, all_layers(model))):
        return tf.function(lambda inputs: call(inputs))(inputs)
    return call(inputs)


def _recording(call: Callable[..., Any], seen: list[Any]) -> Any:
    @tf.autograph.experimental.do_not_convert
    def record(*args: Any, **kwargs: Any) -> Any:
        seen.append(call(*args, **kwargs))
        return seen[-1]

    return record


def _floats(values: Any) -> list[Tensor]:
    return [
        each for each in tf.nest.flatten(values) if tf.is_tensor(each) and each.dtype.is_floating
    ]
