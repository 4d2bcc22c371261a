import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.backend.compat import keras
from tests.oracle import FORMS, assert_close, outputs_and_gradients, randomize, recurrent

pytestmark = pytest.mark.parametrize("form", FORMS)


@pytest.mark.parametrize("traced", [False, True])
def test_masks_change_each_call_hold_across_steps_and_vanish_at_inference(form, traced):
    """With identity kernels and ones for input and state, step t gives d + r * h[t - 1]."""
    layer = recurrent(
        "rnn",
        form,
        16,
        activation=None,
        kernel_initializer="identity",
        recurrent_initializer="identity",
        dropout=0.5,
        recurrent_dropout=0.5,
        return_sequences=True,
    )
    layer.build((None, 3, 16))

    def run(x, training):
        return layer(x, initial_state=[x[:, 0] / 4], training=training)

    run = tf.function(run) if traced else run
    seen = []
    for batch in (4, 4, 3):
        h = np.round(4 * run(tf.ones((batch, 3, 16)), True)) / 4
        input_mask, state_mask = np.floor(h[:, 0]), 4 * (h[:, 0] % 1)
        assert set(input_mask.flat) == set(state_mask.flat) == {0, 2}
        assert_close(h[:, 1:], input_mask[:, None] + state_mask[:, None] * h[:, :-1])
        seen.append((input_mask, state_mask))
    assert not any(map(np.array_equal, seen[0], seen[1]))
    assert_close(run(tf.ones((4, 3, 16)), False)[0, :, 0], np.array([1.25, 2.25, 3.25]))


@pytest.mark.parametrize("reset_after", [True, False])
def test_a_gru_that_keeps_its_state_keeps_all_of_it(form, reset_after, rng):
    layer = recurrent("gru", form, recurrent_dropout=0.5, reset_after=reset_after)
    layer.build((4, 5, 6))
    *cores, bias = layer.get_weights()
    bias[..., :12] = 100
    layer.set_weights([*cores, bias])
    state = tf.constant(rng.normal(size=(4, 12)), "float32")
    assert_close(layer(tf.ones((4, 5, 6)), initial_state=[state], training=True), state)


def test_equal_seeds_give_equal_masks_in_both_forms(form, rng):
    x, results, weights = tf.constant(rng.normal(size=(6, 4, 5)), "float32"), [], None
    for each, seed in (("layer", 1), (form, 1), (form, 2)):
        keras.utils.set_random_seed(0)
        layer = recurrent("lstm", each, dropout=0.3, recurrent_dropout=0.3, seed=seed)
        layer.build(x.shape)
        weights = weights or randomize(layer, rng).get_weights()
        layer.set_weights(weights)
        results.append(outputs_and_gradients(layer, x, call=lambda f, x: f(x, training=True)))
    assert_close(results[1], results[0])
    assert not np.allclose(results[2][0], results[0][0])


def test_stacked_layers_and_cells_draw_new_masks(form):
    options = {"dropout": 0.5, "recurrent_dropout": 0.5}
    if form == "cell":
        stack = keras.layers.RNN([tt.TTLSTMCell(8, **options), tt.TTGRUCell(8, **options)])
    else:
        stack = keras.layers.Bidirectional(tt.TTGRU(8, **options))
    run = tf.function(lambda x: stack(x, training=True))
    assert not np.allclose(run(tf.ones((4, 3, 5))), run(tf.ones((4, 3, 5))))
    assert run(tf.ones((3, 3, 5))).shape[0] == 3
