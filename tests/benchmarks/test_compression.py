import argparse

import numpy as np
import pytest

from benchmarks import compression
from benchmarks.trained import Trained
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import randomize


@pytest.fixture
def case(rng):
    sequence = keras.layers.Dense(16, "tanh"), keras.layers.GlobalAveragePooling1D()
    ending = keras.layers.Dense(8, "tanh"), keras.layers.Dense(3, "softmax")
    model = randomize(keras.Sequential([keras.Input((4, 9)), *sequence, *ending]), rng)
    x = np.float32(rng.normal(size=(150, 4, 9)))
    return Trained(model, x, lambda small: float(np.linalg.norm(small(x) - model(x))))


@pytest.mark.parametrize("way", ["compress", "narrower", "plain SVD"])
@pytest.mark.slow
def test_each_way_meets_the_budget_and_its_row_is_kept(way, case, tmp_path, monkeypatch):
    monkeypatch.setitem(compression.CASES, "tiny", (lambda data, out: case, (2,)))
    options = argparse.Namespace(data=None, out=tmp_path, ratios=None, steps=20, time=False)
    options.ways = [way]
    (row,) = compression.measure("tiny", options)
    assert 0.7 < row["params"] / (case.model.count_params() // 2) <= 1
    assert row["before"] == 0 < row["after"]
    assert list(compression.measure("tiny", options)) == [row]
