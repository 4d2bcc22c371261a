"""Make a model from another one's layers.

`Rebuilder` copies a model with some layers replaced, `find_obstacles` says which layers cannot be,
and `retraced` calls a functional model's own layers again on new inputs.
"""

import contextlib
import inspect
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

from keras_ttrnn.layers.backend.compat import is_graph_model, keras
from keras_ttrnn.layers.backend.internals import (
    Copy,
    forget_input_shape,
    is_a,
    left_behind,
    name_scope,
)
from keras_ttrnn.models import twins
from keras_ttrnn.models.copying import Copier, is_library, names_read, reachable

Layer: TypeAlias = keras.layers.Layer
Transfer = Callable[[Layer, Layer], None]  # Gives the weights of a layer to its replacement.

_CONSTRUCTION = ("get_config", "from_config")
# What a layer has and its twin lacks.
_UNMATCHED = {*twins.ROLES[0], *twins.ROLES[1], "dense_weights", "gate_mixing"}


def walk(
    layer: Layer, opens_subclasses: bool = False, parents: tuple[Layer, ...] = ()
) -> Iterator[tuple[Layer, ...]]:
    """Yield the path to each layer that `Rebuilder` can replace, and cannot see inside.

    A path runs from `layer` through nested models and wrappers. A shared layer has several.

    Args:
        opens_subclasses: Also go into subclassed models, and into the custom layers in them.
    """
    path = (*parents, layer)
    if opens_subclasses and any(map(is_subclassed, path)) and _is_custom(layer):
        inner = list(layer._flatten_layers(include_self=False, recursive=False))
    else:
        inner = layer.layers if is_graph_model(layer) else _parts(layer)
    if not (inner := [each for each in inner if not any(each is above for above in path)]):
        yield path
    for each in inner:
        yield from walk(each, opens_subclasses, path)


def is_subclassed(layer: Layer) -> bool:
    return isinstance(layer, keras.Model) and not is_graph_model(layer)


def additions(layer: Layer) -> list[str]:
    """Return what the user's subclass defines besides construction, and any patched method."""
    kind = type(layer)
    defined = [
        name for each in kind.__mro__ if not is_library(each.__module__) for name in vars(each)
    ]
    attributes = vars(layer).keys() - left_behind(layer)
    patched = [name for name in attributes if inspect.isfunction(getattr(kind, name, None))]
    return [
        *(x for x in defined if x == "__call__" or not (x.startswith("__") or x in _CONSTRUCTION)),
        *(x for x in patched if x not in ("build", "quantize")),  # Keras 3 wraps these itself.
    ]


class Rebuilder(Copier):
    """Copies a model. Afterwards, `copy(layer)` gives the copy or replacement of any of its layers.

    Args:
        replacements: For the `id` of each layer that is to go, a function that makes the new,
            unbuilt layer. It is given `copy`, for whatever it takes over from the old one.
        transfer: It is called with each old layer and its built replacement.
        widths: For the `id` of each layer whose replacement takes fewer inputs, how many.

    Attributes:
        made_to_mask: Replacements that pass their mask on only because they were told to.
    """

    def __init__(
        self,
        replacements: Mapping[int, Callable[[Copy], Layer]] | None = None,
        transfer: Transfer = lambda *_: None,
        widths: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__()
        self._widths = widths or {}
        self._replacements, self._transfer = replacements or {}, transfer
        self.made_to_mask: list[Layer] = []

    def rebuild(self, model: keras.Model) -> keras.Model:
        """Return the copy, which has weights of its own and is not compiled."""
        self._parents = {id(path[-1]): path[:-1] for path in walk(model, True)}
        return self.copy(model)

    def make(self, value: object) -> object:
        if id(value) in self._replacements:
            return self._replacement(value)
        if self._replacements and _only_constructs(value):
            return self._plain(value)
        made = super().make(value)
        if any(id(part) in self._widths for part in _parts(value)):
            forget_input_shape(made)
        return made

    def _plain(self, model: keras.Model) -> keras.Model:
        """Copy a subclass as a plain model. Loading a file of it would build the old layers."""
        plain: keras.Model = object.__new__(_library_base(model))
        vars(plain).update(vars(model), **left_behind(model))
        return keras.models.clone_model(plain, clone_function=self.copy)

    def _replacement(self, layer: Layer) -> Layer:
        twin = self._replacements[id(layer)](self.copy)
        with contextlib.ExitStack() as scopes:  # Files and PyTorch need distinct names for weights.
            for each in (*self._parents[id(layer)], layer):
                scopes.enter_context(name_scope(each.name))
            twins.build_like(twin, layer, self._widths.get(id(layer)))
        self._transfer(layer, twin)
        if layer.supports_masking and not twin.supports_masking:
            twin.supports_masking = True  # Keras 3.16's recurrent layers would drop the mask.
            self.made_to_mask.append(twin)
        return twin


def _only_constructs(value: keras.Model) -> bool:
    """Whether this is a subclass of a model that adds neither a method nor a weight."""
    if not is_graph_model(value) or is_library(type(value).__module__) or additions(value):
        return False
    wired = {id(weight) for layer in value.layers for weight in layer.weights}
    return wired.issuperset(map(id, value.weights))


def _is_custom(layer: Layer) -> bool:
    """Whether all that it does is the user's code. A subclass of `LSTM`, say, is not."""
    base = _library_base(layer)
    return is_subclassed(layer) or (base is Layer and type(layer) is not base)


def _library_base(layer: Layer) -> type:
    return next(kind for kind in type(layer).__mro__ if is_library(kind.__module__))


def _parts(layer: Layer) -> list[Layer]:
    """Return the layers that one of Keras's wrappers holds."""
    layers, kind = keras.layers, type(layer)
    if kind is layers.Bidirectional:
        return [layer.forward_layer, layer.backward_layer]
    if kind is layers.TimeDistributed:
        return [layer.layer]
    if kind is layers.StackedRNNCells:
        return list(layer.cells)
    return [layer.cell] if kind is layers.RNN else []


def find_obstacles(
    model: keras.Model, layers: list[Layer], opens_subclasses: bool = False
) -> dict[int, str]:
    """Return why a twin could not stand in, for the id of each of `layers` where that is so."""
    paths = list(walk(model, opens_subclasses))
    leaves = {id(path[-1]): path[-1] for path in paths}
    containers = {id(each): each for path in paths for each in path[:-1]}
    stops = {*leaves, *containers}
    # A container only calls its layers. Any other holder may do anything with them.
    held = [(each, _ids(reachable(each))) for each in leaves.values()]
    held += [(each, _ids(reachable(each, stops))) for each in containers.values()]
    reads = [(each, name) for each in containers.values() for name in _reads(each, stops)]

    def obstacles(layer: Layer) -> Iterator[str]:
        for part in (layer, twins.holder(layer)):
            bases = [kind for kind in type(part).__mro__ if is_library(kind.__module__)]
            for name in additions(part):
                if any(hasattr(kind, name) for kind in bases):
                    yield f"{type(part).__name__} has its own `{name}`"
        weights = _ids(twins.own_weights(layer))
        for other, ids in held:
            if other is not layer and ids & weights:
                yield f"its weights are tied to {type(other).__name__} {other.name!r}"
        for container, name in reads:
            if hasattr(twins.holder(layer), name):
                yield f"{type(container).__name__} reads `{name}`"

    return {id(layer): why for layer in layers if (why := next(obstacles(layer), None))}


def hidden_layers(model: keras.Model) -> Iterator[tuple[Layer, Layer]]:
    """Yield each layer that `walk` does not reach, after the layer or model that holds it."""
    reached = {id(each): each for path in walk(model) for each in path}
    for owner in reached.values():
        for each in reachable(owner, reached):
            if is_a(each, "keras.Layer") and each not in (owner, twins.holder(owner)):
                yield owner, each


def _ids(values: Iterable[object]) -> set[int]:
    return set(map(id, values))


def _reads(container: Layer, stops: set[int]) -> Iterator[str]:
    """Yield the unmatched attributes that the user's methods and functions there mention."""
    methods = (getattr(type(container), name, None) for name in additions(container))
    code = [each.fget if isinstance(each, property) else each for each in methods]
    for each in reachable([container, code], stops - {id(container)}):
        if type(each) is types.FunctionType and not is_library(each.__module__):
            yield from _UNMATCHED & {*names_read(each.__code__, "LOAD_ATTR", "LOAD_METHOD")}
