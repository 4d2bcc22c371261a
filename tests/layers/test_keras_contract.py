"""What people do with Keras's layers, done with ours."""

import copy

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, keras, tree
from keras_ttrnn.layers.backend.ops import as_array, ops
from tests.oracle import (
    assert_close,
    keras_2_only,
    keras_3_only,
    on_forms,
    outputs_and_gradients,
    randomize,
    recurrent,
    slow,
    tensor,
    tensorflow_only,
    twins,
)


@pytest.fixture
def x(rng):
    return rng.normal(size=(7, 10, 5)).astype("float32")


@pytest.fixture
def set_policy():
    yield keras.mixed_precision.set_global_policy
    keras.mixed_precision.set_global_policy("float32")


def normalized(x):
    return x * ops.rsqrt(ops.sum(x * x, 1, keepdims=True))


def regressor(form, **kwargs):
    return keras.Sequential(
        [keras.Input((None, 5)), recurrent("lstm", form, **kwargs), tt.TTDense(2)]
    )


@pytest.mark.backend
@pytest.mark.slow
def test_fit_gives_one_result_however_it_runs(x):
    """The batches hold 4 and then 3 sequences."""
    start, results = regressor("cell").get_weights(), []
    for form, options in [
        ("cell", {}),
        ("layer", {}),
        ("layer", {"jit_compile": BACKEND != "torch"}),  # PyTorch's needs a C++ compiler.
        ("layer", {"run_eagerly": True}),
    ]:
        model = regressor(form)
        model.set_weights(start)
        model.compile(keras.optimizers.SGD(0.1), "mse", **options)
        losses = model.fit(x, x[:, -1, :2], 4, epochs=3, shuffle=False, verbose=0).history["loss"]
        assert losses[-1] < losses[0]
        results.append(model.get_weights())
    for result in results[1:]:
        assert_close(result, results[0])


@on_forms(
    "form options",
    ("native", {"unroll": True}),
    ("einsum", {"activation": normalized}),
    ("cell", {"activation": normalized, "unroll": True}),
)
def test_options_that_take_the_ordinary_loop(form, options, x, rng):
    ours, theirs = twins("lstm", form, rng, x.shape, return_sequences=True, **options)
    assert_close(ours(x), theirs(x))


@pytest.mark.backend
@pytest.mark.stack
@pytest.mark.optimized
@on_forms(
    "form dtype tolerance",
    ("native", "float32", 1e-6),
    ("native", "mixed_bfloat16", 0.05),
    ("einsum", "mixed_float16", 0.01, slow),
    ("einsum", "mixed_bfloat16", 0.05, slow),
    ("cell", "mixed_float16", 0.01),
)
def test_stateful(form, dtype, tolerance, set_policy, x, rng):
    set_policy(dtype)
    layer = recurrent("lstm", form, stateful=True, return_sequences=True)
    layer.build(x.shape)
    _, _, gradients = outputs_and_gradients(layer, tensor(x[:, :5]))
    assert {ops.dtype(gradient) for gradient in gradients} == {"float32"}
    assert all(np.isfinite(g).all() and g.any() for g in map(as_array, gradients))
    layer.reset_states()
    first = layer(tensor(x[:, :5]))
    assert ops.dtype(first) == dtype.removeprefix("mixed_")
    assert all(weight.dtype == np.float32 for weight in layer.get_weights())

    theirs = keras.layers.LSTM(12, return_sequences=True, dtype="float32")
    theirs.build(x.shape)
    theirs.set_weights(layer.cell.dense_weights())
    second = keras.Sequential([layer]).predict_on_batch(x[:, 5:])
    assert_close(np.hstack([as_array(first), second]), theirs(x), tolerance)
    layer.reset_states()
    assert_close(layer(tensor(x[:, :5])), first, 0)


@pytest.mark.slow
def test_mixed_precision_model_trains(set_policy):
    set_policy("mixed_float16")
    model = keras.Sequential(
        [keras.Input((3,)), tt.TTEmbedding(5000, 5), tt.TTGRU(12), tt.TTDense(1)]
    )
    model.compile(keras.optimizers.Adam(0.01), "mse")
    losses = model.fit(np.full((2, 3), 4999.0), np.ones(2), epochs=20, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2


@pytest.mark.backend
@keras_3_only
@on_forms("form", "native", "cell")
def test_integer_inputs(form, rng):
    ours, theirs = twins("gru", form, rng, (2, 3, 5))
    counts = tensor(rng.integers(3, size=(2, 3, 5)), "int32")
    assert_close(ours(counts), theirs(ops.cast(counts, "float32")))


def test_an_initializer_that_has_no_config(x):
    class Small(keras.initializers.Initializer):
        def __call__(self, shape, dtype=None):
            return tensor(np.full(shape, 0.01))

        def get_config(self):
            raise NotImplementedError

    layer = tt.TTLSTM(12, kernel_initializer=Small())
    layer(x)
    assert not hasattr(layer, "no_such_argument")
    assert_close(layer.dense_weights()[0], np.full((5, 48), 0.01))


def test_stacked_cells_with_unknown_sizes(rng):
    inputs = keras.Input((None, 7))
    ours = keras.layers.RNN([tt.TTLSTMCell(16), tt.TTGRUCell(12)], return_state=True)
    theirs = keras.layers.RNN(
        [keras.layers.LSTMCell(16), keras.layers.GRUCell(12)], return_state=True
    )
    outputs, expected = tree.flatten(ours(inputs)), tree.flatten(theirs(inputs))
    assert [tuple(y.shape) for y in outputs] == [(None, 12), (None, 16), (None, 16), (None, 12)]
    theirs.set_weights(
        [w for cell in randomize(ours, rng).cell.cells for w in cell.dense_weights()]
    )
    x = rng.normal(size=(3, 4, 7))
    assert_close(*(keras.Model(inputs, y).predict(x, verbose=0) for y in (outputs, expected)))


@pytest.mark.backend
@pytest.mark.stack
@on_forms("form", "native", "cell")
def test_encoder_hands_its_state_to_a_decoder(form, x, rng):
    inputs, outputs = keras.Input((None, 5)), []
    encoders = twins("lstm", form, rng, x.shape, return_state=True)
    decoders = twins("lstm", form, rng, x.shape, return_sequences=True)
    for encoder, decoder in zip(encoders, decoders, strict=True):
        outputs.append(decoder(inputs, initial_state=list(encoder(inputs)[1:])))
    assert_close(*keras.Model(inputs, outputs)(x))


@on_forms("form", "native", "einsum")
def test_time_distributed(form, rng):
    ours, theirs = twins("gru", form, rng, (None, 4, 5))
    x = tensor(rng.normal(size=(2, 3, 4, 5)))
    assert_close(keras.layers.TimeDistributed(ours)(x), keras.layers.TimeDistributed(theirs)(x))


@tensorflow_only
@on_forms("form", "native", ("cell", slow))
def test_subclassed_model_with_a_frozen_layer_in_a_custom_loop(form, x):
    class Network(keras.Model):
        def __init__(self):
            super().__init__()
            self.first = tt.TTDense(5)
            self.frozen = recurrent("lstm", form)
            self.frozen.trainable = False

        def call(self, inputs):
            return self.frozen(self.first(inputs))

    model, optimizer = Network(), keras.optimizers.SGD(0.1)
    model(x)

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(model(x, training=True) ** 2)
        weights = model.trainable_weights
        optimizer.apply_gradients(zip(tape.gradient(loss, weights), weights, strict=True))
        return loss

    frozen = model.frozen.get_weights()
    assert len(model.trainable_weights) == 3
    assert step() > step()
    assert_close(model.frozen.get_weights(), frozen, 0)


@on_forms("form", "native", ("cell", slow))
def test_clone_and_deepcopy(form, x, rng):
    model = randomize(regressor(form, rank=(np.int64(2),)), rng)
    clone = keras.models.clone_model(model)
    assert not np.allclose(as_array(clone(x)), as_array(model(x)))
    clone.set_weights(model.get_weights())
    assert_close([clone(x), copy.deepcopy(model)(x)], [model(x)] * 2)


@pytest.mark.stack
@tensorflow_only
def test_ragged_and_sparse_inputs(rng):
    embedding, dense = tt.TTEmbedding(9, 4), tt.TTDense(3)
    outputs = tf.ragged.constant([[1, 2], [3]])
    assert_close(embedding(outputs).flat_values, embedding(outputs.flat_values))
    x = tf.constant([[0.0, 1, 0, 2]])
    assert_close(dense(tf.sparse.from_dense(x)), dense(x))


@pytest.mark.stack
@tensorflow_only
@keras_2_only
def test_time_major_and_ragged_sequences(x, rng):
    ours, theirs = twins("gru", "layer", rng, (None, None, 5), time_major=True)
    assert_close(ours(x), theirs(x))
    ours, theirs = twins("gru", "layer", rng, (None, None, 5))
    ragged = tf.RaggedTensor.from_row_lengths(x[0], [3, 7])
    assert_close(ours(ragged), theirs(ragged))
