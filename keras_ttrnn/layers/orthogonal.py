"""A tensor train that is an orthogonal matrix, whatever values its variables take.

A core holds one orthogonal matrix for each index of its left bond. Each is a product of plane
rotations, whose angles are the variables. The core's rows are dealt out among the indices of its
right bond, so the row that a digit picks also picks the next core's matrix. At rank 1 this is a
Kronecker product. At any rank, two different rows of the train first differ at a core where they
are different rows of one orthogonal matrix, which makes them orthogonal.
"""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.layers.initializers import generator_for
from keras_ttrnn.tt.decomposition import Array
from keras_ttrnn.tt.shape import CoreShape, TTShape

MAX_FACTOR = 128  # Building a core takes memory in proportion to the cube of its factor.

# An angle acts at every step, so it needs far smaller updates than the other weights. Holding it in
# small units gives it those under any optimizer. Saved models depend on this number.
_RADIANS_PER_UNIT = 1 / 64


def add_angles(layer: Any, shape: TTShape) -> list[Any]:
    """Add a variable to `layer` for each core that can rotate: (left bond, rounds, pairs)."""
    generator, variables = generator_for(layer.recurrent_initializer), []
    for index, (bond, size, _, _) in enumerate(shape.core_shapes):
        if size == 1:
            continue
        angles = np.zeros((bond, len(_rounds(size)), size // 2))
        # Eigenvalues spread around the unit circle keep the inputs of different steps apart.
        angles[:, 0] = generator.uniform(-math.pi, math.pi, (bond, size // 2)) / _RADIANS_PER_UNIT
        variables.append(
            layer.add_weight(
                name=f"recurrent_angles_{index}",
                shape=angles.shape,
                initializer=lambda shape, dtype, value=angles: tf.cast(value, dtype),
            )
        )
    return variables


def read_train(shape: TTShape, variables: list[Any], dtype: str) -> list[Tensor]:
    """Return the cores that the angles stand for, with their four axes."""
    precise = "float64" if dtype == "float64" else "float32"
    angles = (tf.cast(tf.convert_to_tensor(variable), precise) for variable in variables)
    cores = []
    for core in shape.core_shapes:
        bond, size, _, _ = core
        matrices = _rotated(next(angles), size) if size > 1 else tf.ones((bond, 1, 1), precise)
        cores.append(tf.cast(matrices[..., None] * _deal(core), dtype))
    return cores


def _rotated(angles: Tensor, size: int) -> Tensor:
    """(bond, rounds, pairs) -> (bond, size, size)"""
    # For each round and axis: the angle of its pair, which is zero if the axis sits the round out.
    pairs, turns = _tables(size)
    radians = tf.reduce_sum(angles[:, :, None] * (_RADIANS_PER_UNIT * pairs), -1, keepdims=True)
    matrices = tf.cos(radians) * np.eye(size) + tf.sin(radians) * turns
    while matrices.shape[1] > 1:
        half, odd = divmod(matrices.shape[1], 2)
        left, right, rest = tf.split(matrices, (half, half, odd), axis=1)
        matrices = tf.concat([left @ right, rest], 1) if odd else left @ right
    return matrices[:, 0]


@functools.cache
def _tables(size: int) -> tuple[Array, Array]:
    """Return which pair each axis is in, and the quarter turn of all pairs, for each round."""
    rounds = _rounds(size)
    pairs, turns = np.zeros((len(rounds), size, size // 2)), np.zeros((len(rounds), size, size))
    for number, axes in enumerate(rounds):
        for pair, (a, b) in enumerate(axes):
            pairs[number, (a, b), pair] = 1
            turns[number, a, b], turns[number, b, a] = 1, -1
    return pairs, turns


def _rounds(size: int) -> list[list[tuple[int, int]]]:
    """Pair every two axes once, and no axis twice in a round, as a tournament does."""
    circle = size - 1 + size % 2
    return [
        [((n + k) % circle, (n - k) % circle) for k in range(1, circle // 2 + 1)]
        + ([(n, circle)] if circle < size else [])
        for n in range(circle)
    ]


def _deal(core: CoreShape) -> NDArray[np.float64]:
    """Return (size, 1, right bond): 1 at the one index of the bond that each row leads to."""
    _, size, _, bond = core
    return np.eye(bond)[np.arange(size) % bond, None]
