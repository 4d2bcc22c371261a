"""Teach a model the states and outputs of another."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor, watchable
from keras_ttrnn.compression.optimizer import Soap
from keras_ttrnn.compression.running import TINY, Runner
from keras_ttrnn.compression.teacher import Teacher
from keras_ttrnn.models.checkpoint import Checkpoint
from keras_ttrnn.output import progress

RATE = 0.02

_STATE_WEIGHT = 5.0  # At the start. It falls to zero, because only the outputs matter in the end.
_SECONDS_BETWEEN_CHECKPOINTS = 15


def distil(
    teacher: Teacher,
    student: Runner,
    weights: Sequence[Any],
    steps: int,
    rate: float = RATE,
    path: Path | None = None,
) -> None:
    """Train these weights of the student. With a `path`, go on from the checkpoint there.

    Where a layer of the student is narrower than the teacher's, a map between them is learned too.
    """
    maps = _maps(teacher, student)
    variables = [*map(watchable, weights), *(each for each in maps if each is not None)]
    optimizer = Soap(variables)

    def step(*batch: Tensor) -> None:
        targets, target_states = teacher.runner(*batch)
        left = 1 - optimizer.steps / steps
        with tf.GradientTape() as tape:
            tape.watch(variables)  # Frozen layers were cut too, and must recover.
            outputs, states = student(*batch)
            losses = zip(teacher.outputs, outputs, targets, strict=True)
            loss = sum(kind.loss(output, target) for kind, output, target in losses)
            distances = list(map(_distance, states, target_states, maps))
            loss += _STATE_WEIGHT * left * sum(distances) / max(1, len(distances))
        warmth = tf.minimum(1.0, (optimizer.steps + 1) / min(50, 1 + steps / 10))
        gradients = tape.gradient(loss, variables, unconnected_gradients="zero")
        optimizer.apply(gradients, rate * warmth * left)
        for weight in weights:
            if weight.constraint is not None:
                weight.assign(weight.constraint(weight))

    state = [*variables, *optimizer.variables]
    if path is not None and path.exists():
        for variable, value in zip(state, Checkpoint.load(path).weights, strict=True):
            variable.assign(value)
    traced, start, saved = student.traced(step), int(optimizer.steps), time.monotonic()
    with progress.bar("distilling", steps, start) as bar:
        for done in range(start + 1, steps + 1):
            traced(*teacher.examples.batch(done - 1))
            if math.isqrt(done) ** 2 == done:  # Ever more seldom.
                optimizer.turn()
            if path and (done == steps or time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS):
                Checkpoint({}, [], [each.numpy() for each in state], [], []).save(path)
                saved = time.monotonic()
            bar.advance()


def _maps(teacher: Teacher, student: Runner) -> list[Any]:
    """Start each from least squares on one batch."""
    batch, maps = teacher.examples.batch(0), []
    for pair in zip(student.run(*batch)[1], teacher.runner.run(*batch)[1], strict=True):
        ours, theirs = (np.reshape(each, (-1, each.shape[-1])) for each in pair)
        is_same = ours.shape == theirs.shape
        maps.append(None if is_same else tf.Variable(np.linalg.lstsq(ours, theirs, 0.03)[0]))
    return maps


def _distance(values: Tensor, target: Tensor, widening: Tensor | None) -> Tensor:
    values = values if widening is None else tf.tensordot(values, widening, 1)
    return tf.reduce_mean((values - target) ** 2) / (tf.reduce_mean(target**2) + TINY)
