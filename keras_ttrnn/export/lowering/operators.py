"""What a model does to tensors outside any layer: arithmetic, slices, and steps towards a mask."""

import math
from typing import Any

from keras_ttrnn.export.lowering import shapes
from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import Function, Pointwise, Reduction, Signal, UnsupportedError

_SLICES = "GetItem", "__operators__.getitem"
# What `+ - * /` between tensors leave in a model, in Keras 3 and in Keras 2.
_OPERATORS = {
    **dict.fromkeys(("Add", "__operators__.add", "math.add"), Function.ADD),
    **dict.fromkeys(("Subtract", "math.subtract"), Function.SUBTRACT),
    **dict.fromkeys(("Multiply", "math.multiply"), Function.MULTIPLY),
    **dict.fromkeys(("TrueDivide", "Divide", "math.truediv"), Function.DIVIDE),
}


def slices(layer: Any) -> bool:
    return _operation(layer) in _SLICES


def _operation(layer: Any) -> str | None:
    """Return the name of what is done to tensors outside any layer."""
    is_layer = isinstance(layer, keras.layers.Layer)
    return getattr(layer, "symbol", None) if is_layer else type(layer).__name__


def result(layer: Any, args: list[Any]) -> Signal | None:
    """Return None for a layer, or for an operator that has no graph."""
    if slices(layer):
        return shapes.sliced(*args)
    name = _operation(layer)
    if name not in (*_OPERATORS, "NotEqual", "Any"):
        return None
    args = shapes.broadcast(args)
    signals = [each for each in args if isinstance(each, Signal)]
    if len({each.shape for each in signals}) > 1:
        args = [shapes.plain(each) if isinstance(each, Signal) else each for each in args]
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
