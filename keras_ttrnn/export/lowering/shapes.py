"""Layers that reshape or slice, and what a model does to tensors outside any layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.layers.backend.internals import indices
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import (
    Function,
    Join,
    Node,
    Pointwise,
    Reduction,
    Reversed,
    Signal,
    UnsupportedError,
)

_Places = NDArray[np.int_]  # For each entry of a tensor, its index in a node.

_ALL = slice(None)
_SLICES = "GetItem", "__operators__.getitem"
# What `+ - * /` between tensors leave in a model, in Keras 3 and in Keras 2.
_OPERATORS = {
    **dict.fromkeys(("Add", "__operators__.add", "math.add"), Function.ADD),
    **dict.fromkeys(("Subtract", "math.subtract"), Function.SUBTRACT),
    **dict.fromkeys(("Multiply", "math.multiply"), Function.MULTIPLY),
    **dict.fromkeys(("TrueDivide", "Divide", "math.truediv"), Function.DIVIDE),
}


def shaped(node: Node, shape: tuple[int | None, ...]) -> Signal:
    is_plain = len(shape) == 1 + bool(node.clock)
    return Signal(node, 1 + len(shape), shape=None if is_plain else shape)


def shape_of(x: Signal) -> tuple[int | None, ...]:
    if x.shape is not None:
        return x.shape
    return (x.node.clock.length, x.node.size) if x.node.clock else (x.node.size,)


def plain(x: Signal) -> Signal:
    """Return it as a vector, or as a sequence of vectors. Ids become numbers."""
    x = x._replace(node=f.from_ids(x.node))
    if x.shape is None:
        return x
    if len(x.shape) == 1 and None not in x.shape:
        return Signal(_as_vector(x)[0], 2)
    if x.node.clock or len(x.shape) != 2 or x.shape[1] is None:
        raise UnsupportedError("its input is not (batch, steps, features). `Reshape` it first")
    once = Clock.fixed(1)
    steps = f.regrouped(f.repeated(x.node, once), x.shape[1])
    return Signal(steps, 3, x.mask and f.repeated(x.mask, once))


def broadcast(parts: Sequence[Any]) -> list[Any]:
    """Beside a longer sequence, one of a single step holds for every step."""
    lengths = [shape_of(x)[0] if isinstance(x, Signal) and x.rank == 3 else 0 for x in parts]
    if set(lengths) <= {0, 1}:
        return list(parts)
    pairs = zip(parts, lengths, strict=True)
    return [Signal(_as_vector(x)[0], 3) if steps == 1 else x for x, steps in pairs]


def _as_vector(x: Signal) -> tuple[Node, _Places]:
    """Return all its numbers, and their places in its shape."""
    node = f.flattened(f.from_ids(x.node)) if x.node.clock else x.node
    return node, np.arange(node.size).reshape([size or -1 for size in shape_of(x)])


def _rearranged(x: Signal, change: Callable[[_Places], _Places]) -> Signal:
    node, places = _as_vector(x)
    places = change(places)
    if not places.size:
        raise UnsupportedError("it leaves nothing")
    return shaped(f.take(node, places), places.shape)


def concatenated(parts: Sequence[Signal], axis: int) -> Signal:
    """Join tensors of fixed shapes along any axis of an example."""
    if axis < 0 or any(x.mask for x in parts):
        raise UnsupportedError("it joins examples, or masked sequences end to end")
    nodes, places = zip(*map(_as_vector, parts), strict=True)
    starts = np.cumsum([0, *(node.size for node in nodes)])
    joined = np.concatenate(list(map(np.add, places, starts)), axis)
    return shaped(f.take(Join(*nodes), joined), joined.shape)


def _reshaped(x: Signal, target: tuple[int, ...]) -> Signal:
    clock = x.node.clock
    if not clock or (clock.length and len(target) < 2):
        return _rearranged(x, lambda places: places.reshape(target))
    if clock.length:
        target = np.empty(clock.length * x.node.size, bool).reshape(target).shape
    if not target or -1 in target[1:]:
        raise UnsupportedError("the width of its steps depends on the length")
    node = f.regrouped(x.node, math.prod(target[1:]))
    return shaped(node, (target[0] if clock.length else None, *target[1:]))


def sliced(x: Signal, key: object) -> Signal:
    """Return `x[key]`."""
    keys = list(map(_checked, indices(key)))
    at = keys.index(...) if ... in keys else len(keys)
    keys[at : at + 1] = [_ALL] * (x.rank - sum(each not in (None, ...) for each in keys))
    if keys[0] != _ALL:
        raise UnsupportedError("it slices the batch")
    if not x.node.clock or x.shape is not None or None in keys:
        return _rearranged(x, lambda places: places[tuple(keys[1:])])
    _, steps, features = keys
    places = np.arange(x.node.size)[features]
    if not places.size:
        raise UnsupportedError("it leaves nothing")
    y = _of_steps(f.take(x.node, places), steps)
    return y if places.ndim else shaped(y.node, shape_of(y)[:-1])


def _checked(key: Any) -> Any:
    parts = (key.start, key.stop, key.step) if isinstance(key, slice) else (key,)
    if not all(each is None or each is ... or isinstance(each, int) for each in parts):
        raise UnsupportedError("its indices are not whole numbers and slices of them")
    return key


def _of_steps(x: Node, key: int | slice) -> Signal:
    """Whatever can be is counted from one end alone, so that it streams and takes any length."""
    assert x.clock
    if isinstance(key, int):
        return Signal(_from_one_end(x, key, key + 1), 2)
    start, stop, stride = key.start, key.stop, key.step or 1
    if stride < 0:
        start, stop = (None if end is None else -1 - end for end in (start, stop))
        return _of_steps(Reversed(x), slice(start, stop, -stride))
    start, length = start or 0, x.clock.length
    if length:
        start, stop, _ = key.indices(length)
        if stop <= start:
            raise UnsupportedError("it leaves nothing")
        if stop - start >= length - stop:  # Cropping keeps fewer steps in memory.
            stop = stop - length or None
    if start >= 0 and (stop is None or stop < 0):
        return Signal(f.taps(x, 1, stride, -start, stop or 0), 3)
    if (start < 0 and stop is not None and stop >= 0) or (stop or 0) <= start:
        raise UnsupportedError("it needs a sequence of fixed length")
    steps = _from_one_end(x, start, stop or 0)
    places = np.arange(steps.size).reshape(-1, x.size)[::stride]
    return shaped(f.take(steps, places), places.shape)


def _from_one_end(x: Node, start: int, stop: int) -> Node:
    """Return these steps as one vector. Both ends count from the first, or both from the last."""
    if start < 0:
        return f.last(f.taps(x, stop - start, right=stop))
    return f.first(f.taps(x, stop - start, left=-start))


def _steps(layer: keras.layers.Layer, x: Signal) -> Signal:
    key = (
        slice(None, None, -1) if layer.stride < 0 else slice(layer.start, layer.stop, layer.stride)
    )
    return sliced(x, (_ALL, key if layer.index is None else layer.index))


def _permute(layer: keras.layers.Layer, x: Signal) -> Signal:
    return _rearranged(x, lambda places: places.transpose([axis - 1 for axis in layer.dims]))


def _flatten(layer: keras.layers.Layer, x: Signal) -> Signal:
    if layer.data_format == "channels_first":
        raise UnsupportedError("it works along another axis than the last")
    return _reshaped(x, (-1,))


def is_slice(layer: keras.layers.Layer) -> bool:
    return _operation(layer) in _SLICES


def _operation(layer: keras.layers.Layer) -> str | None:
    """Return the name of what is done to tensors outside any layer."""
    is_layer = isinstance(layer, keras.layers.Layer)
    return getattr(layer, "symbol", None) if is_layer else type(layer).__name__


def operator_result(layer: keras.layers.Layer, args: list[Any]) -> Signal | None:
    """Return None for a layer, or for an operator that has no graph."""
    if is_slice(layer):
        return sliced(*args)
    name = _operation(layer)
    if name not in (*_OPERATORS, "NotEqual", "Any"):
        return None
    args = broadcast(args)
    signals = [each for each in args if isinstance(each, Signal)]
    if len({each.shape for each in signals}) > 1:
        args = [plain(each) if isinstance(each, Signal) else each for each in args]
    shape = next(each.shape for each in args if isinstance(each, Signal))
    rank = max(each.rank for each in signals)
    values = [f.from_ids(each.node) if isinstance(each, Signal) else each for each in args]
    if name in _OPERATORS and len(args) == 2:
        if any(math.prod(getattr(x, "shape", ())[:-1]) > 1 for x in values):
            raise UnsupportedError("it has values for each step, where one for each feature can be")
        return Signal(Pointwise(_OPERATORS[name], *values), rank, shape=shape)
    if name == "NotEqual":
        return Signal(f.if_equal(*values, 0, 1), rank, shape=shape)
    if name == "Any" and tree.flatten(layer.axis) == [-1]:
        return Signal(Reduction(Function.MAXIMUM, *values), rank - 1)
    return None


LAYERS: dict[type, Callable[[keras.layers.Layer, Signal], Signal]] = {
    keras.layers.Reshape: lambda layer, x: _reshaped(x, tuple(layer.target_shape)),
    keras.layers.Flatten: _flatten,
    keras.layers.Permute: _permute,
    keras.layers.RepeatVector: lambda layer, x: Signal(f.repeated(x.node, Clock.fixed(layer.n)), 3),
    Steps: _steps,
}
