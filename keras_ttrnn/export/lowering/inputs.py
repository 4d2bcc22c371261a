"""Tell which of a model's inputs are sequences, and which hold ids."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from keras_ttrnn.export.lowering.layers import EMBEDDINGS
from keras_ttrnn.layers.backend.compat import input_structure, is_graph_model, keras, tree
from keras_ttrnn.layers.backend.internals import calls
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Input, Type
from keras_ttrnn.maths.graph.schedule import Port
from keras_ttrnn.models.carrying import named_inputs
from keras_ttrnn.models.description import DataDescription


def check_declared(model: Any) -> None:
    if input_structure(model) is None:
        raise ValueError(
            f"Model {model.name!r} is subclassed, or does not declare its input. This export needs "
            "a Sequential or functional model that starts with `keras.Input`."
        )


def ports(model: Any, lengths: Mapping[str, int]) -> list[Port]:
    """Each sequence has a clock of its own, unless their declared lengths are equal."""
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
        is_id = any(isinstance(each, EMBEDDINGS) for each in users)
        clock = None
        is_one_id = is_id and shape == (1,) and len(model.inputs) > 1  # Such as a speaker's.
        if _is_sequence(shape, users, is_id) and not is_one_id:
            shape = shape[0] or lengths.get(name), *shape[1:]
            clock = Clock(shape[0], origins.setdefault(shape[0] or name, len(origins)))
        size = math.prod(shape[bool(clock) :])
        made.append(Port(name, Input(size, clock, Type.ID if is_id else Type.REAL), shape))
    return made


def _is_sequence(shape: tuple[Any, ...], users: list[Any], is_id: bool) -> bool:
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


def _keeps_steps(layer: Any) -> bool:
    return isinstance(layer, keras.layers.Reshape) and len(layer.target_shape) > 1


def _users(model: Any, index: int) -> Iterator[Any]:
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
