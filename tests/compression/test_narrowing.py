import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.compression.candidates import find_candidates, trace_units
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.tt.designs import Design
from keras_ttrnn.models import twins
from tests.oracle import assert_close, randomize

layers = keras.layers


def narrowable(model, chosen=None):
    free = {id(x.layer): x.name for x in find_candidates(model, chosen) if x.obstacle is None}
    reads = trace_units(model, free)
    return {free[source] for channels in reads.values() for source, _ in channels if source}


def around(*middle, **options):
    first = layers.GRU(8, return_sequences=True, name="first", **options)
    return keras.Sequential([keras.Input((3, 4), batch_size=2), first, *middle, layers.Dense(2)])


def indexed(key):
    inputs = keras.Input((3, 4))
    steps = layers.GRU(8, return_sequences=True, name="first")(inputs)
    return keras.Model(inputs, layers.Dense(2)(steps[key]))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (
            lambda: around(layers.Dropout(0.1), layers.ReLU(), layers.GlobalMaxPooling1D()),
            {"first"},
        ),
        (lambda: around(layers.Dense(8, "softmax", name="second")), {"first"}),
        (lambda: around(layers.Dense(8, "relu", name="second")), {"first", "second"}),
        (lambda: around(layers.Activation("softmax")), set()),
        (lambda: around(layers.LayerNormalization()), set()),
        (lambda: around(layers.Flatten()), set()),
        (lambda: around(layers.Dropout(0.1, noise_shape=(2, 1, 8))), set()),
        (lambda: around(keras.Sequential([layers.Dense(3)])), set()),
        (lambda: around(stateful=True), set()),
        (lambda: around(layers.ZeroPadding1D(), layers.Conv1D(8, 3, name="b")), {"first", "b"}),
        (lambda: around(layers.Conv1D(8, 3, groups=2)), set()),
        (lambda: around(layers.Cropping1D(), Steps(-1), layers.RepeatVector(2)), {"first"}),
        (lambda: indexed(np.s_[:, -1]), {"first"}),
        (lambda: indexed(np.s_[:, 1:, :]), {"first"}),
        (lambda: indexed(np.s_[:, :, ::-1]), set()),
        (lambda: indexed(np.s_[..., :4]), set()),
    ],
)
@pytest.mark.stack
def test_a_layer_is_narrowed_only_if_all_that_reads_it_can_be_refitted(build, expected):
    assert narrowable(build()) == expected


@pytest.mark.stack
def test_a_mask_does_not_stand_in_the_way():
    stack = layers.Embedding(9, 4, mask_zero=True), layers.LSTM(8, name="lstm"), layers.Dense(2)
    assert narrowable(keras.Sequential([keras.Input((None,), dtype="int32"), *stack])) == {"lstm"}


def test_outputs_shared_layers_and_layers_not_chosen_keep_their_width():
    inputs, shared = keras.Input((8,)), layers.Dense(8)
    a, b, c = (layers.Dense(8, name=name)(inputs) for name in "abc")
    joined = layers.Dense(2, name="reader")(layers.Concatenate()([a, b, c]))
    model = keras.Model(inputs, [joined, a, layers.Dense(2)(shared(shared(b)))])
    assert narrowable(model) == {"c"}
    assert narrowable(model, ["c"]) == set()


@pytest.mark.slow
def test_units_that_copy_others_are_dropped_at_no_loss(rng, tmp_path):
    """The wide model has each unit of the narrow one twice, and reads half of each."""

    def build(units):
        inputs = keras.Input((4, 5))
        x = layers.Bidirectional(layers.GRU(units, return_sequences=True))(inputs)
        x = layers.Concatenate()([inputs, layers.Dropout(0.5)(x)])
        x = layers.Bidirectional(layers.LSTM(units, return_sequences=True))(x)
        return keras.Model(inputs, layers.TimeDistributed(layers.Dense(7))(x))

    narrow, wide = randomize(build(4), rng), build(8)
    for pair in zip(find_candidates(narrow, None), find_candidates(wide, None), strict=True):
        for old, new in zip(*(twins.own_weights(each.layer) for each in pair), strict=True):
            values = np.repeat(old.numpy(), new.shape[-1] // old.shape[-1], -1)
            if doubled := (len(new.shape) == 2) * (new.shape[0] - old.shape[0]):
                values = np.vstack([values[:-doubled], np.repeat(values[-doubled:], 2, 0) / 2])
            new.assign(values)
    x = np.float32(rng.normal(size=(300, 4, 5)))
    small, report = compress_and_report(wide, Goal(max_params=narrow.count_params()), x, steps=1)
    assert [layer.units for layer in report.layers] == [(8, 4)] * 4 + [()]
    assert report.after_svd.error < 0.02
    for suffix in ("keras", "h5"):
        small.save(path := str(tmp_path / f"small.{suffix}"))
        assert_close(tt.expand(keras.models.load_model(path))(x), wide(x), 0.05)


def test_a_narrower_layer_gets_chrono_biases_of_its_own_width():
    gru, _ = find_candidates(around(bias_initializer=tt.ChronoBias(8, 50)), None)
    narrow = gru.twin(Design(cores=2, rank=2), units=6)
    narrow.build((2, 3, 4))
    assert narrow.bias_initializer.get_config() == {"units": 6, "steps": 50, "seed": None}
