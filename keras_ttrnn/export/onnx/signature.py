"""Convert between a file's inputs and outputs and the tensors of a graph's nodes.

An imported model's ports have the names, axes and types of the file that it came from.
"""

import math
from typing import Any

import numpy as np

from keras_ttrnn.export.onnx.building import FLOAT, INT32, Builder, onnx
from keras_ttrnn.maths.graph import schedule
from keras_ttrnn.maths.graph.nodes import Type
from keras_ttrnn.models.signature import Port

_MOST_STACKED = 16  # States in one tensor, that are taken apart as such.


def declared(port: Port) -> Any:
    """A size that the file left without a name has none again."""
    shape: list[Any] = port.shape or [None for _ in port.axes or []]
    sizes = [None if size == f"{port.name}[{axis}]" else size for axis, size in enumerate(shape)]
    return onnx.helper.make_tensor_value_info(port.name, _type(port), sizes)


def batch_size(b: Builder, port: Port) -> str:
    if [0] not in (axes := port.axes or []):
        return b.integers(1)
    return b.op("Shape", port.name, start=axes.index([0]), end=axes.index([0]) + 1)


def fixed_sizes(own: schedule.Port, port: Port) -> dict[str, int]:
    """Return the axes that the file declares free, and for which the model has one size."""
    sizes = ((None, *own.shape)[axis] for (axis,) in port.axes or [])
    return {
        x: size for x, size in zip(port.shape, sizes, strict=True) if isinstance(x, str) and size
    }


def entered(b: Builder, own: schedule.Port, port: Port, is_strict: bool) -> str:
    """Return an input as its node's tensor. With `is_strict`, another length is an error."""
    node, x, order = own.node, port.name, port.order
    if _type(port) != (kind := INT32 if node.type is Type.ID else FLOAT):
        x = b.op("Cast", x, to=kind)
    if len(order) > len(port.shape):
        x = b.op("Unsqueeze", x, b.integers(0))
    if is_strict and fixed_sizes(own, port):
        sizes = [(0, *own.shape)[axis] or 0 for axis in order]
        x = b.op("Reshape", x, b.integers(*sizes))
    if node.clock:
        x = b.transposed(x, *map(order.index, _steps_first(order)))
        return x if len(order) == 3 else b.reshaped(x, 0, 0, -1)
    count = _stacked(own, order)
    if count is None or count > _MOST_STACKED:
        return b.reshaped(b.transposed(x, *np.argsort(order).tolist()), -1, node.size)
    if order[0] == 0:
        return x if len(order) == 2 else b.reshaped(x, -1, node.size)
    size = node.size // count
    x = x if order[1:] == [0, 2] else b.reshaped(x, count, -1, size)
    rows = b.ops(count, "Split", x) if count > 1 else [x]
    return b.joined([(b.from_step(row, size), size) for row in rows])


def left(b: Builder, own: schedule.Port, port: Port, y: str) -> str:
    """Return a node's tensor as an output."""
    assert port.axes is not None
    node, order = own.node, port.order
    sizes: list[Any] = [-1, *own.shape]
    if node.clock:
        y = y if len(order) == 3 else b.reshaped(y, 0, 0, *sizes[2:])
        y, sizes[1] = b.transposed(y, *map(_steps_first(order).index, order)), -1
    elif order[1:] == [0, 2] and (sizes[1] == 1 or y in b.pieces) and sizes[1] <= _MOST_STACKED:
        size = sizes[2]
        parts = [b.part(y, at, size) for at in range(0, node.size, size)] if sizes[1] > 1 else [y]
        rows = [b.as_step(part, size) for part in parts]
        y = b.op("Concat", *rows, axis=0) if rows[1:] else rows[0]
    elif _stacked(own, order) == 1:
        y = y if order == [0, 1] else b.reshaped(y, *(sizes[axis] for axis in order))
    else:
        y = b.transposed(b.reshaped(y, *sizes), *order)
    if len(order) > len(port.axes):  # The batch joins another axis, or goes.
        y = b.reshaped(y, *(-1 if group[1:] else sizes[group[0]] for group in port.axes))
    return y if _type(port) == FLOAT else b.op("Cast", y, to=_type(port))


def guarded(b: Builder, y: str, setting: Port) -> str:
    """Return `y`, through a reshaping that fails unless the setting has the value that was fixed.

    ONNX has no operator that asserts. The runtime's error quotes this one's name.
    """
    value = b.constant(np.array(setting.value, setting.dtype))
    shape = b.op("Where", b.op("Equal", setting.name, value), b.integers(1), b.integers(-2))
    return b.op("Expand", y, shape, name=f"{setting.name} must be {setting.value}")


def _stacked(own: schedule.Port, order: list[int]) -> int | None:
    """Return how many rows of an example lie before the batch axis, or None if it is permuted."""
    sizes: list[Any] = [None, *own.shape]
    axes = [axis for axis in order if axis and sizes[axis] > 1]
    before = order[: order.index(0)]
    return math.prod(sizes[axis] for axis in before) if axes == sorted(axes) else None


def _steps_first(order: list[int]) -> list[int]:
    return [1, 0, *range(2, len(order))]


def _type(port: Port) -> int:
    return int(onnx.helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype)))
