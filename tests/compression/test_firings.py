"""A rare event must show in the report, however well the other answers agree."""

import numpy as np
import pytest

from keras_ttrnn.compression.report import CompressionReport
from keras_ttrnn.compression.teacher import Firings
from keras_ttrnn.layers.backend.compat import keras
from tests.compression.test_teacher import agreement


def head(activation, kernel, bias):
    model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(len(bias), activation)])
    model.set_weights([np.float32(kernel), np.float32(bias)])
    return model


def printed(found):
    return " ".join(x for x in CompressionReport(2, 1, [], found).blocks() if isinstance(x, str))


def test_a_detector_that_never_fires_is_shown_up(rng):
    models = [head("sigmoid", [[gain], [0], [0]], [-2.4]) for gain in (1, 0)]
    found, _, p, _ = agreement(*models, np.float32(rng.normal(size=(9000, 3))))
    fired = int(np.sum(p > 0.5))
    assert found.same_class > 0.98
    assert found.firings == (Firings(0, None, fired, 900 - fired, 0, 0, None),)
    assert f"agrees on 0 of {fired} (0.0%)" in printed(found)


@pytest.mark.parametrize("activation", ["sigmoid", "softmax"])
def test_a_common_class_does_not_hide_a_rare_one(activation, rng):
    """The new model is noisy on class 1, and has lost class 2."""
    bias = [-9 if activation == "sigmoid" else 0, -1, -2]
    kernels = [[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0, 1, 0], [0, 0, 0], [0, 0.3, 0]]
    models = [head(activation, kernel, bias) for kernel in kernels]
    found, _, p, q = agreement(*models, np.float32(rng.normal(size=(9000, 3))))
    if activation == "sigmoid":
        pairs = [(a > 0.5, b > 0.5) for a, b in zip(p.flat, q.flat, strict=True)]
        rare = np.sum(p[:, 2] > 0.5)
    else:
        pairs, rare = list(zip(p.argmax(1), q.argmax(1), strict=True)), np.sum(p.argmax(1) == 2)
    (firings,) = found.firings
    assert firings.fired == sum(bool(a) for a, _ in pairs) == len(pairs) - firings.quiet
    assert firings.kept == sum(bool(a and a == b) for a, b in pairs) > 0
    assert firings.false == sum(bool(b and not a) for a, b in pairs) > 0
    assert firings.worst == (2, rare, 0)
    assert f"on 0 of {rare} (0.0%) for the worst class, 2" in printed(found)


def test_data_without_the_event_is_called_untested(rng):
    model = head("sigmoid", [[1], [0], [0]], [-9])
    assert "untested" in printed(agreement(model, model, np.float32(rng.normal(size=(99, 3))))[0])


@pytest.mark.parametrize("activation", ["softmax", "linear"])
def test_even_classes_and_plain_numbers_do_not_fire(activation, rng):
    model = head(activation, np.eye(3), np.zeros(3))
    assert agreement(model, model, np.float32(rng.normal(size=(900, 3))))[0].firings == ()
