"""Models that between them hold every layer that C and ONNX take, and inputs for them."""

import shutil

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.tasks.layers import CausalBlock
from tests.oracle import IS_KERAS_3, randomize

L = keras.layers
PADDING = -7.0
needs_compiler = pytest.mark.skipif(not compiler.find(), reason="there is no C compiler")


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {programs}")


def sequential(shape, *layers, **kwargs):
    return keras.Sequential([keras.Input(shape, **kwargs), *layers])


def dense_cells():
    every = {"return_sequences": True}
    return sequential(
        (None, 5),
        L.LSTM(9, **every),
        L.GRU(17, reset_after=False, recurrent_activation="hard_sigmoid", **every),
        L.GRU(4, use_bias=False, activation="softsign", **every),
        L.RNN([L.SimpleRNNCell(6), tt.TTLSTMCell(7), L.GRUCell(3)]),
    )


def surroundings():
    inputs = keras.Input((None, 6))
    x = L.Normalization(mean=np.arange(6.0), variance=np.arange(1.0, 7))(inputs)
    x = L.SpatialDropout1D(0.5)(L.Conv1D(8, 3, padding="causal", activation="relu")(x))
    wide = L.Conv1D(8, 3, padding="causal", dilation_rate=2)(L.BatchNormalization()(x))
    x = L.LayerNormalization()(L.Add()([x, tt.TTGRU(8, return_sequences=True)(wide)]))
    x = sequential((None, 8), L.TimeDistributed(tt.TTDense(8)), L.Conv1D(8, 1))(x) * 0.5 + x
    a, b = L.GlobalAveragePooling1D()(x), L.GlobalMaxPooling1D()(x)
    merges = L.Subtract, L.Multiply, L.Average, L.Maximum, L.Minimum
    x = L.Concatenate()([merge()([a, b]) for merge in merges])
    return keras.Model(inputs, L.UnitNormalization()(L.Rescaling(2.0, 1.0)(x)))


def activations():
    names = "elu selu gelu swish mish softplus softsign exponential hard_sigmoid softmax sigmoid"
    names += " relu6 leaky_relu hard_silu hard_tanh log_softmax" * IS_KERAS_3
    layers = [L.Activation(name) for name in names.split()]
    layers += [L.ReLU(1.5, 0.1, 0.5), L.ReLU(), L.LeakyReLU(0.3), L.ELU(0.7), L.Softmax()]
    layers += [L.PReLU(shared_axes=[1]), L.Dense(3, activation=L.LeakyReLU(0.1))]
    layers += [L.RMSNormalization()] if hasattr(L, "RMSNormalization") else []
    inputs = keras.Input((None, 4))
    return keras.Model(inputs, L.Concatenate()([layer(inputs) for layer in layers]))


def masked():
    inputs = keras.Input((None, 3))
    x = L.Dense(6)(L.Masking(PADDING)(inputs))
    y = tt.TTLSTM(6, return_sequences=True)(x)
    zeroed = tt.TTGRU(6, return_sequences=True, zero_output_for_mask=True)(y)
    merged = L.Concatenate()([L.Add()([x, zeroed]), L.Multiply()([x, y])])
    ends = L.GlobalAveragePooling1D(), L.GlobalMaxPooling1D(), L.GRU(2)
    return keras.Model(inputs, L.Concatenate()([end(merged) for end in ends]))


def text():
    table = tt.TTEmbedding(97, 10, cores=3, rank=3, mask_zero=True)
    orthogonal = tt.TTSimpleRNN(12, orthogonal=True, rank=1, return_sequences=True)
    return sequential((None,), table, orthogonal, tt.TTDense(5), dtype="int32")


def both_ways():
    return sequential(
        (None,),
        L.Embedding(11, 4, mask_zero=True),
        L.Bidirectional(tt.TTLSTM(6, return_sequences=True)),
        L.Bidirectional(L.GRU(3, return_sequences=True), merge_mode="ave"),
        L.Bidirectional(L.SimpleRNN(2), merge_mode="mul"),
    )


def regrouped():
    return sequential(
        (None, 2, 3),
        L.Reshape((-1, 2)),
        L.GRU(4, return_sequences=True, go_backwards=True),
        L.MaxPooling1D(2),
        L.AveragePooling1D(2),
    )


def strided():
    blocks = CausalBlock(6), CausalBlock(5, stride=2), L.MaxPooling1D(2)
    return sequential((None, 4), *blocks, L.GRU(3, return_sequences=True))


def low_rank_table():
    return sequential((None,), tt.TTEmbedding(30, 7, factoring="low_rank", rank=3), L.GRU(3))


def vectors():
    return sequential((13,), tt.TTDense(21, cores=3, activation="tanh"), L.Dense(2))


STREAMING = (dense_cells, surroundings, activations, masked, text, low_rank_table)
MODELS = (*STREAMING, strided, both_ways, regrouped, vectors)


def with_weights(model, rng, scale=0.3):
    randomize(model, rng, scale)
    for layer in all_layers(model):
        if isinstance(layer, L.BatchNormalization):
            layer.moving_variance.assign(0.5 + np.abs(as_array(layer.moving_variance)))
    return model


def inputs_for(model, rng, steps=7, count=3):
    """The first example has padding in front, in the middle and behind, if the model masks."""
    _, length, *features = model.input_shape
    shape, first = (count, length or steps, *features), all_layers(model)
    tables = [layer.input_dim for layer in first if hasattr(layer, "mask_zero")]
    x = rng.integers(1, tables[0], shape, "int32") if tables else rng.normal(size=shape)
    if tables or any(isinstance(layer, L.Masking) for layer in first):
        x[0, [0, steps // 2, -1]] = 0 if tables else PADDING
    return x if tables else x.astype("float32")
