import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import assert_close, randomize

layers = keras.layers


def test_filters_that_copy_others_are_dropped_at_no_loss(rng):
    def build(filters):
        return keras.Sequential(
            [
                keras.Input((None, 5)),
                layers.Conv1D(filters, 3, strides=2, padding="same", activation="relu", name="a"),
                layers.ZeroPadding1D(),
                layers.Conv1D(16, 2, dilation_rate=2, name="b"),
            ]
        )

    narrow, wide = randomize(build(8), rng), build(16)
    kernel, bias, reader, last = narrow.get_weights()
    wide.set_weights([kernel.repeat(2, 2), bias.repeat(2), reader.repeat(2, 1) / 2, last])
    x = np.float32(rng.normal(size=(300, 8, 5)))
    small, report = compress_and_report(wide, Goal(max_params=narrow.count_params()), x, steps=1)
    assert (small.get_layer("a").filters, small.get_layer("b").filters) == (8, 16)
    assert report.after_svd.error < 0.02
    assert_close(tt.expand(small)(x), wide(x), 0.05)


@pytest.mark.parametrize(
    ("steps", "rank", "budget", "words"),
    [(2, 16, 560, ("2 of 3 taps",)), (1, 2, 90, ("1 of 3 taps", "low rank 2"))],
)
def test_taps_that_meet_only_padding_are_dropped_at_no_loss(steps, rank, budget, words, rng):
    convolution = layers.Conv1D(16, 3, strides=2)
    model = keras.Sequential([keras.Input((steps, 16)), layers.ZeroPadding1D(), convolution])
    kernel = rng.normal(size=(3, 16, 16))
    kernel[1] = rng.normal(size=(16, rank)) @ rng.normal(size=(rank, 16))
    convolution.kernel.assign(kernel)
    x = np.float32(rng.normal(size=(200, steps, 16)))
    small, report = compress_and_report(model, Goal(max_params=budget), x, steps=1)
    assert report.layers[0].trains == words
    assert_close(small(x), model(x), 1e-3)


def test_other_convolutions_are_left_alone_with_a_reason():
    stack = layers.Conv1D(16, 3, groups=2), layers.Conv1D(16, 3, data_format="channels_first")
    _, report = compress_and_report(keras.Sequential([keras.Input((9, 16)), *stack]), Goal(rank=1))
    notes = [layer.note for layer in report.layers]
    assert notes == ["its channels are in groups", "its channels come before its steps"]
