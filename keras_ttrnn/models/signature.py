"""How an imported model's inputs and outputs stood in its ONNX file."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import input_structure
from keras_ttrnn.models.description import DataDescription


@dataclass(frozen=True)
class Port:
    """An input or an output.

    Attributes:
        dtype: NumPy's name for it.
        shape: As the file declares it: a size, or the name of one that is free.
        axes: For each of the file's axes, those of the Keras model that it stands for, such as
            `[[1], [0], [2]]` where the steps come first. None for a setting, which Keras lacks.
        value: That of a setting, if the model depends on it.
    """

    name: str
    dtype: str
    shape: list[int | str]
    axes: list[list[int]] | None = None
    value: Any = None

    @property
    def order(self) -> list[int]:
        """Keras's axes, in the file's order. A batch of one that the file lacks comes first."""
        order = [axis for group in self.axes or [] for axis in group]
        return order if 0 in order else [0, *order]

    def to_file(self, x: NDArray[Any]) -> NDArray[Any]:
        sizes = [math.prod(x.shape[axis] for axis in group) for group in self.axes or []]
        return x.transpose(self.order).reshape(sizes)

    def from_file(self, x: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        """Undo `to_file`, for an array that had this shape."""
        return x.reshape([shape[axis] for axis in self.order]).transpose(np.argsort(self.order))


def in_keras_order(name: str, dtype: str, shape: list[int | str]) -> Port:
    return Port(name, dtype, shape, [[axis] for axis in range(len(shape))])


@dataclass(frozen=True)
class Signature:
    """The ports, in the file's order."""

    inputs: list[Port]
    outputs: list[Port]

    @property
    def batch_size(self) -> int | None:
        """The only one that the file takes, if it has one."""
        port = next(port for port in self.inputs if port.axes)
        size = port.shape[port.axes.index([0])] if port.axes and [0] in port.axes else 1
        return None if isinstance(size, str) else size

    def feeds(self, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """Return ONNX Runtime's inputs for Keras's. A setting is zero, unless it was fixed."""
        if len(arrays) == 1:  # Keras may have another name for it.
            (x,) = arrays.values()
            arrays = {port.name: x for port in self.inputs}

        def feed(port: Port) -> NDArray[Any]:
            if port.axes is not None:
                return port.to_file(np.asarray(arrays[port.name])).astype(port.dtype, order="C")
            shape = [1 if isinstance(size, str) else size for size in port.shape]
            return np.full(shape, port.value or 0, port.dtype)

        return {port.name: feed(port) for port in self.inputs}

    def description(self) -> dict[str, Any]:
        return {"signature": dataclasses.asdict(self)}


def signature_of(model: Any) -> Signature | None:
    """Return None for a model that was not imported, or that has since been given other outputs."""
    ends = (
        [y._keras_history[0] for y in model.outputs] if input_structure(model) is not None else []
    )
    found = (end.content.get("signature") for end in ends if isinstance(end, DataDescription))
    content = next(found, None)
    if content is None or len(content["outputs"]) != len(ends):
        return None
    return Signature(*([Port(**port) for port in content[side]] for side in ("inputs", "outputs")))
