import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.cli.experiments.paper.mnist_models import ByImpulseResponse, OrthogonalModel, gated
from keras_ttrnn.cli.experiments.paper.rows import Row
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import assert_close


def test_the_impulse_response_gives_the_last_state_and_its_gradients(rng):
    cell = OrthogonalModel().layers()[0]
    x, results = tf.constant(rng.normal(size=(3, 40, 1)), "float32"), []
    shortcut = ByImpulseResponse(cell)
    cell(x), shortcut(x)
    shortcut.set_weights(cell.get_weights())
    for layer in (cell, shortcut):
        with tf.GradientTape() as tape:
            y = layer(x)
            loss = tf.reduce_sum(tf.sin(y))
        results.append([y, *tape.gradient(loss, layer.trainable_weights)])
    assert_close(*results, 1e-4)


@pytest.mark.parametrize("row", [Row("lstm", 2, 4), Row("gru", 2, 4), Row("gru")], ids=str)
def test_the_chrono_start_remembers_the_first_of_many_pixels(row):
    x = np.zeros((2, 200, 1), "float32")
    x[0, 0] = 3

    def trace(chrono):
        keras.utils.set_random_seed(0)
        with_pixel, without = np.array(gated(row, chrono)[0](x))
        return np.abs(with_pixel - without).max()

    assert trace(chrono=False) < 1e-5 < 1e-3 < trace(chrono=True)
