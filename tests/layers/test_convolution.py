import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.layers.convolution import TTConv1D
from tests.oracle import assert_close, randomize
from tests.paths import FIXTURES

FIXTURE = FIXTURES / "format_1_convolution"
X = np.float32(np.sin(np.arange(2 * 9 * 4)).reshape(2, 9, 4))


@pytest.mark.backend
@settings(max_examples=8)
@given(
    st.integers(1, 4),
    st.sampled_from([(1, 1), (2, 1), (3, 1), (1, 2)]),
    st.sampled_from(["valid", "same", "causal"]),
    st.integers(7, 9),
    st.booleans(),
)
def test_it_computes_what_its_twin_does(taps, spacing, padding, steps, knows_steps):
    layer = TTConv1D(
        6, taps, strides=spacing[0], dilation_rate=spacing[1], padding=padding, activation="tanh"
    )
    model = keras.Sequential([keras.Input((steps if knows_steps else None, 4)), layer])
    plain = tt.expand(randomize(model, np.random.default_rng(0)))
    assert type(plain.layers[0]) is keras.layers.Conv1D
    assert model.output_shape == plain.output_shape
    for x in (X[:, :steps], X[:, : steps if knows_steps else 16 - steps]):
        assert_close(model.predict_on_batch(x), plain(x))


@pytest.mark.stack
@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_it_survives_a_file(suffix, tmp_path, rng):
    layer = TTConv1D(6, 3, dilation_rate=2, padding="causal", factoring="low_rank", use_bias=False)
    model = randomize(keras.Sequential([keras.Input((9, 4)), layer]), rng)
    model.save(path := str(tmp_path / f"model.{suffix}"))
    assert_close(keras.models.load_model(path)(X), model(X))


@pytest.mark.backend
@pytest.mark.stack
def test_a_format_1_file_still_loads():
    """Never write this fixture again: it stands for what users have stored."""
    model = keras.models.load_model(f"{FIXTURE}_keras_{KERAS_VERSION}.keras")
    assert_close(model(X), np.loadtxt(f"{FIXTURE}_outputs.txt").reshape(2, 5, 6))


@pytest.mark.parametrize("mistake", [{"padding": "full"}, {"strides": (2, 2)}, {"kernel_size": 0}])
def test_mistakes(mistake):
    with pytest.raises(ValueError, match=f"`{next(iter(mistake))}`"):
        TTConv1D(4, **{"kernel_size": 3} | mistake)
