"""Save a subclassed model whose layers were replaced. Its own `__init__` would build the old ones.

So the file holds the model's own config, and beside it that of each TT layer. Loading makes the
user's model, and replaces the layers again.
"""

import functools
from typing import Any

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras, register
from keras_ttrnn.models import twins
from keras_ttrnn.models.rebuilding import Rebuilder, is_subclassed, walk


@register
class Rewired:
    """A mix-in that goes before the user's class, and adds the TT layers to its config."""

    def get_config(self) -> dict[str, object]:
        plain: keras.Model = object.__new__(type(self).__bases__[1])
        vars(plain).update(vars(self))
        model = keras.saving.serialize_keras_object(plain)
        model.pop("compile_config", None)
        # By their place, because the names that Keras gives differ from one process to the next.
        layers = [keras.layers.serialize(x) if hasattr(x, "twin") else None for x in _layers(self)]
        return {"model": model, "twins": layers, "format_version": arguments.FORMAT_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: object = None) -> keras.Model:
        arguments.check_format_version(config["format_version"])
        model = keras.saving.deserialize_keras_object(config["model"], custom_objects)
        if not model.built and (shapes := config["model"].get("build_config")):
            model.build_from_config(shapes)
            model.built = True
        if len(layers := _layers(model)) != len(config["twins"]):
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


def _layers(model: keras.Model) -> list[keras.layers.Layer]:
    leaves = dict.fromkeys(path[-1] for path in walk(model, opens_subclasses=True))
    return [layer for layer in leaves if layer.built and twins.own_weights(layer)]


def _twin(stored: dict[str, object], _: object) -> keras.layers.Layer:
    return keras.layers.deserialize({k: v for k, v in stored.items() if k != "build_config"})
