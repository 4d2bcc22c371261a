"""Swap a model's layers for their twins: a TT layer and the Keras layer that it stands in for.

`Rebuilder` copies a model with some layers replaced, and `find_obstacles` says which cannot be.
"""

import contextlib
import functools
import inspect
import math
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import (
    KERAS_VERSION,
    Tensor,
    is_graph_model,
    keras,
    register,
    tree,
)
from keras_ttrnn.layers.backend.internals import (
    Copy,
    attributes,
    forget_input_shape,
    is_a,
    is_bookkeeping,
    left_behind,
    name_scope,
)
from keras_ttrnn.layers.engine.activations import modrelu
from keras_ttrnn.models.copying import Copier, is_library, names_read, overridden, reachable

Layer: TypeAlias = keras.layers.Layer
Transfer = Callable[[Layer, Layer], None]  # Gives the weights of a layer to its replacement.

# Where each role's variables are: in Keras's layers, and in ours.
_ROLES = (
    ("kernel", "kernel_cores", "embeddings", "embeddings_cores"),
    ("recurrent_kernel", "recurrent_kernel_cores"),
    ("bias",),
)

_CONSTRUCTION = ("get_config", "from_config")
# What a layer has and its twin lacks.
_UNMATCHED = {*_ROLES[0], *_ROLES[1], "dense_weights", "gate_mixing"}
_FUNCTIONS = ("activation", "_initializer", "_regularizer", "_constraint")


def holder(layer: Layer) -> Layer:
    """Return the layer that has the weights: a recurrent layer's cell."""
    return getattr(layer, "cell", layer)


def by_role(layer: Layer) -> list[list[Tensor]]:
    """Return the variables of the kernel, recurrent kernel and bias, but no activation's."""
    found = ([getattr(holder(layer), name, None) for name in names] for names in _ROLES)
    return [[each for each in tree.flatten(role) if each is not None] for role in found]


def own_weights(layer: Layer) -> list[Tensor]:
    return [variable for role in by_role(layer) for variable in role]


def count_parameters(model: keras.Model) -> int:
    # Keras 2 lists a vocabulary among the weights, with no shape.
    shapes = {id(each): each.shape for each in model.weights if hasattr(each, "shape")}
    return sum(map(math.prod, shapes.values()))


def live_config(
    layer: Layer, get_config: Callable[[], dict[str, Any]], copy: Copy
) -> dict[str, Any]:
    """Return a config that holds functions and layers as objects, serializable or not."""
    live = {}
    with contextlib.ExitStack() as hidden:
        for owner in dict.fromkeys((holder(layer), layer)):
            for name, value in attributes(owner).items():
                if name.endswith(_FUNCTIONS) and _is_live(name, value):
                    live[name.lstrip("_")] = value
                    blank = keras.activations.linear if name.endswith("activation") else None
                    hidden.enter_context(overridden(owner, **{name: blank}))
        config = get_config()
    basics = {"name": layer.name, "trainable": layer.trainable, "dtype": layer.dtype_policy.name}
    known = {*config, "activity_regularizer"}
    return {**basics, **config, **{name: copy(live[name]) for name in live.keys() & known}}


def _is_live(name: str, value: object) -> bool:
    # Keras's initializers are made anew, because one that is used twice repeats its numbers.
    is_stock = name.endswith("_initializer") and is_bookkeeping(value)
    return callable(value) and not is_stock and value is not modrelu


def _build_like(twin: Layer, layer: Layer, width: int | None = None) -> None:
    """Build `twin` for the inputs of `layer`, with its states and with the same weights frozen."""
    states = tree.flatten(layer.states) if getattr(layer, "stateful", False) else []
    shape = [states[0].shape[0] if states else None, width or _width(layer)]
    if holder(layer) is not layer or hasattr(twin, "kernel_size"):
        shape.insert(0 if getattr(layer, "time_major", False) else 1, None)
    twin.build(tuple(shape))
    twin.built = True
    for state, value in zip(tree.flatten(twin.states) if states else [], states, strict=True):
        state.assign(np.array(value.numpy()))
    if holder(twin).trainable != holder(layer).trainable:
        holder(twin).trainable = holder(layer).trainable
    if KERAS_VERSION == 3:  # Keras 2 freezes whole layers only.
        for old, new in zip(by_role(layer), by_role(twin), strict=True):
            for variable in new:
                variable.trainable = any(each.trainable for each in old)


def _width(layer: Layer) -> int:
    if hasattr(layer, "input_dim") and hasattr(layer, "output_dim"):
        return 1  # A table takes indices of any shape.
    kernel = layer.dense_weights()[0] if hasattr(layer, "twin") else by_role(layer)[0][0]
    return int(kernel.shape[-2])


# Replacing the layers of a model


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
        replacements: Mapping[int, Callable[[Copy], Layer]] = {},
        transfer: Transfer = lambda *_: None,
        widths: Mapping[int, int] = {},
    ) -> None:
        super().__init__()
        self._replacements, self._transfer, self._widths = replacements, transfer, widths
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
            _build_like(twin, layer, self._widths.get(id(layer)))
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
        for part in (layer, holder(layer)):
            bases = [kind for kind in type(part).__mro__ if is_library(kind.__module__)]
            for name in additions(part):
                if any(hasattr(kind, name) for kind in bases):
                    yield f"{type(part).__name__} has its own `{name}`"
        weights = _ids(own_weights(layer))
        for other, ids in held:
            if other is not layer and ids & weights:
                yield f"its weights are tied to {type(other).__name__} {other.name!r}"
        for container, name in reads:
            if hasattr(holder(layer), name):
                yield f"{type(container).__name__} reads `{name}`"

    return {id(layer): why for layer in layers if (why := next(obstacles(layer), None))}


def hidden_layers(model: keras.Model) -> Iterator[tuple[Layer, Layer]]:
    """Yield each layer that `walk` does not reach, after the layer or model that holds it."""
    reached = {id(each): each for path in walk(model) for each in path}
    for owner in reached.values():
        for each in reachable(owner, reached):
            if is_a(each, "keras.Layer") and each not in (owner, holder(owner)):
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


@register
class Rewired:
    """A mix-in that lets a subclassed model be saved after its layers were replaced.

    Its own `__init__` would build the old ones. So the file holds the model's own config, and
    beside it that of each TT layer. Loading makes the user's model, and replaces the layers again.
    """

    def get_config(self) -> dict[str, object]:
        plain: keras.Model = object.__new__(type(self).__bases__[1])
        vars(plain).update(vars(self))
        model = keras.saving.serialize_keras_object(plain)
        model.pop("compile_config", None)
        # By their place, because the names that Keras gives differ from one process to the next.
        layers = [
            keras.layers.serialize(x) if hasattr(x, "twin") else None
            for x in _weighted_layers(self)
        ]
        return {"model": model, "twins": layers, "format_version": arguments.FORMAT_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: object = None) -> keras.Model:
        arguments.check_format_version(config["format_version"])
        model = keras.saving.deserialize_keras_object(config["model"], custom_objects)
        if not model.built and (shapes := config["model"].get("build_config")):
            model.build_from_config(shapes)
            model.built = True
        if len(layers := _weighted_layers(model)) != len(config["twins"]):
            raise ValueError(
                f"{type(model).__name__} was saved with {len(config['twins'])} layers that hold "
                f"matrices, and its code now builds {len(layers)}."
            )
        replacements = {
            id(layer): functools.partial(_twin, twin)
            for layer, twin in zip(layers, config["twins"], strict=True)
            if twin is not None and not hasattr(layer, "twin")
        }
        return make_loadable(Rebuilder(replacements).rebuild(model))


def make_loadable(model: keras.Model) -> keras.Model:
    """Give each subclassed model in it that holds TT layers a class that records them."""
    for *holders, layer in walk(model, opens_subclasses=True):
        for each in holders if hasattr(layer, "twin") else ():
            if is_subclassed(each) and not isinstance(each, Rewired):
                object.__setattr__(each, "__class__", _rewired(each.__class__))
    return model


@functools.cache
def _rewired(kind: type) -> type:
    made = type(kind.__name__, (Rewired, kind), {"__module__": kind.__module__})
    keras.utils.register_keras_serializable("keras_ttrnn", Rewired.__name__)(made)
    return made


def _weighted_layers(model: keras.Model) -> list[Layer]:
    leaves = dict.fromkeys(path[-1] for path in walk(model, opens_subclasses=True))
    return [layer for layer in leaves if layer.built and own_weights(layer)]


def _twin(stored: dict[str, object], _: object) -> Layer:
    return keras.layers.deserialize({k: v for k, v in stored.items() if k != "build_config"})
