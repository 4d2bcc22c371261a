"""Initial values: cores whose matrix has the spread of a Keras initializer, and chrono biases."""

import math
import random
from collections.abc import Sequence

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, eagerly, keras, register
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.maths.tt.decomposition import Array, balanced, root_mean_square, to_matrix, tt_svd
from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape

_MAX_DRAWN_SIZE = 2**26
_MAX_BUILT_SIZE = 2**22
_TRUNCATED_NORMAL_SPREAD = 0.8796256610342398  # Of a unit normal, cut at two deviations.


def initial_cores(
    initializer: keras.initializers.Initializer, shape: KernelShape
) -> list[list[Array]]:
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


def generator_for(initializer: keras.initializers.Initializer) -> np.random.Generator:
    seed = getattr(initializer, "seed", None)
    # `keras.utils.set_random_seed` seeds Python's generator on both versions of Keras.
    return np.random.default_rng(abs(seed) if isinstance(seed, int) else random.getrandbits(32))


def _known_spread(
    initializer: keras.initializers.Initializer, rows: int, columns: int
) -> float | None:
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


@register
class ChronoBias(keras.initializers.Initializer):
    """The chrono initializer of Tallec and Ollivier, for the bias of an LSTM or a GRU.

    Each unit starts with a memory of between 2 and `steps` steps, drawn uniformly. The gate that
    keeps the state (an LSTM's forget gate, a GRU's update gate) gets the bias log(memory - 1). An
    LSTM's input gate gets its negative, and all other biases are zero. This assumes the default
    `recurrent_activation`, a sigmoid.

    It works in `TTLSTM`, `TTGRU`, their cells and Keras's own. An LSTM needs
    `unit_forget_bias=False`, and raises an error when it is built without it.

    Examples:
        >>> from keras_ttrnn import TTGRU, TTLSTM
        >>> gru = TTGRU(64, bias_initializer=ChronoBias(64, steps=500))
        >>> lstm = TTLSTM(64, bias_initializer=ChronoBias(64, steps=500), unit_forget_bias=False)

    Args:
        units: The layer's `units`. Keras tells an initializer only the size of the bias, so this
            is how it finds the gates.
        steps: The longest memory, at least 2. Usually this is the length of the sequences.
        seed: An integer, for the same biases at every call.
    """

    def __init__(self, units: int, steps: int, seed: int | None = None) -> None:
        self.units = arguments.integer("units", units)
        self.steps = arguments.integer("steps", steps)
        if self.steps < 2:
            raise ValueError(f"`steps` must be at least 2. Received: steps={steps!r}")
        self.seed = None if seed is None else int(seed)

    def __call__(self, shape: Sequence[int], dtype: str | None = None) -> Tensor:
        shape, units = tuple(shape), self.units
        keep = np.log(generator_for(self).uniform(1, self.steps - 1, units))
        bias = np.zeros(shape)
        if shape == (4 * units,):  # An LSTM's gates: input, forget, candidate, output.
            bias[: 2 * units] = np.concatenate([-keep, keep])
        elif shape in ((3 * units,), (2, 3 * units)):  # A GRU's: update, reset, candidate.
            bias.flat[:units] = keep  # With `reset_after` there are two rows, which are added.
        else:
            raise ValueError(
                f"`ChronoBias(units={units})` is the `bias_initializer` of an LSTM or a GRU of "
                f"{units} units. An LSTM also needs `unit_forget_bias=False`, or it would set the "
                f"forget gate's bias to 1. Received: a request for the shape {shape}"
            )
        return ops.convert_to_tensor(bias, dtype or keras.backend.floatx())

    def get_config(self) -> dict[str, int | None]:
        return {"units": self.units, "steps": self.steps, "seed": self.seed}
