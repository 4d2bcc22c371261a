"""Walk a Keras model, and make its graph."""

import contextvars
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from keras_ttrnn.export.lowering import layers, recurrent, shapes, weights
from keras_ttrnn.layers.backend.compat import (
    FUNCTIONAL,
    KERAS_VERSION,
    Tensor,
    input_structure,
    is_graph_model,
    keras,
    tree,
)
from keras_ttrnn.layers.backend.internals import calls, is_own_mask, package
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.interpreter import evaluate
from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Input,
    LengthError,
    Node,
    Signal,
    Type,
    UnsupportedError,
)
from keras_ttrnn.maths.graph.schedule import Graph, Port, needed
from keras_ttrnn.maths.tt.plans import in_vectors, on_a_chip
from keras_ttrnn.models.carrying import Nest, named_inputs, named_outputs
from keras_ttrnn.models.description import DataDescription
from keras_ttrnn.targets.onnx import nodes as fusing

_MODELS = keras.Sequential, FUNCTIONAL
_KNOWN = {
    *(*_MODELS, keras.layers.TimeDistributed, *recurrent.LAYERS, *layers.OF_WINDOWS),
    *(*layers.OF_ANY_SHAPE, *layers.OF_VECTORS, *layers.OF_SEQUENCES),
}


def lower(
    model: keras.Model,
    is_for_a_chip: bool = False,
    lengths: Mapping[str, int] = {},
    fuses: bool = False,
) -> tuple[Graph, dict[str, str]]:
    """Return the model's graph, and the layer's name for each `owner` in it.

    Args:
        is_for_a_chip: Whether to order products for a small processor, and not for vectors.
        lengths: Those to give inputs that declare none, by name.
        fuses: Whether to use the nodes of `targets/onnx/nodes.py`, which only ONNX can write.

    Raises:
        ValueError: With the name of the first layer that has no graph, and the reason.
    """
    ports, context = _input_ports(model, lengths), contextvars.copy_context()
    context.run(weights.STEP_COST.set, on_a_chip if is_for_a_chip else in_vectors)
    context.run(fusing.IS_ON.set, fuses)
    while True:
        walk = _LayerWalk()
        try:
            ends = context.run(walk.call, model, [shapes.shaped(x.node, x.shape) for x in ports])
            break
        except ValueError:
            if not (agreed := _agreed(walk.clash)):
                raise
            ports = [_with_clock(port, agreed) for port in ports]
    named = zip(named_outputs(model), ends, strict=True)
    outputs = tuple(Port(name, y.node, shapes.shape_of(y)) for name, y in named)
    if ids := [port.name for port in outputs if port.node.type is Type.ID]:
        raise ValueError(f"Output {ids[0]!r} holds ids, where only numbers can be given.")
    return Graph(tuple(ports), outputs), walk.names


def check_declared(model: keras.Model) -> None:
    if input_structure(model) is None:
        raise ValueError(
            f"Model {model.name!r} is subclassed, or does not declare its input. This export needs "
            "a Sequential or functional model that starts with `keras.Input`."
        )


def _input_ports(model: keras.Model, lengths: Mapping[str, int]) -> list[Port]:
    """Tell which inputs are sequences or ids. Sequences of one declared length share a clock."""
    check_declared(model)
    made: list[Port] = []
    origins: dict[int | str, int] = {}
    for index, (name, tensor) in enumerate(named_inputs(model).items()):
        shape, users = tuple(tensor.shape[1:]), list(_users(model, index))
        if None in shape[1:]:
            raise ValueError(
                f"An input must be (batch, steps, features), or have a fixed shape. Received: "
                f"{name!r} of shape {(None, *shape)}"
            )
        is_id = any(isinstance(each, layers.EMBEDDINGS) for each in users)
        clock = None
        is_one_id = is_id and shape == (1,) and len(model.inputs) > 1  # Such as a speaker's.
        if _is_sequence(shape, users, is_id) and not is_one_id:
            shape = shape[0] or lengths.get(name), *shape[1:]
            clock = Clock(shape[0], origins.setdefault(shape[0] or name, len(origins)))
        size = math.prod(shape[bool(clock) :])
        made.append(Port(name, Input(size, clock, Type.ID if is_id else Type.REAL), shape))
    return made


def _is_sequence(
    shape: tuple[int | None, ...], users: list[keras.layers.Layer], is_id: bool
) -> bool:
    """What is only ever taken apart, as a packed state is, counts as a vector."""
    if None in shape or (shape and is_id):
        return True
    has_steps = len(shape) > 1 or (bool(shape) and any(map(_keeps_steps, users)))
    if len(users) == 1 and _keeps_steps(users[0]):  # Whatever takes that lies outside its model.
        return has_steps
    return has_steps and not all(
        isinstance(each, keras.layers.Flatten | keras.layers.Reshape)
        or (isinstance(each, Steps) and each.index is not None)
        for each in users
    )


def _keeps_steps(layer: keras.layers.Layer) -> bool:
    return isinstance(layer, keras.layers.Reshape) and len(layer.target_shape) > 1


def _users(model: keras.Model, index: int) -> Iterator[keras.layers.Layer]:
    """Yield the layers that take one of a model's inputs, as it is or as a sequence."""
    if isinstance(model, keras.Sequential):
        for layer in model.layers:
            if not isinstance(layer, DataDescription):
                yield from _users(layer, 0) if is_graph_model(layer) else [layer]
                if not _keeps_steps(layer):
                    return
        return
    same = {id(tree.flatten(model.input)[index])}
    for layer, arguments, outputs in calls(model):
        for place, tensor in enumerate(tree.flatten(arguments)):
            if id(tensor) not in same or isinstance(layer, keras.layers.InputLayer):
                continue
            if isinstance(layer, DataDescription) or _keeps_steps(layer):
                same.update(map(id, tree.flatten(outputs)))
            if not isinstance(layer, DataDescription):
                yield from _users(layer, place) if is_graph_model(layer) else [layer]


def _agreed(clash: set[Clock]) -> dict[Clock | None, Clock]:
    """A layer combines sequences with these clocks. Return the inputs' clocks that allow that."""
    of_inputs = sorted({x.of_input for x in clash if x.origin is not None}, key=str)
    if free := [x for x in of_inputs if x.declared is None]:
        declared = [x for x in clash if x.declared is not None]
        same = declared[0].of_input if declared else free[0]
        return {x: same for x in free if x != same}
    return {x: Clock.fixed(x.declared or 0) for x in of_inputs}


def _with_clock(port: Port, clocks: Mapping[Clock | None, Clock]) -> Port:
    x = port.node
    clock = clocks.get(x.clock, x.clock)
    shape = (clock.length, *port.shape[1:]) if clock else port.shape
    return Port(port.name, Input(x.size, clock, x.type), shape)


class _LayerWalk:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.clash: set[Clock] = set()  # Of sequences that a layer could not combine.

    def call(self, layer: keras.layers.Layer, args: list[Any]) -> list[Signal]:
        try:
            outputs = list(map(_folded, self._outputs(layer, args)))
        except UnsupportedError as reason:
            self.clash = reason.clocks if isinstance(reason, LengthError) else set()
            raise ValueError(
                f"Layer {layer.name!r} ({type(layer).__name__}) cannot be exported: {reason}."
            ) from None
        nodes = [node for each in outputs for node in (each.node, each.mask) if node]
        if new := [node for node in _unnamed(nodes) if not node.owner]:
            # The name comes from a library's class, so that no text of the user's becomes code.
            homes = ("keras", "keras_ttrnn")
            kind = next(k for k in type(layer).__mro__ if package(k.__module__) in homes)
            owner = f"{re.sub('[^a-z0-9]', '', kind.__name__.lower())}_{len(self.names) + 1}"
            self.names[owner] = layer.name
            for node in new:
                node.owner = owner
        if isinstance(layer, _MODELS) or getattr(layer, "supports_masking", False):
            return outputs
        return [each._replace(mask=None) for each in outputs]

    def _outputs(self, layer: keras.layers.Layer, args: list[Any]) -> list[Signal]:
        if operator := shapes.operator_result(layer, args):
            return [operator]
        if type(layer) in (DataDescription, keras.layers.Identity):
            return args
        kind = layers.known_class(layer, _KNOWN)
        if kind is keras.Sequential:
            for inner in layer.layers:
                args = self.call(inner, args)
            return args
        if kind is FUNCTIONAL:
            return self._functional(layer, args)
        if kind is keras.layers.Activation and layer.activation is keras.activations.linear:
            return args
        if kind in layers.OF_ANY_SHAPE:
            return [layers.OF_ANY_SHAPE[kind](layer, *args)]
        x, *others = map(shapes.plain, args)
        _check_axes(layer, x)
        if others and kind not in recurrent.LAYERS:
            raise UnsupportedError("it is given a second input")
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
            return recurrent.LAYERS[kind](layer, x, [each.node for each in others])
        if kind in layers.OF_WINDOWS:
            y = layers.OF_WINDOWS[kind](layer, x.node)
            return [Signal(y, 3, x.mask if y.clock == x.node.clock else None)]
        return [layers.OF_SEQUENCES[kind](layer, x)]

    def _functional(self, model: keras.Model, taken: list[Signal]) -> list[Signal]:
        """Work back from the outputs: Keras 3's graph also holds masks that nothing needs."""
        signals = dict(zip(map(id, tree.flatten(model.input)), taken, strict=True))
        makers = {id(each): call for call in calls(model) for each in tree.flatten(call[2])}

        def is_due(tensor: Tensor) -> bool:
            return id(tensor) not in signals and id(tensor) in makers

        def signal(tensor: Tensor) -> Signal | Tensor:
            waiting = [tensor] if is_due(tensor) else []  # A graph can be too deep for recursion.
            while waiting:
                layer, (args, kwargs), outputs = makers[id(waiting[-1])]
                if due := list(filter(is_due, tree.flatten(args))):
                    waiting += reversed(due)
                elif is_due(waiting.pop()):
                    made = self._called(layer, args, kwargs, signal)
                    signals.update(zip(map(id, tree.flatten(outputs)), made, strict=True))
            return signals.get(id(tensor), tensor)

        return list(map(signal, tree.flatten(model.output)))

    def _called(
        self,
        layer: keras.layers.Layer,
        args: Nest,
        kwargs: dict[str, Nest],
        signal: Callable[[Tensor], Tensor],
    ) -> list[Signal]:
        """`signal` returns a tensor's signal, and any other argument as it is."""
        if kwargs.get("training"):
            raise ValueError(f"Layer {layer.name!r} is called with `training=True`.")
        others = {name: value for name, value in kwargs.items() if name != "mask"}
        if shapes.is_slice(layer):
            key = (*args[1:], *others.values(), getattr(layer, "key", None))[0]
            return self.call(layer, [signal(args[0]), key])
        if "y" in others:  # Where Keras 2's files put an operator's second operand.
            args = (*args, others.pop("y"))
        x, *rest = map(signal, tree.flatten(args))
        named = [each for each in map(signal, tree.flatten(others)) if isinstance(each, Signal)]
        mask = kwargs.get("mask")
        is_own = getattr(x, "mask", None) and is_own_mask(tree.flatten(args)[0], mask)
        if not is_own and isinstance(given := signal(mask), Signal):
            x = x._replace(mask=given.node)
        if not (KERAS_VERSION == 3 and named and mask is None):
            return self.call(layer, [x, *rest, *named])
        # Keras 3 gives no mask to a layer with an initial state, yet passes it on behind that.
        y, *states = self.call(layer, [x._replace(mask=None), *rest, *named])
        passes = y.rank == 3 and getattr(layer, "supports_masking", False)
        return [y._replace(mask=x.mask) if passes else y, *states]


class _Named:
    def __contains__(self, node: object) -> bool:
        return bool(getattr(node, "owner", ""))


def _unnamed(roots: list[Node]) -> list[Node]:
    """Return the nodes that the latest layer made, and those of earlier ones that they read."""
    return needed(roots, within_loop=False, known=_Named())


def _folded(x: Signal) -> Signal:
    """Replace a vector that depends on no input by a constant."""
    varying = (each for each in _unnamed([x.node]) if not isinstance(each, Constant))
    if isinstance(x.node, Constant) or any(
        y.owner or y.clock or isinstance(y, Input) for y in varying
    ):
        return x
    return x._replace(node=Constant(evaluate(x.node, {})))


def _check_axes(layer: keras.layers.Layer, x: Signal) -> None:
    """Every layer from here on must see the features as the last axis, and the steps before it."""
    if getattr(layer, "time_major", False) or getattr(layer, "keepdims", False):
        raise UnsupportedError("it has `time_major` or `keepdims`")
    axes = getattr(layer, "axis", -1)
    axes = tree.flatten(axes) if axes is not None else []
    is_scalar = not axes and isinstance(layer, keras.layers.Normalization)
    is_first = getattr(layer, "data_format", None) == "channels_first"
    if is_first or not (is_scalar or axes in ([-1], [x.rank - 1])):
        raise UnsupportedError("it works along another axis than the last")
