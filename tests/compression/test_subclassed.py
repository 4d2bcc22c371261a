import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from tests.oracle import assert_close, randomize
from tests.paths import FIXTURES
from tests.processes import run_forked

layers = keras.layers
IDS = np.random.default_rng(0).integers(16, size=(200, 4))


class Block(layers.Layer):
    def __init__(self):
        super().__init__()
        self.parts = [layers.Bidirectional(layers.GRU(16, return_sequences=True), "sum")]

    def call(self, x):
        return x + self.parts[0](x)


@keras.utils.register_keras_serializable("tests")
class Writer(keras.Model):
    """It has a loop of its own, a tied table, and a layer it never calls."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.table, self.block = layers.Embedding(16, 16), Block()
        self.cell, self.unused = layers.GRUCell(16), layers.Dense(16)

    def call(self, ids):
        x = self.block(self.table(ids))
        state = tf.while_loop(
            lambda t, _: t < 4, lambda t, h: (t + 1, self.cell(x[:, t], [h])[0]), (0, x[:, 0])
        )[1]
        return tf.matmul(state, self.table.embeddings, transpose_b=True)

    def best(self, ids):
        return np.argmax(self(ids), -1)


def of_rank_one(model, rng):
    for weight in randomize(model, rng).weights:
        if "kernel" in weight.name:
            source = tt.TTDense(weight.shape[1], rank=1, use_bias=False)
            source.build((None, 16))
            weight.assign(randomize(source, rng).dense_weights()[0])
    return model


@pytest.mark.slow
@pytest.mark.stack
def test_its_layers_are_replaced_in_a_copy_that_loads_in_a_new_process(rng, tmp_path):
    model = Writer()
    model(IDS)
    expected = of_rank_one(model, rng)(IDS)
    small, report = compress_and_report(model, Goal(tolerance=1e-4))
    assert [layer.note for layer in report.layers] == ["Writer reads `embeddings`", "", "", ""]
    assert isinstance(small, Writer)
    assert (type(small.cell), type(model.cell)) == (tt.TTGRUCell, layers.GRUCell)
    assert_close(small(IDS), expected, 1e-4)
    assert (small.best(IDS) == model.best(IDS)).all()

    small.compile("adam", "mse")
    small.fit(IDS, np.zeros((200, 16)), verbose=0)
    assert_close(model(IDS), expected, 0)
    small.save(str(tmp_path / "small.keras"))
    code = (
        "import sys, numpy; from tests.compression.test_subclassed import keras, IDS\n"
        "keras.models.load_model(sys.argv[1]).save(sys.argv[1])\n"
        "numpy.save(sys.argv[2], keras.models.load_model(sys.argv[1])(IDS))"
    )
    run_forked(code, tmp_path / "small.keras", tmp_path / "outputs.npy")
    assert_close(np.load(tmp_path / "outputs.npy"), small(IDS))


@pytest.mark.stack
def test_a_format_1_file_still_loads():
    """Never write this fixture again: it stands for what users have stored."""
    stem = FIXTURES / f"format_1_subclassed_keras_{KERAS_VERSION}"
    model = keras.models.load_model(f"{stem}.keras")
    assert isinstance(model.cell, tt.TTGRUCell)
    assert_close(model(IDS[:2]), np.loadtxt(f"{stem}.txt"), 1e-4)


@pytest.mark.slow
def test_it_is_distilled():
    model = Writer()
    model(IDS)
    _, report = compress_and_report(model, Goal(max_params=2000), IDS, steps=60)
    assert report.params_after <= 2000
    assert report.after_distillation.error < 0.9 * report.after_svd.error


@pytest.mark.parametrize("form", [list, dict])
@pytest.mark.stack
def test_the_data_says_what_its_inputs_are(form, rng):
    class Pair(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense = layers.Dense(16)

        def call(self, inputs):
            a, b = inputs.values() if form is dict else inputs
            if KERAS_VERSION == 3 or tf.shape(a)[0] > 1:  # Only Keras 2 converts such a branch.
                a = a + b
            return self.dense(a)

    x = rng.normal(size=(2, 100, 2)) @ rng.normal(size=(2, 16))
    data, model = dict(zip("ab", x, strict=True)) if form is dict else list(x), Pair()
    model.dense.build((None, 16))
    model.built = True
    _, report = compress_and_report(model, Goal(max_params=80), data, steps=1)
    assert report.after_svd.error < 0.01


def test_one_layer_takes_data_too(rng):
    layer, x = layers.Dense(16), np.float32(rng.normal(size=(99, 1)) * rng.normal(size=16))
    expected = layer(x)
    assert_close(tt.compress(layer, max_params=48, data=x, steps=1)(x), expected, 0.02)
