"""Measure what an error in each kernel would cost the model's outputs, on the user's data.

A random direction among the outputs is taken back to each kernel, as a gradient G. The means of
`G @ G.T` and `G.T @ G` are the curvatures of its rows and of its columns: their Kronecker
product is close to the loss's (as in Gupta, Koren and Singer's Shampoo). The first is the
covariance of the kernel's inputs, each weighed by how much it matters. The second says which
outputs are read.
Only gradients are needed, so it works wherever the layer lies.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from keras_ttrnn import progress
from keras_ttrnn.compression.candidates import CandidateLayer
from keras_ttrnn.compression.teacher import TeacherModel
from keras_ttrnn.layers.backend.compat import Tensor, watchable
from keras_ttrnn.layers.engine.native.on_tensorflow import local_function
from keras_ttrnn.maths.tt.decomposition import Array, Weighted
from keras_ttrnn.models import twins

PROBES = 48

_MAX_FULL_SIZE = 4096  # Of a larger curvature, only the diagonal is kept.
_DAMPING = 1e-3


def measure(teacher: TeacherModel, candidates: Sequence[CandidateLayer]) -> list[Array]:
    """Return each kernel's curvature of rows, the bias being the last, and then that of columns."""
    variables = [list(map(watchable, twins.own_weights(each.layer))) for each in candidates]
    generator = tf.random.Generator.from_seed(0)

    def probe(*batch: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(variables)
            outputs = zip(teacher.outputs, teacher.runner(*batch)[0], strict=True)
            values = [kind.coordinates(output) for kind, output in outputs]
            total = sum(tf.reduce_sum(x * tf.sign(generator.normal(tf.shape(x)))) for x in values)
        gradients = tape.gradient(total, variables, unconnected_gradients="zero")
        return list(tf.nest.map_structure(tf.convert_to_tensor, gradients))

    traced = local_function(probe, teacher.examples.signature)
    layers = [[_CurvatureSums(each.is_table) for _ in each.kernels] for each in candidates]
    with progress.bar("measuring", PROBES) as bar:
        for step in range(PROBES):
            teacher.runner.prepare(step)
            for sums, found in zip(layers, traced(*teacher.examples.batch(step)), strict=True):
                matrices = [np.float32(each).reshape(-1, each.shape[-1]) for each in found]
                bias = matrices[-1] if matrices[len(sums) :] else 0 * matrices[0][:1]
                for each, kernel, row in zip(sums, matrices, bias[[0, -1]], strict=False):
                    each.add(kernel, row)
            bar.advance()
    totals = [total for sums in layers for each in sums for total in (each.rows, each.columns)]
    return [total / PROBES for total in totals]


def weigh(
    candidates: Sequence[CandidateLayer], curvatures: Sequence[Array] | None
) -> list[list[Weighted]]:
    """Return each layer's kernels with what `measure` found, or without it."""
    if curvatures is None:
        return [list(map(Weighted.evenly, each.kernels)) for each in candidates]
    found = iter(curvatures)
    return [
        [_weighted(x, each.taps, next(found), next(found)) for x in each.kernels]
        for each in candidates
    ]


class _CurvatureSums:
    def __init__(self, is_table: bool) -> None:
        self._is_table = is_table
        self.rows: Array = np.zeros(1)
        self.columns: Array = np.zeros(1)

    def add(self, kernel: Array, bias: Array) -> None:
        self.rows = self.rows + _gram(np.vstack([kernel, bias]), self._is_table)
        # The bias takes up what the mean input would, and so that part must not count.
        self.columns = self.columns + _gram((kernel - np.outer(_mean(self.rows), bias)).T)


def _gram(rows: Array, is_diagonal: bool = False) -> Array:
    return np.sum(rows**2, 1) if is_diagonal or len(rows) > _MAX_FULL_SIZE else rows @ rows.T


def _mean(rows: Array) -> Array:
    return rows[-1, :-1] / (rows[-1, -1] or 1) if rows.ndim == 2 else np.zeros(len(rows) - 1)


def _weighted(matrix: Array, taps: int, rows: Array, columns: Array) -> Weighted:
    mean = _mean(rows)
    is_read = (rows if rows.ndim == 1 else rows.diagonal())[:-1].reshape(taps, -1).any(1)
    if is_read.any():  # The other taps only ever meet zero padding.
        matrix = matrix * np.repeat(is_read, len(matrix) // taps)[:, None]
    if rows.ndim == 2:
        rows = rows[:, :-1] - np.outer(rows[:, -1], mean)
    total = _trace(rows[:-1])
    if not (np.isfinite(total) and min(total, _trace(columns)) > 0):  # No output depends on it.
        even = Weighted.evenly(matrix)
        return Weighted(matrix, 1e-9 * even.rows, even.columns, even.mean)
    return Weighted(matrix, _damped(rows[:-1]), _damped(columns) / _trace(columns), mean)


def _trace(curvature: Array) -> float:
    return float(np.sum(curvature if curvature.ndim == 1 else curvature.diagonal()))


def _damped(curvature: Array) -> Array:
    """Give some weight to what the sample did not show."""
    floor = _DAMPING * _trace(curvature) / len(curvature)
    if curvature.ndim == 1:
        return curvature + floor
    values, vectors = np.linalg.eigh(curvature)  # Rounding may have left some below zero.
    return np.asarray((vectors * (values.clip(0) + floor)) @ vectors.T)
