import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from tests.oracle import (
    assert_close,
    outputs_and_gradients,
    tensor,
)


def spread(matrix):
    return np.sqrt(np.mean(np.square(as_array(matrix))))


def kernel(initializer, shape=(64, 256), **kwargs):
    layer = tt.TTDense(shape[1], kernel_initializer=initializer, **kwargs)
    layer.build((None, shape[0]))
    return layer.dense_weights()[0]


@pytest.mark.parametrize(("cores", "rank"), [(1, 1), (2, 1), (3, 4), (8, 16)])
@pytest.mark.parametrize(
    "initializer",
    [
        *("glorot_uniform", "he_normal", "lecun_uniform", "orthogonal", "random_normal"),
        *("random_uniform", "truncated_normal"),
        lambda shape, dtype=None: tensor(3 * np.random.normal(size=shape)),
    ],
)
def test_the_matrix_has_the_initializers_spread(initializer, cores, rank):
    expected = spread(keras.initializers.get(initializer)((64, 256)))
    assert spread(kernel(initializer, cores=cores, rank=rank)) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("units", "cores", "rank"), [(64, 6, 16), (97, 3, 1)])
def test_cells_start_like_their_twin(layout, units, cores, rank, rng):
    x = rng.normal(size=(2, 5, 37)).astype("float32")
    ours = keras.layers.RNN(tt.TTLSTMCell(units, cores=cores, rank=rank, layout=layout))
    theirs = keras.layers.LSTM(units)
    assert np.isfinite(as_array(ours(x) - theirs(x))).all()
    *kernels, bias = ours.cell.dense_weights()
    *expected, expected_bias = theirs.get_weights()
    assert list(map(spread, kernels)) == pytest.approx(list(map(spread, expected)), rel=0.03)
    assert_close(bias, expected_bias, 0)


@pytest.mark.parametrize("initializer", ["ones", "identity", "zeros"])
def test_structured_initializers_are_exact(initializer):
    expected = keras.initializers.get(initializer)((24, 24))
    assert_close(kernel(initializer, (24, 24), cores=3), expected)


@pytest.mark.backend
@pytest.mark.stack
def test_building_inside_a_traced_function():
    class Holder(keras.Model):
        def __init__(self, layer):
            super().__init__()
            self.layer = layer

        def call(self, inputs):
            return self.layer(inputs)

    layer = tt.TTDense(4, kernel_initializer="identity")
    assert_close(Holder(layer).predict_on_batch(np.eye(4)), np.eye(4))


def test_a_zero_kernel_can_still_learn():
    layer = tt.TTDense(6, cores=3, kernel_initializer="zeros", use_bias=False)
    layer.build((1, 8))
    *_, gradients = outputs_and_gradients(layer, tensor(np.ones((1, 8))))
    assert as_array(gradients[-1]).any()


@pytest.mark.stack
def test_seeds():
    seeded = [kernel(keras.initializers.GlorotUniform(seed)) for seed in (1, 1, 2)]
    assert np.array_equal(seeded[0], seeded[1])
    assert not np.allclose(seeded[0], seeded[2])
    assert not np.allclose(kernel("glorot_uniform"), kernel("glorot_uniform"))
