"""Train a small model to give the outputs and inner states of the original."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_ttrnn import progress
from keras_ttrnn.compression.planner import Plan, describe
from keras_ttrnn.compression.runner import ModelRunner, Rows
from keras_ttrnn.compression.teacher import TINY, TeacherModel
from keras_ttrnn.layers.backend.compat import Tensor, watchable
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.layers.engine.native.on_tensorflow import local_function
from keras_ttrnn.models.carrying import Batch
from keras_ttrnn.models.training import load_arrays, save_arrays
from keras_ttrnn.models.twins import own_weights

_RATE = 0.02
_EXACT = 1e-4  # A model with a smaller error is not trained.
_STATE_WEIGHT = 2.0  # At the start. It falls to zero, because only the outputs matter in the end.
_SECONDS_BETWEEN_CHECKPOINTS = 15
_MOMENTUM = 0.9
_DECAY = 0.99
_MAX_ROTATED = 256  # Rotating a longer axis costs more time than it saves.
_LEAST_SCALE = 0.05  # So that a bias that starts at zero can move.
_MOST_BIAS_SCALE = 1.0  # A bias that holds an output's offset has no further to go than another.


class Student:
    """The model that a plan gives.

    Args:
        copy: Returns the new model, or any layer of it, for the original's.

    Attributes:
        start, agreement: How close it was after the fit, and how close it is now.
    """

    def __init__(self, teacher: TeacherModel, plan: Plan, copy: Copy) -> None:
        self._teacher, self.model = teacher, copy(teacher.runner.model)
        self._runner = ModelRunner(self.model, teacher.examples, list(map(copy, teacher.layers)))
        cut = (copy(layer.candidate.layer) for layer, option in plan if option.design)
        weights = [*(x for layer in cut for x in own_weights(layer)), *self.model.trainable_weights]
        self._weights = list({id(weight): weight for weight in weights}.values())
        self._history = describe(plan)
        self.start = self.agreement = teacher.agreement(self._runner)

    @property
    def is_exact(self) -> bool:
        return self.start.error < _EXACT

    def learn(self, steps: int, checkpoint_path: Callable[[str], Path | None]) -> None:
        """Distil for so many more steps. Keep the result only if it is closer."""
        if self.is_exact:
            return
        before = self.model.get_weights()
        rate = _RATE * min(1, 4 * self.start.error)  # A near copy needs only a nudge.
        for attempt in (1, 10):  # Too high a rate can make a recurrent layer chaotic.
            self._history += f" {steps}"
            path = checkpoint_path(self._history)
            distil(self._teacher, self._runner, self._weights, steps, rate / attempt, path)
            if (agreement := self._teacher.agreement(self._runner)).error < self.agreement.error:
                self.agreement = agreement
                return
            self.model.set_weights(before)


def distil(
    teacher: TeacherModel,
    student: ModelRunner,
    weights: Sequence[Tensor],
    steps: int,
    rate: float = _RATE,
    path: Path | None = None,
) -> None:
    """Train these weights of the student. With a `path`, go on from the checkpoint there.

    Where a layer of the student is narrower than the teacher's, a map between them is learned too.
    """
    maps = _maps(teacher, student)
    variables = [*map(watchable, weights), *(each for each in maps if each is not None)]
    optimizers, count = list(map(Soap, variables)), tf.Variable(0.0)

    def step(batch: Batch, targets: list[Rows], target_states: list[Rows]) -> None:
        share_left = 1 - count / steps
        with tf.GradientTape() as tape:
            tape.watch(variables)  # Frozen layers were cut too, and must recover.
            outputs, states = student(*batch)
            losses = zip(teacher.outputs, outputs, targets, strict=True)
            loss = sum(kind.loss(output.values, target) for kind, output, target in losses)
            distances = list(map(_distance, states, target_states, maps))
            loss += _STATE_WEIGHT * share_left * sum(distances) / max(1, len(distances))
        gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
        gradients = [tf.cast(tf.convert_to_tensor(each), tf.float32) for each in gradients]
        done = count.assign_add(1)
        warm_up = tf.minimum(1.0, done / min(50, 1 + steps / 10))
        for each, gradient in zip(optimizers, tf.clip_by_global_norm(gradients, 1)[0], strict=True):
            each.apply(gradient, rate * warm_up * share_left, done)
        for weight in weights:
            if weight.constraint is not None:
                weight.assign(weight.constraint(weight))

    state = [*variables, count, *(x for each in optimizers for x in each.variables)]
    if path is not None and path.exists():
        for variable, value in zip(state, load_arrays(path), strict=True):
            variable.assign(value)
    traced = local_function(step, teacher.lessons.signature)
    student.prepare(0)
    start, saved = int(count), time.monotonic()
    with progress.bar("distilling", steps, start) as bar:
        for done in range(start + 1, steps + 1):
            student.prepare(done - 1)
            traced(*teacher.lessons.at(done - 1))
            if math.isqrt(done) ** 2 == done:  # At steps 1, 4, 9 and so on.
                for optimizer in optimizers:
                    optimizer.update_axes()
            if path and (done == steps or time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS):
                save_arrays(path, [each.numpy() for each in state])
                saved = time.monotonic()
            bar.advance()


def _maps(teacher: TeacherModel, student: ModelRunner) -> list[Tensor]:
    """Return a least-squares map from each narrower state to the teacher's."""
    batch, _, states = teacher.lessons.at(0)
    maps: list[Tensor] = []
    student.prepare(0)
    for ours, theirs in zip(student.run(*batch)[1], states, strict=True):
        if ours.values.shape == theirs.values.shape:
            maps.append(None)
        else:
            narrow, wide = (_centred(x.values, theirs) * theirs.is_real for x in (ours, theirs))
            maps.append(tf.Variable(np.linalg.lstsq(narrow, wide, 0.03)[0]))
    return maps


def _distance(ours: Rows, target: Rows, widening: Tensor | None) -> Tensor:
    """Return the squared error over the target's variance."""
    varying = _centred(target.values, target)
    if widening is None:
        error = ours.values - target.values
    else:
        error = _centred(ours.values, target) @ widening - varying
    variance = tf.reduce_sum(target.mean(varying**2))
    return tf.reduce_sum(target.mean(error**2)) / (variance + TINY)


def _centred(values: Tensor, rows: Rows) -> Tensor:
    return values - rows.mean(values)


class Soap:
    """Adam for one weight, along the axes in which its gradients are uncorrelated.

    This is SOAP (Vyas and others, 2024). A rate is a share of the weight's own size at the start.
    """

    def __init__(self, weight: Tensor) -> None:
        self._weight, values = weight, np.float32(weight.numpy())
        self._shape = (-1, values.shape[-1] if values.ndim else 1)
        matrix = values.reshape(self._shape)
        least = _LEAST_SCALE if 1 in matrix.shape else 1e-6
        self._scale = max(float(np.sqrt(np.mean(matrix**2))), least)
        if values.ndim < 2:
            self._scale = min(self._scale, _MOST_BIAS_SCALE)
        self._mean, self._square = (tf.Variable(np.zeros_like(matrix)) for _ in range(2))
        # For rows and for columns: the mean Gram matrix of the gradients, and its eigenvectors.
        self._axes = {
            axis: (tf.Variable(tf.zeros((size, size))), tf.Variable(tf.eye(size)))
            for axis, size in enumerate(matrix.shape)
            if min(matrix.shape) > 1 and size <= _MAX_ROTATED
        }
        self.variables = [self._mean, self._square, *tf.nest.flatten(self._axes)]

    def apply(self, gradient: Tensor, rate: Tensor, count: Tensor) -> None:
        rate *= tf.sqrt(1 - _DECAY**count) / (1 - _MOMENTUM**count)
        gradient = tf.reshape(gradient, self._shape)
        for axis, (gram, _) in self._axes.items():
            gram.assign(_DECAY * gram + tf.matmul(gradient, gradient, axis == 1, axis == 0))
        mean = self._mean.assign(_MOMENTUM * self._mean + (1 - _MOMENTUM) * gradient)
        square = _DECAY * self._square + (1 - _DECAY) * self._rotated(gradient) ** 2
        step = self._rotated(mean) * tf.math.rsqrt(self._square.assign(square) + 1e-24)
        step = self._rotated(tf.clip_by_value(step, -10, 10), back=True) * (rate * self._scale)
        self._weight.assign_sub(tf.cast(tf.reshape(step, self._weight.shape), self._weight.dtype))

    def update_axes(self) -> None:
        """Recompute the eigenvectors. This is slow, and they soon stop changing much."""
        for gram, basis in self._axes.values():
            basis.assign(np.linalg.eigh(np.nan_to_num(gram.numpy()))[1])

    def _rotated(self, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, (_, basis) in self._axes.items():
            if axis == 0:
                matrix = tf.matmul(basis, matrix, transpose_a=not back)
            else:
                matrix = tf.matmul(matrix, basis, transpose_b=back)
        return matrix
