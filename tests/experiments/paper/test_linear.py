import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.experiments.paper import linear
from keras_ttrnn.experiments.paper.mnist_models import gated, linear_start
from keras_ttrnn.experiments.paper.rows import Row
from tests.oracle import assert_close


def test_the_impulse_response_gives_the_last_state_and_its_gradients(rng):
    cell = linear_start(Row("lstm", 2, 4))[0]
    x, results = tf.constant(rng.normal(size=(3, 40, 1)), "float32"), []
    shortcut = linear.ByImpulseResponse(cell)
    cell(x), shortcut(x)
    shortcut.set_weights(cell.get_weights())
    for layer in (cell, shortcut):
        with tf.GradientTape() as tape:
            y = layer(x)
            loss = tf.reduce_sum(tf.sin(y))
        results.append([y, *tape.gradient(loss, layer.trainable_weights)])
    assert_close(*results, 1e-4)


@pytest.mark.parametrize(
    "row", [Row("lstm", 2, 4), Row("gru", 2, 2), Row("lstm", 3, 4), Row("gru")], ids=str
)
def test_a_gated_layer_imitates_a_linear_one(row, rng):
    x, start, layers = rng.normal(size=(4, 60, 1)).astype("float32"), linear_start(row), gated(row)
    expected = np.log(keras.Sequential(start)(x))
    linear.imitate(start, layers, row.cell)
    assert np.ptp(expected) > 0.5
    assert np.abs(np.log(keras.Sequential(layers)(x)) - expected).max() < 0.01
