import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from tests.oracle import (
    assert_close,
    on_forms,
    outputs_and_gradients,
    randomize,
    recurrent,
    tensor,
    tensorflow_only,
)


@pytest.mark.backend
@pytest.mark.stack
@on_forms(
    "form traced",
    ("native", False),
    ("einsum", True, tensorflow_only),
    ("cell", False),
    ("cell", True, tensorflow_only),
)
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
        h = np.round(4 * as_array(run(tensor(np.ones((batch, 3, 16))), True))) / 4
        input_mask, state_mask = np.floor(h[:, 0]), 4 * (h[:, 0] % 1)
        assert set(input_mask.flat) == set(state_mask.flat) == {0, 2}
        assert_close(h[:, 1:], input_mask[:, None] + state_mask[:, None] * h[:, :-1])
        seen.append((input_mask, state_mask))
    assert not any(map(np.array_equal, seen[0], seen[1]))
    assert_close(run(tensor(np.ones((4, 3, 16))), False)[0, :, 0], np.array([1.25, 2.25, 3.25]))


@on_forms("form reset_after", ("native", True), ("einsum", False), ("cell", False))
def test_a_gru_that_keeps_its_state_keeps_all_of_it(form, reset_after, rng):
    layer = recurrent("gru", form, recurrent_dropout=0.5, reset_after=reset_after)
    layer.build((4, 5, 6))
    *cores, bias = layer.get_weights()
    bias[..., :12] = 100
    layer.set_weights([*cores, bias])
    state = tensor(rng.normal(size=(4, 12)))
    assert_close(layer(tensor(np.ones((4, 5, 6))), initial_state=[state], training=True), state)


def test_equal_seeds_give_equal_masks_in_both_forms(rng):
    x, results, weights = tensor(rng.normal(size=(6, 4, 5))), [], None
    for each, seed in (("layer", 1), ("cell", 1), ("layer", 2)):
        keras.utils.set_random_seed(0)
        layer = recurrent("lstm", each, dropout=0.3, recurrent_dropout=0.3, seed=seed)
        layer.build(x.shape)
        weights = weights or randomize(layer, rng).get_weights()
        layer.set_weights(weights)
        results.append(outputs_and_gradients(layer, x, call=lambda f, x: f(x, training=True)))
    assert_close(results[1], results[0])
    assert not np.allclose(as_array(results[2][0][0]), as_array(results[0][0][0]))


@pytest.mark.backend
@pytest.mark.slow
@pytest.mark.stack
@on_forms("form", "native", "cell")
def test_stacked_layers_and_cells_draw_new_masks(form):
    options = {"dropout": 0.5, "recurrent_dropout": 0.5}
    if form == "cell":
        stack = keras.layers.RNN([tt.TTLSTMCell(8, **options), tt.TTGRUCell(8, **options)])
    else:
        stack = keras.layers.Bidirectional(tt.TTGRU(8, **options))
    model = keras.Sequential([keras.Input((3, 5)), stack])
    model.compile(keras.optimizers.SGD(0.0), "mse")
    losses = []
    for batch in (4, 4, 3):
        x = np.ones((batch, 3, 5), "float32")
        model.reset_metrics()
        losses.append(float(model.train_on_batch(x, np.ones((batch, model.output_shape[1])))))
    assert len(set(losses)) == 3
