import numpy as np
import pytest

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.tasks.data.dataset import Labelled, make_dataset
from keras_ttrnn.tasks.model.classifier import Architecture, build_classifier
from keras_ttrnn.tasks.training.fitting import Recipe, accuracy, train
from tests.oracle import assert_close


def dataset(rng, shape):
    return make_dataset(
        Labelled(100 + 50 * rng.normal(size=(100, *shape)), np.arange(100) % 2), None, 0
    )


def sequences(data, reading):
    model = build_classifier(data, Architecture(units=4, reading=reading), is_tt=True)
    return keras.Sequential(model.layers[:-2])(data.train.x).numpy()


@pytest.mark.parametrize(
    ("shape", "reading", "expected"),
    [
        ((6,), "rows", (6, 1)),
        ((3, 4), "rows", (3, 4)),
        ((3, 4), "pixels", (12, 1)),
        ((3, 4, 2), "rows", (3, 8)),
        ((3, 4, 2), "pixels", (12, 2)),
    ],
)
def test_readings_give_standardised_steps(shape, reading, expected, rng):
    data = dataset(rng, shape)
    x = data.train.x.reshape(-1, *expected).astype("float64")
    assert_close(sequences(data, reading), (x - x.mean((0, 1))) / x.std((0, 1)))


def test_permuted_reading_is_one_fixed_shuffle(rng):
    data = dataset(rng, (3, 4))
    order = np.random.RandomState(0).permutation(12)
    assert_close(sequences(data, "permuted"), sequences(data, "pixels")[:, order])


def test_training_ends_at_the_best_epoch(rng):
    data = dataset(rng, (3, 4))
    model = build_classifier(data, Architecture("rnn", 16), is_tt=False)

    class Score(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            """Make every model say one class, which is the better one in the first epoch alone."""
            says = np.bincount(validation.y).argmax() ^ (epoch > 0)
            self.model.layers[-1].bias.assign(100 * np.eye(2, dtype="float32")[says])

    validation = data.validation
    validation.y[:] = [0] * 6 + [1] * 2
    assert train(model, data, Recipe(epochs=2), [Score()]) == [0.75, 0.25]
    assert accuracy(model, validation, 8) == 0.75
