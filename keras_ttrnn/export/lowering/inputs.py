"""Tell which of a model's inputs are sequences, and which hold ids."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from keras_ttrnn.backend.compat import input_structure, is_graph_model, keras, tree
from keras_ttrnn.backend.internals import calls
from keras_ttrnn.graph.clocks import Clock
from keras_ttrnn.graph.nodes import Input, Type
from keras_ttrnn.graph.schedule import Port
from keras_ttrnn.layers.embedding import TTEmbedding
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
        is_id = any(isinstance(each, keras.layers.Embedding | TTEmbedding) for each in users)
        clock = None
        is_one_id = is_id and shape == (1,) and len(model.inputs) > 1  # Such as a speaker's.
        if _is_sequence(shape, users, is_id) and not is_one_id:
            shape = shape[0] or lengths.get(name), *shape[1:]
            clock = Clock(shape[0], origins.setdefault(shape[0] or name, len(origins)))
        size = math.prod(shape[bool(clock) :])
        made.append(Port(name, Input(size, clock, Type.ID if is_id else Type.REAL), shape))
    return made


def _is_sequence(shape: tuple[Any, ...], users: list[Any], is_id: bool) -> bool:
    """What is only ever flattened, as a packed state is, counts as a vector."""
    reshapes = [each for each in users if isinstance(each, keras.layers.Reshape)]
    to_steps = [each for each in reshapes if len(each.target_shape) > 1]
    if None in shape or (shape and is_id):
        return True
    if len(shape) < 2:
        return bool(shape and to_steps) and len(to_steps) == len(users)
    flatten = keras.layers.Flatten | keras.layers.Reshape
    return bool(to_steps) or not all(isinstance(each, flatten) for each in users)


def _users(model: Any, index: int) -> Iterator[Any]:
    """Yield the first layers that do anything with one of a model's inputs."""
    if isinstance(model, keras.Sequential):
        layer = next((x for x in model.layers if not isinstance(x, DataDescription)), None)
        yield from _users(layer, 0) if is_graph_model(layer) else [layer]
        return
    same = {id(tree.flatten(model.input)[index])}
    for layer, arguments, outputs in calls(model):
        for place, tensor in enumerate(tree.flatten(arguments)):
            if id(tensor) in same and isinstance(layer, DataDescription):
                same.update(map(id, tree.flatten(outputs)))
            elif id(tensor) in same and not isinstance(layer, keras.layers.InputLayer):
                yield from _users(layer, place) if is_graph_model(layer) else [layer]
