import numpy as np
import pytest

from keras_ttrnn.layers.backend.compat import keras, trainable_parameters
from tests.paths import ROOT

TRAINED = ROOT / "examples" / "trained" / "permuted_mnist.keras"


@pytest.mark.optimized
def test_the_trained_model_meets_its_figures(shared_data):
    model, data = keras.models.load_model(str(TRAINED)), np.load(shared_data / "data/mnist.npz")
    assert trainable_parameters(model) <= 8234
    digits = model.predict(data["x_test"], 256, verbose=0).argmax(1)
    assert np.mean(digits == data["y_test"]) >= 0.965
