import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks.layers import FillGaps, FoldRows, Swing
from tests.oracle import assert_close


@settings(max_examples=10)
@given(st.integers(1, 40), st.floats(0, 1), st.booleans(), st.integers(0, 9))
def test_gaps_are_filled_as_pandas_fills_them(steps, share, keeps_padding, seed):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((steps, 2)) < share, np.nan, rng.normal(size=(steps, 2)))
    expected = pd.DataFrame(x).ffill().fillna({0: 7, 1: -1}).to_numpy("float32", copy=True)
    expected[keeps_padding & np.isnan(x).all(1)] = np.nan
    np.testing.assert_array_equal(FillGaps([7, -1], keeps_padding)(x[None])[0], expected)


def test_a_long_gap_where_the_length_is_not_declared():
    model = keras.Sequential([keras.Input((None, 2)), FillGaps([0, 0], keeps_padding=True)])
    x = np.float32([[[3, 1], *[[np.nan, 1]] * 5000]])
    assert model.predict_on_batch(x)[0, -1].tolist() == [3, 1]


@settings(max_examples=10)
@given(st.integers(1, 5), st.integers(0, 9))
def test_a_folded_window_is_what_its_docstring_says(rows, extra):
    x = np.random.default_rng(extra).normal(size=(rows + extra, 4)) * 3
    moves = (x - x[-1])[:, [0, 2]]
    swing = (abs(moves).mean(0) + np.array([1, 2])) / 2
    expected = []
    for end in range(len(x), rows - 1, -rows):
        level, angle = np.clip((x[end - 1, 1] - 0.5) / 2, -1, 1), x[end - 1, 3] / 24 * 2 * np.pi
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
        expected.insert(0, [*(moves[end - rows : end] / swing).ravel(), level, *waves])
    layer = FoldRows(rows, [0, 2], [1, 2], [1], [0.5], [2], [1], [3], [24])
    assert_close(layer(x[None])[0], np.array(expected))
    assert_close(Swing([0, 2], [1, 2])(x[None])[0], swing)
