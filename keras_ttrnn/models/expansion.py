"""Turn a TT model into one of ordinary Keras layers."""

import functools
import warnings

from keras_ttrnn.layers.backend.compat import is_graph_model, keras, tree, twin_arguments
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import ModReLU
from keras_ttrnn.models import twins
from keras_ttrnn.models.loading import refuse_pytorch
from keras_ttrnn.models.twins import Rebuilder, Transfer, find_obstacles, hidden_layers, walk

TT_LAYERS = (TTCell, TTSequenceLayer, TTDense, TTEmbedding)


def expand(model: keras.Model) -> keras.Model:
    """Return a copy of `model` in which every TT layer is its Keras twin, with equal outputs.

    It looks inside `RNN`, `StackedRNNCells`, `Bidirectional`, `TimeDistributed` and nested
    models. Shared layers stay shared. The copy has weights of its own, and is not compiled.

    It copies objects, not configs, as `compress` does. A layer that is not replaced keeps its
    class, attributes, weights and state, and its closures point at the copy's layers; a global
    variable still points at the original's. A replaced layer keeps its options, dtype policy,
    frozen weights and state. A Sequential or functional subclass keeps its class, unless it adds
    neither methods nor weights. If its `__init__` builds the layers, save the copy's weights alone.

    It refuses, by name, a TT layer with an overridden method or tied weights, and one inside a
    custom layer or a subclassed model. There, give each twin `layer.dense_weights()` yourself.

    Args:
        model: A built Sequential or functional model.
    """
    refuse_pytorch(model)
    return with_twins(model, _multiply_out)


def with_twins(model: keras.Model, transfer: Transfer) -> keras.Model:
    """Copy a model with twins for TT layers. `transfer(layer, twin)` may give one its weights."""
    if not is_graph_model(model):
        raise _opaque(model)
    if not model.built:
        raise ValueError("The model has no weights yet. Call it on some data, or build it, first.")
    for owner, layer in hidden_layers(model):
        if isinstance(layer, TT_LAYERS) and layer.built:
            raise _opaque(owner)
    layers = [path[-1] for path in walk(model) if isinstance(path[-1], TT_LAYERS)]
    obstacles = find_obstacles(model, layers)
    for layer in layers:
        if why := obstacles.get(id(layer)):
            raise TypeError(
                f"`expand` cannot replace {type(layer).__name__} {layer.name!r}: {why}. Build its "
                "Keras twin yourself, and call `twin.set_weights(layer.dense_weights())`."
            )
    rebuilder = Rebuilder({id(each): functools.partial(_twin, each) for each in layers}, transfer)
    plain = rebuilder.rebuild(model)
    if masking := [layer.name for layer in rebuilder.made_to_mask if _yields_mask(layer)]:
        warnings.warn(
            f"Keras's own {masking} pass their mask on only while `supports_masking` is True, "
            "which files do not record. Set it again if you save and load the expanded model.",
            stacklevel=3,
        )
    return plain


def _twin(layer: keras.layers.Layer, copy: Copy) -> keras.layers.Layer:
    return layer.twin.from_config(twin_arguments(twins.live_config(layer, layer.twin_config, copy)))


def _multiply_out(layer: keras.layers.Layer, twin: keras.layers.Layer) -> None:
    activation = getattr(twin, "activation", None)
    offset = [activation.offset] if isinstance(activation, ModReLU) else []
    for variable, value in zip(
        twins.own_weights(twin) + offset, layer.dense_weights(), strict=False
    ):
        variable.assign(value)


def _yields_mask(layer: keras.layers.Layer) -> bool:
    outputs = tree.flatten(getattr(layer, "output", []))
    return any(getattr(output, "_keras_mask", None) is not None for output in outputs)


def _opaque(layer: keras.layers.Layer) -> TypeError:
    return TypeError(
        "`expand` takes Sequential and functional models, and cannot see inside "
        f"{type(layer).__name__}. Build the Keras twin of each TT layer there, and call "
        "`twin.set_weights(layer.dense_weights())`."
    )
