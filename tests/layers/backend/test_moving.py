"""Files move between the back ends. Each trip has TensorFlow at one end."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.layers.backend.compat import BACKEND, keras
from tests.layers.test_saving import TOKENS, every_layer
from tests.oracle import assert_close, keras_3_only, randomize, run_python

pytestmark = keras_3_only


@pytest.fixture(params=["jax", "torch"] if BACKEND == "tensorflow" else ["tensorflow"])
def other(request):
    if importlib.util.find_spec(request.param) is None:
        pytest.skip(f"{request.param} is not installed")
    return {**os.environ, "KERAS_BACKEND": request.param}


def masked_from_the_start():
    tokens = keras.Input((None,), dtype="int32")
    x = tt.TTEmbedding(17, 6, mask_zero=True)(tokens)
    state = tt.TTSimpleRNN(6, orthogonal=True)(x)
    return keras.Model(tokens, tt.TTGRU(6, return_sequences=True)(x, initial_state=[state]))


@pytest.mark.backend
@pytest.mark.slow
def test_a_file_gives_the_same_outputs_there_and_back(other, tmp_path, rng):
    cases = {
        "every": (randomize(every_layer(), rng), TOKENS),
        "masked": (randomize(masked_from_the_start(), rng), TOKENS * [0, 0, 1, 0, 1]),
        "speaker": (speaker.load_encoder(), rng.normal(-6, 2, (2, 160, 40)).astype("float32")),
    }
    for name, (model, x) in cases.items():
        model.save(tmp_path / f"{name}.keras")
        np.save(tmp_path / f"{name}.npy", x)
    code = """
import sys, keras, keras_ttrnn, numpy as np
for name in sys.argv[1:]:
    model = keras.models.load_model(f"{name}.keras")
    np.save(f"{name}_outputs.npy", model.predict_on_batch(np.load(f"{name}.npy")))
    model.save(f"{name}_back.keras")
"""
    run_python(code, *cases, cwd=tmp_path, env=other)
    for name, (model, x) in cases.items():
        expected = model.predict_on_batch(x)
        back = keras.models.load_model(tmp_path / f"{name}_back.keras")
        assert_close(np.load(tmp_path / f"{name}_outputs.npy"), expected, 1e-5)
        assert_close(back.get_weights(), model.get_weights(), 0)


@pytest.mark.backend
@pytest.mark.slow
@pytest.mark.skipif(BACKEND == "tensorflow", reason="for the other back ends")
class TestWithoutTensorFlow:
    def test_layers_and_expand_run_where_it_cannot_be_imported(self):
        code = """
import sys
sys.modules["tensorflow"] = None  # Keras imports it where it can.
import keras, keras_ttrnn as tt, numpy as np
model, x = keras.Sequential([keras.Input((3, 2)), tt.TTLSTM(4)]), np.ones((1, 3, 2))
print(np.allclose(tt.expand(model).predict_on_batch(x), model.predict_on_batch(x), atol=1e-5))
"""
        assert run_python(code).split()[-1] == "True"

    @pytest.mark.parametrize(
        "use",
        [
            lambda model: tt.compress(model, rank=2),
            lambda model: tt.export_litert(model, Path("never.tflite")),
            lambda model: speaker.GE2ELoss()([0, 1], np.eye(2)),
        ],
    )
    def test_what_needs_it_says_so_in_one_line(self, use):
        model = keras.Sequential([keras.Input((3, 2)), keras.layers.LSTM(4)])
        with pytest.raises(RuntimeError, match=r"^[^\n]*KERAS_BACKEND=tensorflow[^\n]*$"):
            use(model)
