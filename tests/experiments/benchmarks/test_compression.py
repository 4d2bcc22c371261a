import argparse

import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.compression.compressor import Compressor
from keras_ttrnn.compression.measuring.teacher import Teacher
from keras_ttrnn.experiments.benchmarks import compression
from keras_ttrnn.experiments.benchmarks.trained import Trained
from tests.oracle import randomize


@pytest.fixture
def case(rng):
    sequence = keras.layers.Dense(16, "tanh"), keras.layers.GlobalAveragePooling1D()
    ending = keras.layers.Dense(8, "tanh"), keras.layers.Dense(3, "softmax")
    model = randomize(keras.Sequential([keras.Input((4, 9)), *sequence, *ending]), rng)
    x = np.float32(rng.normal(size=(150, 4, 9)))
    x[100:110] = x[:10]  # Equal examples share a row of the cache.
    return Trained(model, x, lambda small: float(np.linalg.norm(small(x) - model(x))))


def test_the_cache_gives_the_teacher_s_targets_with_sequences_in_float16(case, tmp_path):
    teacher = Compressor(case.model, case.inputs).teacher
    cached = teacher.runner.traced(compression.CachedTeacher(teacher, tmp_path).targets)
    for step in range(9):  # Three passes, each in its own order.
        batch = teacher.examples.batch(step)
        expected = tf.nest.flatten(teacher.runner.run(*batch))
        expected[2] = np.float16(expected[2])  # The first layer's values.
        for ours, theirs in zip(tf.nest.flatten(cached(*batch)), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert not list(tmp_path.iterdir())


def test_a_rival_learns_the_same_from_the_cache_and_its_row_is_kept(case, tmp_path, monkeypatch):
    def row(out):
        options = argparse.Namespace(data=None, out=out, ratios=None, steps=20, time=False)
        options.ways = ["narrower"]
        (found,) = compression.measure("tiny", options)
        return found

    monkeypatch.setitem(compression.CASES, "tiny", (lambda data, out: case, (3,)))
    with monkeypatch.context() as patch:
        patch.delattr(Teacher, "targets")
        cached = row(tmp_path / "cached")
    monkeypatch.setattr(compression, "uses_cache", lambda name, way: False)
    assert cached["after"] == pytest.approx(row(tmp_path / "plain")["after"], rel=0.01)
    assert row(tmp_path / "cached") == cached
