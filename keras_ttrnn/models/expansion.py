"""Turn a TT model into one of ordinary Keras layers."""

import warnings
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_ttrnn.backend.compat import all_layers, is_graph_model, twin_arguments
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.models.rebuilding import Rebuilder, walk

TT_LAYERS = (TTCell, TTSequenceLayer, TTDense, TTEmbedding)


def expand(model: Any) -> Any:
    """Return a copy of `model` in which every TT layer is its Keras twin, with equal outputs.

    It looks inside `RNN`, `StackedRNNCells`, `Bidirectional`, `TimeDistributed` and nested
    models. Shared layers stay shared. The copy has weights of its own, and is not compiled.

    Args:
        model: A built Sequential or functional model.
    """
    return with_twins(model, lambda layer, twin: twin.set_weights(layer.dense_weights()))


def with_twins(model: Any, transfer: Callable[[Any, Any], None]) -> Any:
    """Copy a model with twins for TT layers. `transfer(layer, twin)` may give one its weights."""
    if not is_graph_model(model):
        raise _opaque(model)
    if not model.built:
        raise ValueError("The model has no weights yet. Call it on some data, or build it, first.")
    twins = {}
    for *_, layer in walk(model):
        if isinstance(layer, TT_LAYERS):
            twins[id(layer)] = layer.twin.from_config(twin_arguments(layer.twin_config()))
        elif any(isinstance(inner, TT_LAYERS) for inner in all_layers(layer)):
            raise _opaque(layer)
    rebuilder = Rebuilder(twins, transfer)
    plain = rebuilder.rebuild(model)
    if masking := [layer.name for layer in rebuilder.made_to_mask if _yields_mask(layer)]:
        warnings.warn(
            f"Keras's own {masking} pass their mask on only while `supports_masking` is True, "
            "which files do not record. Set it again if you save and load the expanded model.",
            stacklevel=3,
        )
    return plain


def _yields_mask(layer: Any) -> bool:
    outputs = tf.nest.flatten(getattr(layer, "output", []))
    return any(getattr(output, "_keras_mask", None) is not None for output in outputs)


def _opaque(layer: Any) -> TypeError:
    return TypeError(
        "`expand` takes Sequential and functional models, and cannot see inside "
        f"{type(layer).__name__}. Build the Keras twin of each TT layer there, and call "
        "`twin.set_weights(layer.dense_weights())`."
    )
