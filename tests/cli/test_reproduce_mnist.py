"""The models for permuted MNIST, and their training."""

import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.cli.reproduce import mnist
from keras_ttrnn.cli.reproduce.mnist import ByImpulseResponse, gated, orthogonal_model
from keras_ttrnn.cli.reproduce.paper import PaperRow
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.layers.backend.compat import keras, trainable_parameters
from keras_ttrnn.models.training import Checkpoint
from tests.oracle import assert_close
from tests.paths import ROOT

TRAINED = ROOT / "examples" / "trained" / "permuted_mnist.keras"


def test_the_impulse_response_gives_the_last_state_and_its_gradients(rng):
    cell = orthogonal_model()[0]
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


@pytest.mark.parametrize(
    "row",
    [
        PaperRow("lstm", 2, 4),
        PaperRow("gru", 2, 4),
        pytest.param(PaperRow("gru"), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_chrono_start_remembers_the_first_of_many_pixels(row):
    x = np.zeros((2, 200, 1), "float32")
    x[0, 0] = 3

    def trace(chrono):
        keras.utils.set_random_seed(0)
        with_pixel, without = np.array(gated(row, chrono)[0](x))
        return np.abs(with_pixel - without).max()

    assert trace(chrono=False) < 1e-5 < 1e-3 < trace(chrono=True)


def test_seed_0_keeps_the_order_that_stored_runs_resume_with():
    split, recipe = (
        Split(np.zeros((9, 1), "float32"), np.arange(9)),
        mnist.MnistRecipe(3, 9),
    )
    first, second = (
        [y.numpy().tolist() for _, y in mnist._batches(split, recipe, seed, 0)] for seed in (0, 1)
    )
    assert first == [np.random.default_rng(epoch).permutation(9).tolist() for epoch in range(3)]
    assert not any(order in first for order in second)


def test_a_constant_rate_falls_to_a_tenth(rng, tmp_path, monkeypatch):
    rates = []

    def accuracy(model, split, batch_size):
        if getattr(model, "optimizer", None):
            rates.append(float(model.optimizer.learning_rate.numpy()))
        return 0.5

    monkeypatch.setattr(mnist, "accuracy", accuracy)
    split = Split(np.float32(rng.integers(256, size=(10, 28, 28))), np.arange(10))
    layers = [keras.layers.Flatten(), keras.layers.Dense(10, "softmax")]
    recipe = mnist.MnistRecipe(7.5, 4, learning_rate=0.4, decays=False, drops_at=0.4)
    mnist.train(layers, Dataset(split, split, split, tuple("0123456789")), recipe, tmp_path)
    assert rates == pytest.approx([0.4] * 3 + [0.04] * 5)
    history = Checkpoint.load(tmp_path / "checkpoint.npz").history
    assert [epoch["step"] for epoch in history] == [3, 6, 9, 12, 15, 18, 21, 23]


def test_a_rate_that_never_drops_halves_after_three_epochs_without_gain():
    scores = [0.5, 0.5, 0.4, 0.4, 0.4, 0.6, 0.1, 0.1, 0.1]
    history = [{"step": step, "val_accuracy": score} for step, score in enumerate(scores)]
    recipe = mnist.MnistRecipe(100, learning_rate=4, decays=False)
    assert [recipe.rate_after(history[:n]) for n in range(10)] == [4] * 4 + [2] * 5 + [1]


@pytest.mark.optimized
@pytest.mark.slow
def test_the_trained_model_meets_its_figures(shared_data):
    model, data = keras.models.load_model(str(TRAINED)), np.load(shared_data / "data/mnist.npz")
    assert trainable_parameters(model) <= 8234
    digits = model.predict(data["x_test"], 256, verbose=0).argmax(1)
    assert np.mean(digits == data["y_test"]) >= 0.965
