"""The variables of one TT kernel, and the base class of the layers that have only one."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.arguments import Config, Rank
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.initializers import initial_cores
from keras_ttrnn.maths.tt.decomposition import Array, balanced, to_matrix, tt_svd
from keras_ttrnn.maths.tt.shapes import KernelShape


class OneKernelLayer(keras.layers.Layer):
    """A subclass sets the class attributes, and its own `input_factors` and `unit_factors`."""

    twin: ClassVar[type]  # The Keras layer that it stands in for.
    twin_keys: ClassVar[tuple[str, ...]]  # The arguments that the twin shares.

    def __init__(self, cores: int, rank: Rank, factoring: str, **kwargs: object) -> None:
        arguments.take_format_version(kwargs)
        for name in ("lora_rank", "lora_alpha", "quantization_config", "sparse"):
            if (value := kwargs.pop(name, None)) is not None and value is not False:
                raise ValueError(
                    f"`{name}` applies to a dense matrix, which a TT layer does not hold. Remove "
                    f"it, or use it on `keras_ttrnn.expand(model)`. Received: {name}={value!r}"
                )
        super().__init__(**kwargs)
        self._train = train = arguments.train(cores, rank, factoring)
        self.cores, self.rank, self.factoring = train.cores, train.rank, train.factoring

    def get_config(self) -> Config:
        return self.twin_config() | arguments.train_config(self, "input_factors", "unit_factors")

    def twin_config(self) -> Config:
        own = arguments.config_of(self, *self.twin_keys)
        return {**super().get_config(), **arguments.activity_config(self), **own}


def add_cores(layer: keras.layers.Layer, name: str, shape: KernelShape) -> list[Tensor]:
    """Add a variable to `layer` for each core of a kernel, train by train.

    The layer's `{name}_initializer`, `{name}_regularizer` and `{name}_constraint` apply.

    A variable is the matrix (left bond x input factor, output factor x right bond), so that
    regularizers and constraints see inputs on axis 0 and outputs on axis 1, as in a dense kernel.
    """
    arguments.check_parameters(name, shape.parameters)
    options = {kind: getattr(layer, f"{name}_{kind}") for kind in ("regularizer", "constraint")}
    variables = []
    for train, cores in enumerate(initial_cores(getattr(layer, f"{name}_initializer"), shape)):
        prefix = f"{name}_gate_{train}" if shape.trains > 1 else name
        for index, core in enumerate(cores):
            matrix = core.reshape(core.shape[0] * core.shape[1], -1)
            variables.append(add_variable(layer, f"{prefix}_core_{index}", matrix, **options))
    return variables


def add_variable(layer: keras.layers.Layer, name: str, values: Array, **options: object) -> Tensor:
    def initializer(shape: object, dtype: str) -> Tensor:
        return ops.convert_to_tensor(values, dtype)

    return layer.add_weight(name=name, shape=values.shape, initializer=initializer, **options)


def add_bias(layer: keras.layers.Layer, shape: tuple[int, ...], initializer: object) -> Tensor:
    if not layer.use_bias:
        return None
    return layer.add_weight(
        name="bias",
        shape=shape,
        initializer=initializer,
        regularizer=layer.bias_regularizer,
        constraint=layer.bias_constraint,
    )


def assign_dense(shape: KernelShape, variables: list[Tensor], kernel: ArrayLike) -> None:
    """Set the cores to the TT-SVD of a dense kernel, which may come in a list of one."""
    matrix = np.asarray(kernel, "float64")
    expected = (shape.inputs, shape.gates * shape.units)
    if matrix.shape not in (expected, (1, *expected)):
        raise ValueError(f"`weights` must have the shape {expected}. Received: {matrix.shape}")
    trains = [tt_svd(padded, shape.train) for padded in shape.pad(matrix.reshape(expected))]
    cores = [core for train in trains for core in balanced(train)]
    for variable, core in zip(variables, cores, strict=True):
        variable.assign(ops.convert_to_tensor(core.reshape(variable.shape), variable.dtype))


def read_trains(shape: KernelShape, variables: list[Tensor], dtype: str) -> list[list[Tensor]]:
    """Return the cores of each train as tensors, in the shape in which they are stored."""
    cores, count = [read(variable, dtype) for variable in variables], shape.train.cores
    return [cores[first : first + count] for first in range(0, len(cores), count)]


def read(variable: Tensor, dtype: str) -> Tensor:
    return ops.cast(ops.convert_to_tensor(variable), dtype)


def dense_kernel(shape: KernelShape, variables: list[Tensor]) -> Array:
    """Return the kernel as the Keras twin would hold it."""
    return multiply_out(shape, read_trains(shape, variables, variables[0].dtype))


def multiply_out(shape: KernelShape, trains: list[list[Tensor]]) -> Array:
    matrices = [to_matrix(with_four_axes(shape, cores)) for cores in trains]
    return np.asarray(shape.unpad(matrices), ops.dtype(trains[0][0]))


def with_four_axes(shape: KernelShape, cores: list[Tensor]) -> list[Array]:
    return list(map(np.reshape, map(as_array, cores), shape.train.core_shapes))


def require_built(layer: keras.layers.Layer) -> None:
    if not layer.built:
        raise ValueError(
            f"Layer {layer.name!r} has no weights yet. Call it on some data, or call "
            "`build(input_shape)`, first."
        )
