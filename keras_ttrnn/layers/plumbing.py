"""Layers without weights that an imported model needs, and that Keras lacks.

Each takes vectors, `(batch, features)`, or sequences, `(batch, steps, features)`.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.arguments import Config
from keras_ttrnn.layers.backend.compat import Tensor, keras, register, tree
from keras_ttrnn.layers.backend.ops import ops


class ConfiguredLayer(keras.layers.Layer):
    """Its `own` arguments, JSON values or arrays, become both its attributes and its config."""

    def __init__(self, own: Mapping[str, object], kwargs: Config) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**kwargs)
        self.__dict__.update(own, _own=tuple(own))  # Keras would track each list.

    def get_config(self) -> Config:
        own = {name: getattr(self, name) for name in self._own}
        own |= {name: x.tolist() for name, x in own.items() if isinstance(x, np.ndarray)}
        return {**super().get_config(), **own, "format_version": arguments.FORMAT_VERSION}


@register
class Take(ConfiguredLayer):
    """Gives the features at `indices`."""

    def __init__(self, indices: Iterable[int], **kwargs: object) -> None:
        super().__init__({"indices": list(map(int, indices))}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        first, count = self.indices[0], len(self.indices)
        if self.indices == list(range(first, first + count)):
            return x[..., first : first + count]
        return ops.take(x, np.array(self.indices, "int32"), axis=-1)


@register
class Steps(ConfiguredLayer):
    """Gives `x[:, start:stop:stride]`, or with `index` the vector `x[:, index]`."""

    is_unitwise = True

    def __init__(
        self,
        index: int | None = None,
        start: int | None = None,
        stop: int | None = None,
        stride: int = 1,
        **kwargs: object,
    ) -> None:
        super().__init__({"index": index, "start": start, "stop": stop, "stride": stride}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        if self.index is not None:
            return x[:, self.index]
        if self.stride < 0:  # It means all steps, reversed. PyTorch has no negative stride.
            return ops.flip(x, axis=1)
        return x[:, self.start : self.stop : self.stride]


@register
class ReflectionPadding1D(ConfiguredLayer):
    """Pads a sequence in front and behind with its mirror image, as `np.pad` does."""

    is_unitwise = True

    def __init__(self, padding: Sequence[int], **kwargs: object) -> None:
        super().__init__({"padding": list(map(int, padding))}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        front, back = self.padding
        ends = [ops.flip(end, axis=1) for end in (x[:, 1 : front + 1], x[:, -back - 1 : -1])]
        return ops.concatenate([ends[0], x, ends[1]], axis=1)


@register
class Reduce(ConfiguredLayer):
    """The "sum" or "max" over the steps (`axis=1`), or over the features, of which one remains."""

    def __init__(self, function: str, axis: int, **kwargs: object) -> None:
        super().__init__({"function": function, "axis": axis}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        reduce = {"sum": ops.sum, "max": ops.max}[self.function]
        return reduce(x, axis=self.axis, keepdims=self.axis == -1)


@register
class Elementwise(ConfiguredLayer):
    """One of the graph's functions, by its name in lower case, of a list of tensors.

    A vector is broadcast over a sequence's steps, and a single feature over all features.

    Args:
        operands: For each of the function's arguments, None for the next tensor, or else numbers.
    """

    def __init__(
        self, function: str, operands: Sequence[ArrayLike | None], **kwargs: object
    ) -> None:
        lists = [each if each is None else np.ravel(each).tolist() for each in operands]
        super().__init__({"function": function, "operands": lists}, kwargs)

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        inputs = tree.flatten(inputs)  # From a file, Keras 2 gives a lone tensor without its list.
        rank = max(len(x.shape) for x in inputs)
        tensors = (x if len(x.shape) == rank else x[:, None] for x in inputs)
        values = [next(tensors) if x is None else self._constant(x) for x in self.operands]
        if self.function in ("if_less", "if_equal"):
            a, b, then, otherwise = values
            return ops.where(getattr(ops, self.function[3:])(a, b), then, otherwise)
        return getattr(ops, self.function)(*values)

    def _constant(self, numbers: list[float]) -> Tensor:
        return ops.convert_to_tensor(np.array(numbers, "float32"), self.compute_dtype)
