import warnings

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.backend.ops import as_array
from tests.oracle import assert_close, randomize, tensor

pytestmark = [pytest.mark.stack, pytest.mark.backend]


def assert_plain(model):
    assert not [layer for layer in all_layers(model) if "keras_ttrnn" in type(layer).__module__]


@pytest.mark.slow
def test_wrappers_nested_models_and_shared_layers(rng):
    layers, sequences = keras.layers, {"return_sequences": True}
    shared = tt.TTDense(6, activation="tanh", name="shared")
    inner = keras.Sequential(
        [
            keras.Input((None, 6)),
            layers.Bidirectional(tt.TTGRU(6, reset_after=False, **sequences), merge_mode="sum"),
            layers.BatchNormalization(),
            layers.RNN([tt.TTLSTMCell(5), layers.GRUCell(4), tt.TTSimpleRNNCell(6)], **sequences),
        ]
    )
    tokens = keras.Input((4,), dtype="int32")
    hidden = shared(inner(shared(tt.TTEmbedding(11, 6)(tokens))))
    hidden = layers.TimeDistributed(tt.TTDense(3))(layers.Lambda(lambda x: 2 * x)(hidden))
    outputs = [
        tt.TTSimpleRNN(3, go_backwards=True, seed=1)(hidden),
        layers.RNN(tt.TTGRUCell(2))(hidden),
    ]
    model = keras.Model(tokens, outputs)
    model.set_weights(
        [np.abs(w) if w.ndim == 1 else w for w in randomize(model, rng).get_weights()]
    )
    before, x = model.get_weights(), rng.integers(11, size=(2, 4))

    plain = tt.expand(model)
    assert_plain(plain)
    assert_close(plain(x), model(x))
    assert [layer.name for layer in plain.layers].count("shared") == 1
    randomize(plain, rng)
    assert_close(model.get_weights(), before, 0)


@pytest.mark.slow
def test_masks_still_reach_later_layers_and_a_warning_tells_if_a_file_would_lose_that(
    rng, tmp_path
):
    embedding = tt.TTEmbedding(11, 5, mask_zero=True)
    model = keras.Sequential(
        [keras.Input((None,)), embedding, tt.TTLSTM(12, return_sequences=True), tt.TTGRU(12)]
    )
    x = np.array([[3, 7, 0, 0]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = tt.expand(randomize(model, rng))
    assert_close(plain(x), model(x))
    plain.save(str(tmp_path / "plain.keras"))
    loaded = keras.models.load_model(str(tmp_path / "plain.keras"))
    is_kept = np.allclose(as_array(loaded(x)), as_array(plain(x)))
    assert is_kept != any("Set it again" in str(warning.message) for warning in caught)


def test_operations_adapted_layers_and_a_custom_loss(rng):
    lookup, normalize = keras.layers.IntegerLookup(), keras.layers.Normalization()
    lookup.adapt(np.array([5, 5, 7, 9]))
    normalize.adapt(3 + rng.normal(size=(8, 2, 4)))
    tokens = keras.Input((2,), dtype="int64")
    hidden = tt.TTEmbedding(4, 4, mask_zero=True)(lookup(tokens))
    model = keras.Model(tokens, tt.TTGRU(4)(hidden) + tt.TTDense(4)(normalize(hidden))[:, -1])
    model.compile("adam", lambda target, output: output)
    plain, x = tt.expand(model), np.array([[7, 9], [5, 1]])
    assert_plain(plain)
    assert_close(plain(x), model(x))


def test_options_and_state_are_kept():
    layer = tt.TTLSTM(12, stateful=True, dropout=0.25, trainable=False)
    model, x = (
        keras.Sequential([keras.Input((3, 5), batch_size=2), layer]),
        tensor(np.ones((2, 3, 5))),
    )
    model(x)
    plain = tt.expand(model)
    assert (plain.layers[0].dropout, plain.trainable_weights) == (0.25, [])
    assert_close(plain(x), model(x))


def test_what_cannot_be_seen_into_is_named():
    class Block(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = tt.TTDense(2)

        def call(self, inputs):
            return self.inner(inputs)

    for model in (Block(), keras.Sequential([keras.Input((3,)), Block()])):
        with pytest.raises(TypeError, match=r"Block.*dense_weights"):
            tt.expand(model)
    with pytest.raises(ValueError, match="no weights yet"):
        tt.expand(keras.Sequential([tt.TTDense(2)]))
