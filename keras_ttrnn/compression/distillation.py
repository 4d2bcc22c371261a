"""Teach a model the states and outputs of another."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor, all_layers, input_structure, keras, watchable
from keras_ttrnn.compression.examples import Batch, Examples
from keras_ttrnn.models.overriding import overridden
from keras_ttrnn.output import progress

LEARNING_RATE = 0.02

_STATE_WEIGHT = 4.0  # At the start. It falls to zero, because only the outputs matter in the end.
_TEMPERATURE = 4.0
_TINY = 1e-12


@dataclass(frozen=True)
class Agreement:
    """How close the outputs are to the original's, on examples that were not trained on.

    Attributes:
        error: The norm of the difference over that of the original, for the worst output.
        same_class: How often both give the same class, if the first output is probabilities.
    """

    examples: int
    error: float
    same_class: float | None


class Lesson:
    """A teacher, a student with the same inputs and outputs, and examples.

    Args:
        taps: A layer of the teacher and one of the student, for each state to be matched. Their
            widths may differ; a linear map between them is then learned too.
    """

    def __init__(
        self, teacher: Any, student: Any, taps: Sequence[tuple[Any, Any]], examples: Examples
    ) -> None:
        self._examples = examples
        self._signature = [
            _spec(tensor, examples) for tensor in tf.nest.flatten(input_structure(teacher))
        ]
        self._teach = self._traced(_Reader(teacher, [tap[0] for tap in taps]))
        self._answer = _Reader(student, [tap[1] for tap in taps])
        self._predict = self._traced(self._answer)
        self._expected = self._held_out(self._teach)
        self._is_distribution = [_is_distribution(rows) for rows in self._expected]

    def agreement(self) -> Agreement:
        pairs = list(zip(self._held_out(self._predict), self._expected, strict=True))
        errors = [np.linalg.norm(a - b) / max(float(np.linalg.norm(b)), _TINY) for a, b in pairs]
        same = np.mean(pairs[0][0].argmax(1) == pairs[0][1].argmax(1))
        count = sum(len(batch[0]) for batch in self._examples.held_out)
        return Agreement(
            count, float(np.max(errors)), float(same) if self._is_distribution[0] else None
        )

    def distil(self, weights: Sequence[Any], steps: int, rate: float = LEARNING_RATE) -> None:
        """Train these weights of the student with Adam, at a rate that falls along a cosine."""
        maps = self._maps()
        weights = [*weights, *(w for each in maps if each is not None for w in each.weights)]
        schedule = keras.optimizers.schedules.CosineDecay(
            0.0, steps, warmup_target=rate, warmup_steps=steps // 20
        )
        optimizer = keras.optimizers.Adam(schedule, global_clipnorm=1.0)
        optimizer.build(weights)
        variables = list(map(watchable, weights))

        def step(*batch: Tensor) -> None:
            targets, target_states = self._teach(*batch)
            with tf.GradientTape() as tape:
                tape.watch(variables)  # Frozen layers were cut too, and must recover.
                outputs, states = self._answer(*batch)
                states = [s if m is None else m(s) for s, m in zip(states, maps, strict=True)]
                left = 1 - tf.cast(optimizer.iterations, tf.float32) / steps
                loss = sum(map(_output_loss, outputs, targets, self._is_distribution))
                loss += (
                    _STATE_WEIGHT
                    * left
                    * sum(map(_distance, states, target_states))
                    / max(1, len(states))
                )
            gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
            optimizer.apply_gradients(
                zip(map(tf.convert_to_tensor, gradients), weights, strict=True)
            )

        traced = self._traced(step)
        with progress.bar("distilling", steps) as bar:
            for batch in itertools.islice(self._examples.batches(), steps):
                traced(*batch)
                bar.advance()

    def _traced(self, function: Callable[..., Any]) -> Any:
        return tf.function(lambda *batch: function(*batch), self._signature, autograph=False)

    def _maps(self) -> list[Any]:
        batch = next(self._examples.batches())
        maps = []
        for state, target in zip(self._predict(*batch)[1], self._teach(*batch)[1], strict=True):
            maps.append(
                None if state.shape == target.shape else keras.layers.Dense(target.shape[-1])
            )
            if maps[-1] is not None:
                maps[-1].build(state.shape)
        return maps

    def _held_out(self, run: Callable[..., Any]) -> list[Any]:
        """Return each output for all the held-out examples, as `(rows, width)`."""

        def rows(batch: Batch) -> Iterator[Any]:
            for parts in zip(
                *(run(*full)[0] for full in self._examples.filled(batch)), strict=True
            ):
                values = np.concatenate(parts)[: len(batch[0])]
                yield values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)

        outputs = zip(*map(rows, self._examples.held_out), strict=True)
        return [_stacked(parts) for parts in outputs]


class _Reader:
    """Runs a model from zero states, and returns its outputs and those of some layers inside."""

    def __init__(self, model: Any, layers: Sequence[Any]) -> None:
        self._model, self._layers = model, layers
        self._states = [
            state
            for layer in all_layers(model)
            if isinstance(layer, keras.layers.RNN) and layer.stateful
            for state in tf.nest.flatten(layer.states)
        ]

    def __call__(self, *batch: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        seen: list[Any] = []
        before = [tf.identity(state) for state in self._states]
        for state in self._states:
            state.assign(tf.zeros_like(state))
        with contextlib.ExitStack() as changes:
            for layer in self._layers:
                changes.enter_context(overridden(layer, call=_recording(layer.call, seen)))
            inputs = tf.nest.pack_sequence_as(input_structure(self._model), batch)
            outputs = self._model(inputs, training=False)
        for state, value in zip(self._states, before, strict=True):
            state.assign(value)
        inner = [
            tensor for tensor in _floats(seen) if not any(tensor is o for o in _floats(outputs))
        ]
        return _single(_floats(outputs)), _single(inner)


def _recording(call: Callable[..., Any], seen: list[Any]) -> Callable[..., Any]:
    def record(*args: Any, **kwargs: Any) -> Any:
        seen.append(call(*args, **kwargs))
        return seen[-1]

    return record


def _floats(values: Any) -> list[Tensor]:
    return [tensor for tensor in tf.nest.flatten(values) if tensor.dtype.is_floating]


def _single(tensors: list[Tensor]) -> list[Tensor]:
    return [tf.cast(tensor, tf.float32) for tensor in tensors]


def _spec(tensor: Any, examples: Examples) -> Any:
    return tf.TensorSpec((examples.batch_size, *tensor.shape[1:]), tensor.dtype)


def _stacked(parts: Sequence[Any]) -> Any:
    """Join `(rows, width)` arrays. An output whose last axis is time has no one width."""
    is_even = len({part.shape[1] for part in parts}) == 1
    return np.concatenate([part if is_even else part.reshape(-1, 1) for part in parts])


def _is_distribution(rows: Any) -> bool:
    return bool(rows.shape[1] > 1 and rows.min() >= 0 and np.allclose(rows.sum(1), 1, atol=0.02))


def _output_loss(output: Tensor, target: Tensor, is_distribution: bool) -> Tensor:
    if not is_distribution:
        return _distance(output, target)
    ours, theirs = (
        tf.nn.log_softmax(tf.math.log(p + _TINY) / _TEMPERATURE) for p in (output, target)
    )
    return tf.reduce_mean(tf.reduce_sum(tf.exp(theirs) * (theirs - ours), -1)) * _TEMPERATURE


def _distance(values: Tensor, target: Tensor) -> Tensor:
    return tf.reduce_mean((values - target) ** 2) / (tf.reduce_mean(target**2) + _TINY)
