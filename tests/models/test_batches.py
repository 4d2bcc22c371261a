import numpy as np
import pytest

from keras_ttrnn.layers.backend.compat import BACKEND, keras
from keras_ttrnn.models.training import dataset, fit_steps, padded_length

pytestmark = [pytest.mark.stack, pytest.mark.backend]


def test_fit_takes_each_batch_once_and_stops_at_the_last_step():
    """With this loss and rate, a step adds its batch's input to the weight."""
    layer = keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros")
    model = keras.Sequential([keras.Input((1,)), layer])
    model.compile(keras.optimizers.SGD(1.0), lambda y, outputs: -outputs)

    def batch(number):
        return np.float32([[10**number]]), np.float32([[0]])

    batches = dataset(batch, 6, [(1, 1), (1, 1)])
    fit_steps(model, batches, steps=8, epoch_steps=3, callbacks=[], start=3)
    assert layer.get_weights()[0].item() == 11111


def test_only_jax_gets_padding_and_few_lengths():
    lengths = np.arange(1, 1001)
    padded = np.array([padded_length(int(length)) for length in lengths])
    assert (padded >= lengths).all()
    assert (padded[16:] < 1.5 * lengths[16:]).all()
    assert len(set(padded)) == (13 if BACKEND == "jax" else 1000)
