"""Walk a Keras model, and make its graph."""

import contextvars
import math
import re
from typing import Any

from keras_ttrnn.backend.compat import FUNCTIONAL, all_layers, input_structure, keras, tree
from keras_ttrnn.backend.internals import calls, is_own_mask, package
from keras_ttrnn.export.lowering import layers, recurrent, weights
from keras_ttrnn.export.lowering.kinds import known_class
from keras_ttrnn.graph import functions as f
from keras_ttrnn.graph.nodes import (
    Clock,
    Function,
    Input,
    Pointwise,
    Reduction,
    Signal,
    Type,
    UnsupportedError,
)
from keras_ttrnn.graph.schedule import Graph, needed
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.tt.planner import in_vectors, on_a_chip

_MODELS = keras.Sequential, FUNCTIONAL
_KNOWN = {
    *(*_MODELS, keras.layers.TimeDistributed, *recurrent.LAYERS),
    *(*layers.OF_VECTORS, *layers.OF_SEQUENCES, *layers.READERS, *layers.MERGES),
}
# What `+ - * /` between tensors leave in a model, in Keras 3 and in Keras 2.
_OPERATORS = {
    **dict.fromkeys(("Add", "__operators__.add", "math.add"), Function.ADD),
    **dict.fromkeys(("Subtract", "math.subtract"), Function.SUBTRACT),
    **dict.fromkeys(("Multiply", "math.multiply"), Function.MULTIPLY),
    **dict.fromkeys(("TrueDivide", "Divide", "math.truediv"), Function.DIVIDE),
}


def lower(model: Any, is_for_a_chip: bool = False) -> tuple[Graph, dict[str, str]]:
    """Return the model's graph, and the layer's name for each `owner` in it.

    Args:
        is_for_a_chip: Whether to order products for a small processor, and not for vectors.

    Raises:
        ValueError: With the name of the first layer that has no graph, and the reason.
    """
    inputs = tree.flatten(input_structure(model))
    if inputs == [None]:
        raise ValueError(
            f"Model {model.name!r} is subclassed, or does not declare its input. This export needs "
            "a Sequential or functional model that starts with `keras.Input`."
        )
    if len(inputs) != 1 or len(model.outputs) != 1:
        raise ValueError(
            f"Model {model.name!r} has {len(inputs)} input(s) and {len(model.outputs)} output(s). "
            "This export takes one of each: join them with `Concatenate`, or use LiteRT."
        )
    shape, inside = tuple(inputs[0].shape), all_layers(model)
    if len(shape) < 2 or None in shape[2:]:
        raise ValueError(f"The input must be (batch, steps, features). Received: {shape}")
    readers = [layer for layer in inside if isinstance(layer, tuple(layers.READERS))]
    has_steps = len(shape) > 2 or bool(readers)
    is_id = len(shape) == 2 and any(
        isinstance(layer, keras.layers.Embedding | TTEmbedding) for layer in readers
    )
    clock = Clock(shape[1] if has_steps else 1)
    frame = Input(math.prod(shape[1 + has_steps :]), clock, Type.ID if is_id else Type.REAL)
    walk, context = _Walk(), contextvars.copy_context()
    context.run(weights.STEP_COST.set, on_a_chip if is_for_a_chip else in_vectors)
    signal = Signal(frame if has_steps else f.last(frame), len(shape))
    (output,) = context.run(walk.call, model, [signal])
    return Graph(frame, output.node, has_steps), walk.names


class _Walk:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def call(self, layer: Any, args: list[Any]) -> list[Signal]:
        try:
            outputs = self._outputs(layer, args)
        except UnsupportedError as reason:
            raise ValueError(
                f"Layer {layer.name!r} ({type(layer).__name__}) cannot be exported: {reason}."
            ) from None
        nodes = [node for each in outputs for node in (each.node, each.mask) if node]
        if new := [node for node in needed(nodes, within_loop=False) if not node.owner]:
            # A class of the user's own lends no name: no text of theirs becomes code.
            homes = ("keras", "keras_ttrnn")
            kind = next(k for k in type(layer).__mro__ if package(k.__module__) in homes)
            owner = f"{re.sub('[^a-z0-9]', '', kind.__name__.lower())}_{len(self.names) + 1}"
            self.names[owner] = layer.name
            for node in new:
                node.owner = owner
        if isinstance(layer, _MODELS) or getattr(layer, "supports_masking", False):
            return outputs
        return [each._replace(mask=None) for each in outputs]

    def _outputs(self, layer: Any, args: list[Any]) -> list[Signal]:
        if operator := _operator(layer, args):
            return [operator]
        if type(layer) is DataDescription:
            return args
        kind, x = known_class(layer, _KNOWN), args[0]
        if kind is keras.Sequential:
            for inner in layer.layers:
                args = self.call(inner, args)
            return args
        if kind is FUNCTIONAL:
            return self._functional(layer, args)
        if kind in layers.READERS:
            return [layers.READERS[kind](layer, x)]
        _check_axes(layer, args)
        if kind in layers.MERGES:
            return [layers.merged(layer, args)]
        if len(args) > 1:
            raise UnsupportedError("it is given an initial state, or some other second input")
        if kind in layers.OF_VECTORS:
            return [x._replace(node=layers.OF_VECTORS[kind](layer, x.node))]
        if kind not in _KNOWN:  # An application's own layer.
            return [layer.as_graph(x)]
        if x.rank != 3:
            raise UnsupportedError("its input is not a sequence")
        if kind is keras.layers.TimeDistributed:
            (inner,) = self.call(layer.layer, [Signal(x.node, 2)])
            return [x._replace(node=inner.node)]
        if kind in recurrent.LAYERS:
            return recurrent.LAYERS[kind](layer, x)
        return [layers.OF_SEQUENCES[kind](layer, x)]

    def _functional(self, model: Any, inputs: list[Signal]) -> list[Signal]:
        """Work back from the outputs: Keras 3's graph also holds masks that nothing needs."""
        signals = dict(zip(map(id, tree.flatten(model.input)), inputs, strict=True))
        makers = {id(each): call for call in calls(model) for each in tree.flatten(call[2])}

        def signal(tensor: Any) -> Any:
            if id(tensor) not in signals and id(tensor) in makers:
                layer, (args, kwargs), outputs = makers[id(tensor)]
                others = {name: value for name, value in kwargs.items() if name != "mask"}
                if "y" in others:  # Where Keras 2's files put an operator's second operand.
                    args = (*args, others.pop("y"))
                tensors = [each for each in tree.flatten(others) if id(each) in makers]
                given = [signal(each) for each in (*tree.flatten(args), *tensors)]
                mask = kwargs.get("mask")
                is_own = given[0].mask and is_own_mask(tree.flatten(args)[0], mask)
                if id(mask) in makers and not is_own:
                    given[0] = given[0]._replace(mask=signal(mask).node)
                if kwargs.get("training"):
                    raise ValueError(f"Layer {layer.name!r} is called with `training=True`.")
                made = self.call(layer, given)
                signals.update(zip(map(id, tree.flatten(outputs)), made, strict=True))
            return signals.get(id(tensor), tensor)

        return list(map(signal, tree.flatten(model.output)))


def _operator(layer: Any, args: list[Any]) -> Signal | None:
    """Return the result of arithmetic outside any layer, or of Keras 3's steps towards a mask."""
    is_layer = isinstance(layer, keras.layers.Layer)
    name = getattr(layer, "symbol", None) if is_layer else type(layer).__name__
    rank = max(each.rank for each in args if isinstance(each, Signal))
    values = [each.node if isinstance(each, Signal) else each for each in args]
    values = [
        Pointwise(Function.FROM_ID, x) if getattr(x, "type", None) is Type.ID else x for x in values
    ]
    if name in _OPERATORS and len(args) == 2:
        if any(math.prod(getattr(x, "shape", ())[:-1]) > 1 for x in values):
            raise UnsupportedError("it has values for each step, where one for each feature can be")
        return Signal(Pointwise(_OPERATORS[name], *values), rank)
    if name == "NotEqual":
        return Signal(f.if_equal(*values, 0, 1), rank)
    if name == "Any" and tree.flatten(layer.axis) == [-1]:
        return Signal(Reduction(Function.MAXIMUM, *values), rank - 1)
    return None


def _check_axes(layer: Any, args: list[Signal]) -> None:
    """Every layer from here on must see the features as the last axis, and the steps before it."""
    x = args[0]
    if x.rank > 3 or any(isinstance(each.node, Input) and each.rank == 2 for each in args):
        raise UnsupportedError("its input is not (batch, steps, features). `Reshape` it first")
    if getattr(layer, "time_major", False) or getattr(layer, "keepdims", False):
        raise UnsupportedError("it has `time_major` or `keepdims`")
    axes = getattr(layer, "axis", -1)
    axes = tree.flatten(axes) if axes is not None else []
    is_scalar = not axes and isinstance(layer, keras.layers.Normalization)
    is_first = getattr(layer, "data_format", None) == "channels_first"
    if is_first or not (is_scalar or axes in ([-1], [x.rank - 1])):
        raise UnsupportedError("it works along another axis than the last")
