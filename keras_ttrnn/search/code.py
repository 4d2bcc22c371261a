"""Write the TT layers of a model as Python."""

from typing import Any

from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.models.expansion import TT_LAYERS
from keras_ttrnn.models.rebuilding import walk

_NOT_SHOWN = ("name", "batch_input_shape", "format_version")


def constructor_calls(model: Any) -> list[str]:
    """Return a call for each TT layer, with its cores and rank and whatever is not a default."""
    found = (layer for *_, outer in walk(model) for layer in _tt_layers(outer))
    return [_call(layer) for layer in dict.fromkeys(found)]


def main_calls(model: Any) -> list[str]:
    """Return a call for each layer that has weights or pools, in a model that is one row."""

    def line(layer: Any) -> str:
        if hasattr(layer, "in_words"):  # It is not public.
            return f"# {layer.in_words}"
        name = type(layer).__name__
        return _call(layer, "_initializer") if layer.weights else f"keras.layers.{name}()"

    return [line(x) for x in model.layers if x.weights or "Pooling" in type(x).__name__]


def _tt_layers(outer: Any) -> list[Any]:
    """Return the TT layers in a layer or subclassed model, without the cells that they own."""
    inner = all_layers(outer) if isinstance(outer, keras.layers.Layer) else []
    layers = [layer for layer in inner if isinstance(layer, TT_LAYERS)]
    cells = [getattr(layer, "cell", None) for layer in layers]
    return [layer for layer in layers if layer not in cells]


def _call(layer: Any, *hidden: str) -> str:
    config = layer.get_config()
    names = ("input_dim", "output_dim") if "output_dim" in config else ("units",)
    sizes = [config.pop(name) for name in names]
    shown = {name: config.pop(name) for name in ("cores", "rank") if name in config}
    defaults = type(layer)(*sizes, **shown).get_config()
    for name, value in config.items():
        is_hidden = name in _NOT_SHOWN or name.endswith(hidden)
        if not is_hidden and value is not None and value != defaults.get(name):
            shown[name] = value
    words = [*map(str, sizes), *(f"{name}={value!r}" for name, value in shown.items())]
    package = "tt" if isinstance(layer, TT_LAYERS) else "keras.layers"
    return f"{package}.{type(layer).__name__}({', '.join(words)})"
