"""Find the layers that cannot be replaced, because the user's code depends on what they are."""

import types
from collections.abc import Iterator
from typing import Any

from keras_ttrnn.layers.backend.internals import is_a
from keras_ttrnn.models import twins
from keras_ttrnn.models.copying import is_library, names_read, reachable
from keras_ttrnn.models.rebuilding import additions, walk

# What a layer has and its twin lacks.
_UNMATCHED = {*twins.ROLES[0], *twins.ROLES[1], "dense_weights", "gate_mixing"}


def find_obstacles(model: Any, layers: list[Any], opens_subclasses: bool = False) -> dict[int, str]:
    """Return why a twin could not stand in, for the id of each of `layers` where that is so."""
    paths = list(walk(model, opens_subclasses))
    leaves = {id(path[-1]): path[-1] for path in paths}
    containers = {id(each): each for path in paths for each in path[:-1]}
    stops = {*leaves, *containers}
    # A container only calls its layers. Any other holder may do anything with them.
    held = [(each, _ids(reachable(each))) for each in leaves.values()]
    held += [(each, _ids(reachable(each, stops))) for each in containers.values()]
    reads = [(each, name) for each in containers.values() for name in _reads(each, stops)]

    def obstacles(layer: Any) -> Iterator[str]:
        for part in (layer, twins.holder(layer)):
            for name in additions(part):
                if any(
                    hasattr(kind, name)
                    for kind in type(part).__mro__
                    if is_library(kind.__module__)
                ):
                    yield f"{type(part).__name__} has its own `{name}`"
        weights = _ids(twins.own_weights(layer))
        for other, ids in held:
            if other is not layer and ids & weights:
                yield f"its weights are tied to {type(other).__name__} {other.name!r}"
        for container, name in reads:
            if hasattr(twins.holder(layer), name):
                yield f"{type(container).__name__} reads `{name}`"

    return {id(layer): why for layer in layers if (why := next(obstacles(layer), None))}


def hidden_layers(model: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each layer that `walk` does not reach, after the layer or model that holds it."""
    reached = {id(each): each for path in walk(model) for each in path}
    for owner in reached.values():
        for each in reachable(owner, reached):
            if is_a(each, "keras.Layer") and each not in (owner, twins.holder(owner)):
                yield owner, each


def _ids(values: Any) -> set[int]:
    return set(map(id, values))


def _reads(container: Any, stops: set[int]) -> Iterator[str]:
    """Yield the unmatched attributes that the user's methods and functions there mention."""
    methods = (getattr(type(container), name, None) for name in additions(container))
    code = [each.fget if isinstance(each, property) else each for each in methods]
    for each in reachable([container, code], stops - {id(container)}):
        if type(each) is types.FunctionType and not is_library(each.__module__):
            yield from _UNMATCHED.intersection(
                names_read(each.__code__, "LOAD_ATTR", "LOAD_METHOD")
            )
