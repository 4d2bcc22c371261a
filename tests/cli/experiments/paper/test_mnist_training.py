import numpy as np
import pytest

from keras_ttrnn.cli.experiments.paper import mnist_training
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.checkpoint import Checkpoint


def test_a_constant_rate_falls_to_a_tenth(rng, tmp_path, monkeypatch):
    rates = []

    def accuracy(model, split, batch_size):
        if getattr(model, "optimizer", None):
            rates.append(float(model.optimizer.learning_rate.numpy()))
        return 0.5

    monkeypatch.setattr(mnist_training, "accuracy", accuracy)
    split = Split(np.float32(rng.integers(256, size=(10, 28, 28))), np.arange(10))
    layers = [keras.layers.Flatten(), keras.layers.Dense(10, "softmax")]
    recipe = mnist_training.Recipe(7.5, 4, learning_rate=0.4, decays=False, drops_at=0.4)
    mnist_training.train(
        layers, Dataset(split, split, split, tuple("0123456789")), recipe, tmp_path
    )
    assert rates == pytest.approx([0.4] * 3 + [0.04] * 5)
    history = Checkpoint.load(tmp_path / "checkpoint.npz").history
    assert [epoch["step"] for epoch in history] == [3, 6, 9, 12, 15, 18, 21, 23]
