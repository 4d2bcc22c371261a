"""A tensor train that is an orthogonal matrix, whatever values its variables take.

A core holds one orthogonal matrix for each index of its left bond. Each is a product of plane
rotations, whose angles are the variables. The core's rows are dealt out among the indices of its
right bond, so the row that a digit picks also picks the next core's matrix. At rank 1 this is a
Kronecker product. At any rank, two different rows of the train first differ at a core where they
are different rows of one orthogonal matrix, which makes them orthogonal.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers import kernel
from keras_ttrnn.layers.backend.compat import UNROUNDED, Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.initializers import generator_for
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.maths.tt.shapes import CoreShape, TTShape

MAX_FACTOR = 128  # Building a core takes memory in proportion to the cube of its factor.

# An angle acts at every step, so it needs far smaller updates than the other weights. Holding it in
# small units gives it those under any optimizer. Saved models depend on this number.
_RADIANS_PER_UNIT = 1 / 64


def add_angles(layer: keras.layers.Layer, shape: TTShape) -> list[Tensor]:
    """Add a variable to `layer` for each core that can rotate: (left bond, rounds, pairs)."""
    generator, variables = generator_for(layer.recurrent_initializer), []
    for index, (bond, size, _, _) in enumerate(shape.core_shapes):
        if size == 1:
            continue
        angles = np.zeros((bond, len(_rounds(size)), size // 2))
        # Eigenvalues spread around the unit circle keep the inputs of different steps apart.
        angles[:, 0] = generator.uniform(-math.pi, math.pi, (bond, size // 2)) / _RADIANS_PER_UNIT
        name, dtype = f"recurrent_angles_{index}", _precise(layer.variable_dtype)
        variables.append(kernel.add_variable(layer, name, angles, dtype=dtype, **UNROUNDED))
    return variables


def read_train(shape: TTShape, variables: list[Tensor], dtype: str) -> list[Tensor]:
    """Return the cores that the angles stand for, with their four axes."""
    precise, cores = _precise(dtype), []
    angles = (kernel.read(variable, precise) for variable in variables)
    for core in shape.core_shapes:
        bond, size, _, _ = core
        deal = ops.convert_to_tensor(np.tile(_deal(core), (bond, 1, 1, 1)), precise)
        cores.append(_rotated(next(angles), size)[..., None] * deal if size > 1 else deal)
    return [ops.cast(core, dtype) for core in cores]


def _precise(dtype: str) -> str:
    """In half precision, a large angle would be off by more than a step of training moves it."""
    return "float64" if dtype == "float64" else "float32"


def _rotated(angles: Tensor, size: int) -> Tensor:
    """(bond, rounds, pairs) -> (bond, size, size)"""
    pairs, turns, identity = (
        ops.convert_to_tensor(table, ops.dtype(angles)) for table in (*_tables(size), np.eye(size))
    )
    # For each round and axis: the angle of its pair, which is zero if the axis sits the round out.
    radians = ops.sum(angles[:, :, None] * (_RADIANS_PER_UNIT * pairs), -1, keepdims=True)
    matrices = ops.cos(radians) * identity + ops.sin(radians) * turns
    while matrices.shape[1] > 1:
        half, odd = divmod(matrices.shape[1], 2)
        left, right, rest = ops.split(matrices, (half, 2 * half), axis=1)
        matrices = ops.concatenate([left @ right, rest], 1) if odd else left @ right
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
