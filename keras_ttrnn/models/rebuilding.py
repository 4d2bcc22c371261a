"""Copy a model with some of its layers replaced, wherever they lie."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from keras_ttrnn.layers.backend.compat import is_graph_model, keras
from keras_ttrnn.layers.backend.internals import Copy, forget_input_shape, left_behind, name_scope
from keras_ttrnn.models.copying import Copier, is_library
from keras_ttrnn.models.twins import build_like

_CONSTRUCTION = ("get_config", "from_config")


def walk(
    layer: Any, opens_subclasses: bool = False, parents: tuple[Any, ...] = ()
) -> Iterator[tuple[Any, ...]]:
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


def is_subclassed(layer: Any) -> bool:
    return isinstance(layer, keras.Model) and not is_graph_model(layer)


def additions(layer: Any) -> list[str]:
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
        transfer: Gives a built replacement its weights: it is called with the old and the new.
        widths: For the `id` of each layer whose replacement takes fewer inputs, how many.

    Attributes:
        made_to_mask: Replacements that pass their mask on only because they were told to.
    """

    def __init__(
        self,
        replacements: Mapping[int, Callable[[Copy], Any]] | None = None,
        transfer: Callable[[Any, Any], None] = lambda *_: None,
        widths: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__()
        self._widths = widths or {}
        self._replacements, self._transfer = replacements or {}, transfer
        self.made_to_mask: list[Any] = []

    def rebuild(self, model: Any) -> Any:
        """Return the copy, which has weights of its own and is not compiled."""
        self._parents = {id(path[-1]): path[:-1] for path in walk(model, True)}
        return self.copy(model)

    def make(self, value: Any) -> Any:
        if id(value) in self._replacements:
            return self._replacement(value)
        if self._replacements and _only_constructs(value):
            return self._plain(value)
        made = super().make(value)
        if any(id(part) in self._widths for part in _parts(value)):
            forget_input_shape(made)
        return made

    def _plain(self, model: Any) -> Any:
        """Copy a subclass as a plain model. Loading a file of it would build the old layers."""
        plain: Any = object.__new__(_library_base(model))
        vars(plain).update(vars(model), **left_behind(model))
        return keras.models.clone_model(plain, clone_function=self.copy)

    def _replacement(self, layer: Any) -> Any:
        twin = self._replacements[id(layer)](self.copy)
        with contextlib.ExitStack() as scopes:  # Files and PyTorch need distinct names for weights.
            for each in (*self._parents[id(layer)], layer):
                scopes.enter_context(name_scope(each.name))
            build_like(twin, layer, self._widths.get(id(layer)))
        self._transfer(layer, twin)
        if layer.supports_masking and not twin.supports_masking:
            twin.supports_masking = True  # Keras 3.16's recurrent layers would drop the mask.
            self.made_to_mask.append(twin)
        return twin


def _only_constructs(value: Any) -> bool:
    """Whether this is a subclass of a model that adds neither a method nor a weight."""
    if not is_graph_model(value) or is_library(type(value).__module__) or additions(value):
        return False
    wired = {id(weight) for layer in value.layers for weight in layer.weights}
    return wired.issuperset(map(id, value.weights))


def _is_custom(layer: Any) -> bool:
    """Whether all that it does is the user's code. A subclass of `LSTM`, say, is not."""
    base = _library_base(layer)
    return is_subclassed(layer) or (base is keras.layers.Layer and type(layer) is not base)


def _library_base(layer: Any) -> Any:
    return next(kind for kind in type(layer).__mro__ if is_library(kind.__module__))


def _parts(layer: Any) -> list[Any]:
    """Return the layers that one of Keras's wrappers holds."""
    layers, kind = keras.layers, type(layer)
    if kind is layers.Bidirectional:
        return [layer.forward_layer, layer.backward_layer]
    if kind is layers.TimeDistributed:
        return [layer.layer]
    if kind is layers.StackedRNNCells:
        return list(layer.cells)
    return [layer.cell] if kind is layers.RNN else []
