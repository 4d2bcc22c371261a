"""Draw cores whose full matrix has the spread that a Keras initializer would give it."""

import math
import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import eagerly, keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.maths.tt.decomposition import Array, balanced, root_mean_square, to_matrix, tt_svd
from keras_ttrnn.maths.tt.layouts import KernelShape
from keras_ttrnn.maths.tt.shape import TTShape

_MAX_DRAWN_SIZE = 2**26
_MAX_BUILT_SIZE = 2**22
_TRUNCATED_NORMAL_SPREAD = 0.8796256610342398  # Of a unit normal, cut at two deviations.


def initial_cores(initializer: Any, shape: KernelShape) -> list[list[Array]]:
    """Return the cores of each of the kernel's trains.

    Keras's zero-mean random initializers give Gaussian cores, for a matrix of any size. Any
    other initializer draws the matrix, and the cores approximate it.
    """
    generator = generator_for(initializer)
    rows, columns = shape.inputs, shape.gates * shape.units
    spread = _known_spread(initializer, rows, columns)
    if spread is not None:
        return [_gaussian_cores(shape, spread, generator) for _ in range(shape.trains)]
    if rows * columns > _MAX_DRAWN_SIZE:
        raise ValueError(
            f"This initializer has to draw the whole {rows:,} x {columns:,} matrix, over the limit "
            f"of {_MAX_DRAWN_SIZE:,} entries. Use one of Keras's zero-mean random initializers. "
            f"Received: {initializer!r}"
        )
    with eagerly():
        kernel = as_array(initializer((rows, columns), dtype="float32"))
    return [_fitted_cores(matrix, shape.train, generator) for matrix in shape.pad(kernel)]


def generator_for(initializer: Any) -> np.random.Generator:
    seed = getattr(initializer, "seed", None)
    # `keras.utils.set_random_seed` seeds Python's generator on both versions of Keras.
    return np.random.default_rng(abs(seed) if isinstance(seed, int) else random.getrandbits(32))


def _known_spread(initializer: Any, rows: int, columns: int) -> float | None:
    kinds = keras.initializers
    if not type(initializer).__module__.startswith(keras.__name__ + "."):
        return None  # A user's subclass may draw something else.
    if isinstance(initializer, kinds.VarianceScaling):
        fans = {"fan_in": rows, "fan_out": columns, "fan_avg": (rows + columns) / 2}
        return math.sqrt(initializer.scale / fans[initializer.mode])
    if isinstance(initializer, kinds.Orthogonal):
        return float(abs(initializer.gain) / math.sqrt(max(rows, columns)))
    if isinstance(initializer, kinds.RandomUniform) and initializer.minval == -initializer.maxval:
        return float(initializer.maxval / math.sqrt(3))
    if isinstance(initializer, kinds.TruncatedNormal) and initializer.mean == 0:
        return float(initializer.stddev * _TRUNCATED_NORMAL_SPREAD)
    if isinstance(initializer, kinds.RandomNormal) and initializer.mean == 0:
        return float(initializer.stddev)
    return 0.0 if isinstance(initializer, kinds.Zeros) else None


def _gaussian_cores(
    shape: KernelShape, spread: float, generator: np.random.Generator
) -> list[Array]:
    cores = [generator.standard_normal(core) for core in shape.train.core_shapes]
    # A product of a few small cores strays far from its expected size, so measure it.
    drawn, size = root_mean_square(cores), shape.train.rows * shape.train.columns
    if shape.inputs * shape.units * shape.gates < size * shape.trains and size <= _MAX_BUILT_SIZE:
        drawn = math.sqrt(np.mean(shape.unpad([to_matrix(cores)]) ** 2))  # Without the padding.
    return _scaled(cores, spread / drawn)


def _fitted_cores(matrix: Array, shape: TTShape, generator: np.random.Generator) -> list[Array]:
    cores = tt_svd(matrix, shape)
    kept = root_mean_square(cores)
    if kept == 0:
        return _scaled([generator.standard_normal(core) for core in shape.core_shapes], 0.0)
    return _scaled(balanced(cores), float(np.sqrt(np.mean(matrix**2))) / kept)


def _scaled(cores: Sequence[Array], factor: float) -> list[Array]:
    """Multiply the matrix by `factor`, shared evenly between the cores."""
    if factor == 0:
        # If all the cores were zero, so would all their gradients be.
        *others, last = cores
        return [*(core / math.sqrt(core[..., 0].size) for core in others), np.zeros_like(last)]
    return [core * factor ** (1 / len(cores)) for core in cores]
