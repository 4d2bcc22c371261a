"""Each kernel has a train of its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from tests.layers.test_saving import FIXTURES, TOKENS
from tests.oracle import (
    EXACT,
    IS_KERAS_3,
    KINDS,
    PRECISE,
    assert_close,
    assert_same_function,
    randomize,
    tensor,
    tensorflow_only,
    twins,
)

LOW = {"factoring": "low_rank"}
MIXES = [
    ("lstm", LOW),
    ("lstm", {**LOW, "recurrent_cores": 1}),
    ("lstm", {**LOW, "recurrent_factoring": "balanced", "layout": "per_gate"}),
    ("gru", {**LOW, "recurrent_factoring": "balanced", "recurrent_cores": 3, "recurrent_rank": 2}),
    ("gru", {"cores": 3, "recurrent_factoring": "low_rank", "layout": "gate_core"}),
    ("rnn", {"cores": 1, "recurrent_cores": 3, "recurrent_rank": (2, 3)}),
]
trains = st.sampled_from([("low_rank", 2), ("balanced", 1), ("balanced", 2), ("balanced", 3)])


def every_factoring():
    """The fixtures hold this model. It must keep this shape."""
    layers = [KINDS[kind][0](7, rank=3, **mix) for kind, mix in MIXES]
    layers.append(tt.TTSimpleRNN(6, orthogonal=True, recurrent_factoring="balanced", **LOW))
    tokens = keras.Input((5,), dtype="int32")
    x = tt.TTEmbedding(17, 6, rank=2, **LOW)(tokens)
    x = keras.layers.Concatenate()([layer(x) for layer in layers])
    return keras.Model(tokens, tt.TTDense(3, rank=2, **LOW)(x))


@pytest.mark.parametrize(
    ("kind", "mix"),
    [MIXES[0], *(pytest.param(*each, marks=pytest.mark.slow) for each in MIXES[1:])],
)
def test_outputs_and_gradients_on_the_fast_path(kind, mix, rng):
    """The balanced trains are padded, and the low-rank ones are not."""
    ours, theirs = twins(kind, "layer", rng, (6, 5, 17), 23, mix)
    theirs.set_weights(randomize(ours, rng, 0.25).cell.dense_weights())
    assert ours.has_own_loop()
    assert_same_function(ours, theirs, rng, tensor(rng.normal(size=(6, 5, 17))))


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from(LAYOUTS),
    trains,
    trains,
    st.integers(1, 40),
    st.sampled_from([1, 2, 3, 12, 23, 97, 200]),
)
def test_any_widths_with_any_two_trains(kind, layout, first, second, inputs, units):
    rng = np.random.default_rng(0)
    names = ("factoring", "cores", "recurrent_factoring", "recurrent_cores")
    mix = dict(zip(names, first + second, strict=True), layout=layout, recurrent_rank=2)
    ours, theirs = twins(kind, "cell", rng, (3, 2, inputs), units, mix, dtype=PRECISE)
    x = tensor(rng.normal(size=(3, 2, inputs)), PRECISE)
    assert_close(ours(x), theirs(x), EXACT)


def test_low_rank_kernels_have_the_rank_and_size_asked_for():
    layer = tt.TTGRU(24, rank=5, recurrent_rank=3, **LOW)
    layer.build((None, 3, 40))
    assert [np.linalg.matrix_rank(k, tol=1e-5) for k in layer.dense_weights()[:2]] == [5, 3]
    assert layer.count_params() == 5 * (40 + 72) + 3 * (24 + 72) + 2 * 72
    assert (layer.factoring, layer.recurrent_rank) == ("low_rank", 3)


@pytest.mark.backend
def test_dense_and_embedding(rng):
    ids, x = tensor([np.arange(97)], "int32"), tensor(rng.normal(size=(4, 97)))
    for ours, theirs, inputs in (
        (tt.TTDense(19, rank=3, **LOW), keras.layers.Dense(19), x),
        (tt.TTEmbedding(97, 19, rank=3, **LOW), keras.layers.Embedding(97, 19), ids),
    ):
        ours(inputs), theirs(inputs)
        theirs.set_weights(randomize(ours, rng).dense_weights())
        assert_close(ours.dense_weights()[0], np.matmul(*ours.get_weights()[:2]))
        assert_same_function(ours, theirs, rng, call=lambda layer, x=inputs: layer(x))


@pytest.mark.slow
def test_it_saves_and_expands(rng, tmp_path):
    model = randomize(every_factoring(), rng)
    model.save(str(tmp_path / "model.keras"))
    copies = keras.models.load_model(str(tmp_path / "model.keras")), tt.expand(model)
    assert_close([copy(TOKENS) for copy in copies], [model(TOKENS)] * 2)


@pytest.mark.stack
def test_the_stored_model_still_loads():
    model = keras.models.load_model(str(FIXTURES / f"format_1_mixed_keras_{2 + IS_KERAS_3}.keras"))
    assert_close(model(TOKENS), np.loadtxt(FIXTURES / "format_1_mixed_outputs.txt"))


@pytest.mark.slow
@tensorflow_only
def test_it_exports(rng, tmp_path):
    from ai_edge_litert.interpreter import Interpreter

    model = randomize(every_factoring(), rng)
    tt.export_litert(model, tmp_path / "model.tflite")
    run = Interpreter(str(tmp_path / "model.tflite")).get_signature_runner()
    assert_close(run(input=TOKENS[:1])["output"], model(TOKENS[:1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factoring": "svd"}, "`factoring` must be one of.*low_rank"),
        ({"recurrent_factoring": ""}, "`recurrent_factoring` must be one of"),
        ({**LOW, "cores": 3}, "two cores. Remove `cores`"),
        ({**LOW, "recurrent_cores": 3}, "two cores. Remove `recurrent_cores`"),
        ({"recurrent_cores": 0}, "`recurrent_cores` must be an integer"),
        ({"recurrent_rank": 0}, "`recurrent_rank` must be an integer"),
        ({"cores": 3, "rank": (2, 3), "recurrent_cores": 2}, "`recurrent_rank` must be one"),
        ({**LOW, "input_factors": (2, 3)}, "no factors to choose"),
        ({**LOW, "unit_factors": (3, 4)}, "no factors to choose"),
        ({**LOW, "orthogonal": True}, "not orthogonal"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tt.TTSimpleRNN(12, **arguments)
