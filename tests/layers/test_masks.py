import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, keras
from tests.oracle import (
    assert_close,
    assert_same_function,
    on_forms,
    outputs_and_gradients,
    randomize,
    recurrent,
    slow,
    tensor,
    tensorflow_only,
    twins,
)

# Three real steps: in front, behind and spread out. Then a sequence with none.
MASK = np.array(
    [[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1], [0, 1, 0, 0, 1, 1, 0], [0] * 7], bool
)


@pytest.fixture
def padded(rng):
    return tensor(np.where(MASK[..., None], rng.normal(size=(4, 7, 5)), 1e6))


@pytest.mark.backend
@on_forms(
    "form return_sequences options",
    ("native", False, {}),
    ("native", True, {"go_backwards": True}),
    ("native", True, {"zero_output_for_mask": True}),
    ("einsum", True, {}, slow),
    ("einsum", False, {"go_backwards": True}, slow),
    ("cell", False, {"zero_output_for_mask": True}),
    ("cell", True, {"go_backwards": True}, slow),
    ("native", False, {"zero_output_for_mask": True}),
)
def test_masked_steps(form, return_sequences, options, padded, rng):
    def call(layer, x, h):
        # Before the first real step, Keras's output is 0 on TensorFlow, and `h` on the others.
        shown = h if BACKEND == "tensorflow" else 0 * h
        return layer(x, mask=tensor(MASK, "bool"), initial_state=[shown, -h])

    options = {"return_sequences": return_sequences, "return_state": True, **options}
    ours, theirs = twins("lstm", form, rng, padded.shape, **options)
    state = tensor(rng.normal(size=(4, 12)))
    assert_same_function(ours, theirs, rng, padded, state, call=call)


@pytest.mark.stack
@on_forms("form return_sequences", ("native", True), ("einsum", False, slow), ("cell", True, slow))
def test_bidirectional(form, return_sequences, padded, rng):
    ours = keras.layers.Bidirectional(recurrent("gru", form, return_sequences=return_sequences))
    theirs = keras.layers.Bidirectional(keras.layers.GRU(12, return_sequences=return_sequences))
    ours(padded), theirs(padded)
    randomize(ours, rng)
    theirs.set_weights(
        ours.forward_layer.cell.dense_weights() + ours.backward_layer.cell.dense_weights()
    )
    mask = tensor(MASK, "bool")
    assert_close(ours(padded, mask=mask), theirs(padded, mask=mask))


@pytest.mark.backend
@pytest.mark.stack
@pytest.mark.parametrize("first", ["layer", "cell", "bidirectional"])
def test_the_mask_reaches_later_layers(first, rng):
    layer = recurrent("lstm", "cell" if first == "cell" else "layer", return_sequences=True)
    if first == "bidirectional":
        layer = keras.layers.Bidirectional(layer)
    if first != "layer":
        layer.supports_masking = True  # The way round Keras 3.16's own wrappers dropping it.
    embedding = tt.TTEmbedding(20, 5, mask_zero=True)
    model = keras.Sequential([keras.Input((None,)), embedding, layer, tt.TTDense(5), tt.TTGRU(12)])
    randomize(model, rng)
    assert_close(model(np.array([[0, 3, 0, 7, 9, 0, 0]])), model(np.array([[3, 7, 9]])))


@pytest.mark.slow
@tensorflow_only
@on_forms("form", "native", "cell")
def test_jit_compile_with_masking_at_two_lengths(form, rng):
    layer = recurrent("lstm", form, return_sequences=True)
    model = randomize(
        keras.Sequential([keras.Input((None, 5)), keras.layers.Masking(), layer]), rng
    )
    compiled = tf.function(
        lambda x: outputs_and_gradients(model, x),
        jit_compile=True,
        input_signature=[tf.TensorSpec((None, None, 5))],
    )
    for batch, steps in ((3, 5), (6, 39)):
        x = tf.constant(
            rng.normal(size=(batch, steps, 5)) * rng.integers(2, size=(batch, steps, 1)), "float32"
        )
        assert_close(compiled(x), outputs_and_gradients(model, x), 1e-4)
