"""Random inputs that reach a model's working range, whatever its inputs' units."""

from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.embedding import TTEmbedding

_STRENGTHS = 1, 0.3  # A model that the first saturates could hide a fault.


class Range(NamedTuple):
    centre: Any
    spread: Any


def in_order(layer: Any) -> list[Any]:
    """Return a model's layers from the input on, with those of inner models in their place."""
    is_model = isinstance(layer, keras.Model)
    return [each for inner in layer.layers for each in in_order(inner)] if is_model else [layer]


def working_range(model: Any, features: int) -> Range:
    """Return the inputs that the layers before the first with a kernel make standard."""
    centre, spread = np.zeros(1), np.ones(1)
    for layer in in_order(model):
        if own := _undone(layer):
            if {np.size(own.centre), np.size(own.spread)} <= {1, features}:
                centre = centre + spread * np.ravel(own.centre)
                spread = spread * np.ravel(own.spread)
        elif layer.weights:
            break
    if (schema := schema_of(model)) and schema.features and not centre.any():  # A forecast.
        centre = np.array([feature.fill for feature in schema.features])
    is_usable = np.isfinite(centre) & np.isfinite(spread)
    return Range(np.where(is_usable, centre, 0), np.where(is_usable, abs(spread), 1))


def random_inputs(
    model: Any, shape: tuple[int, ...], dtype: Any, seed: int, id_limit: int | None = None
) -> Values:
    """If the model masks, the last example is padded in three places.

    Args:
        id_limit: 0 if the input holds no ids. By default that is guessed.
    """
    generator, layers, dtype = np.random.default_rng(seed), all_layers(model), np.dtype(dtype)
    tables = [x.input_dim for x in layers if isinstance(x, TTEmbedding | keras.layers.Embedding)]
    centre, spread = working_range(model, shape[-1])
    if id_limit is None:  # Keras's inputs are floats by default, ids included.
        id_limit = min(tables, default=0) if len(shape) <= 2 or dtype.kind != "f" else 0
    if id_limit:
        x: Any = generator.integers(min(1, id_limit - 1), id_limit, shape)
    elif dtype.kind != "f" and not centre.any() and (spread == 1).all():  # Flags, or indices.
        x = generator.integers(2, size=shape)
    else:
        strengths = np.take(_STRENGTHS, seed + np.arange(shape[0]), mode="wrap")
        x = centre + spread * (generator.standard_normal(shape).T * strengths).T
        x = x if dtype.kind in "fb" else np.clip(x, np.iinfo(dtype).min, np.iinfo(dtype).max)
    for layer in layers:
        padding = 0 if getattr(layer, "mask_zero", False) else getattr(layer, "mask_value", None)
        if id_limit and not hasattr(layer, "mask_zero"):
            continue
        if padding is not None and len(shape) > 1 and shape[1] > 3:
            x[-1, [0, shape[1] // 2, -1]] = padding
    return np.asarray(x.astype(dtype))


def _undone(layer: Any) -> Range | None:
    """Return what a scaling layer turns into a centre of 0 and a spread of 1."""
    if isinstance(layer, keras.layers.Rescaling):
        with np.errstate(all="ignore"):
            return Range(-array(layer.offset) / array(layer.scale), 1 / array(layer.scale))
    if isinstance(layer, keras.layers.Normalization) and not layer.invert:
        return Range(array(layer.mean), np.sqrt(array(layer.variance)))
    if isinstance(layer, keras.layers.BatchNormalization):
        return Range(array(layer.moving_mean), np.sqrt(array(layer.moving_variance)))
    own = getattr(layer, "working_range", None)
    return Range(*own) if own else None
