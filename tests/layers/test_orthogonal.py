"""The orthogonal kernel and modReLU."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, keras
from keras_ttrnn.layers.backend.ops import as_array
from tests.oracle import (
    assert_close,
    on_forms,
    outputs_and_gradients,
    randomize,
    recurrent,
    slow,
    tensor,
    tensorflow_only,
)


def turned(layer, rng):
    """Give random values to all weights, and many whole turns to the angles."""
    randomize(layer, rng)
    layer.set_weights([w * 3000 if w.ndim == 3 else w for w in layer.get_weights()])
    return layer


def assert_orthogonal(matrix, tolerance=1e-5):
    assert_close(matrix.T @ matrix, np.eye(len(matrix)), tolerance)


def by_numpy(weights, x):
    w, u, bias, offset = weights
    h = np.zeros((len(x), len(u)))
    for step in x.swapaxes(0, 1):
        z = step @ w + h @ u + bias
        h = np.sign(z) * np.maximum(np.abs(z) + offset, 0)
    return h


@settings(max_examples=15)
@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 5), st.integers(0, 99))
def test_any_angles_give_an_orthogonal_kernel(factors, rank, seed):
    sizes = {"cores": len(factors), "rank": rank, "unit_factors": factors}
    cell = tt.TTSimpleRNNCell(int(np.prod(factors)), orthogonal=True, **sizes)
    cell.build((None, 3))
    assert_orthogonal(turned(cell, np.random.default_rng(seed)).dense_weights()[1])


@pytest.mark.parametrize("rank", [1, 3])
def test_the_kernel_has_the_rank_asked_for(rank, rng):
    cell = tt.TTSimpleRNNCell(20, rank=rank, orthogonal=True)
    cell.build((None, 3))
    unfolded = turned(cell, rng).dense_weights()[1].reshape(4, 5, 4, 5).transpose(0, 2, 1, 3)
    assert np.linalg.matrix_rank(unfolded.reshape(16, 25), tol=1e-4) == rank


@tensorflow_only
@on_forms("form", "einsum", ("cell", slow))
def test_outputs_and_gradients_against_numpy(form, rng):
    layer = recurrent("rnn", form, rank=2, orthogonal=True, dtype="float64")
    x = rng.normal(size=(3, 37, 5))
    layer.build(x.shape)
    weights = turned(layer, rng).get_weights()
    assert getattr(layer, "has_own_loop", lambda: True)()
    (y,), _, gradients = outputs_and_gradients(layer, tensor(x, "float64"))
    assert_close(y, by_numpy(layer.cell.dense_weights(), x), 1e-10)

    def loss(index, change):
        layer.set_weights([w + change if i == index else w for i, w in enumerate(weights)])
        outputs = by_numpy(layer.cell.dense_weights(), x).ravel()
        return np.sin(7 * np.arange(outputs.size)) @ outputs

    for index, gradient in enumerate(gradients):
        change = 1e-7 * rng.normal(size=gradient.shape)
        slope = (loss(index, change) - loss(index, -change)) / 2
        assert np.sum(gradient * change) == pytest.approx(slope, rel=1e-3)


def test_gradients_keep_their_size_over_a_thousand_steps(rng):
    layer = tt.TTSimpleRNN(64, orthogonal=True)
    x, state = tensor(np.zeros((1, 1000, 2))), tensor(rng.normal(size=(1, 64)))
    layer.build(x.shape)
    _, (gradient,), _ = outputs_and_gradients(
        layer, state, call=lambda layer, state: layer(x, initial_state=[state])[0, :2]
    )
    assert np.linalg.norm(as_array(gradient)) == pytest.approx(np.sin(7), abs=1e-3)


@pytest.mark.backend
@pytest.mark.stack
@on_forms(
    "form policy",
    ("native", "mixed_bfloat16"),
    ("einsum", "mixed_float16"),
    ("cell", "bfloat16"),
    ("native", "bfloat16"),
)
def test_half_precision_leaves_the_angles_whole(form, policy, rng):
    """Angles of many turns, rounded to half precision, would give another kernel altogether."""
    options = {"orthogonal": True, "activation": None, "use_bias": False}
    full, half = (recurrent("rnn", form, dtype=each, **options) for each in ("float32", policy))
    x = rng.normal(size=(3, 4, 5)).astype("float32")
    full(x), half(x)
    half.set_weights(turned(full, rng).get_weights())
    assert_close(half(x), full(x), 0.05)


@pytest.mark.backend
@pytest.mark.parametrize("optimizer", ["SGD", pytest.param("AdamW", marks=slow)])
def test_it_stays_orthogonal_in_training(optimizer, rng):
    layer = tt.TTSimpleRNN(12, orthogonal=True)
    model = keras.Sequential([keras.Input((5, 2)), layer])
    model.compile(getattr(keras.optimizers, optimizer)(3.0, clipnorm=5.0), "mae")
    before = layer.dense_weights()[1]
    model.fit(rng.normal(size=(40, 5, 2)), 9 * rng.normal(size=(40, 12)), 4, verbose=0)
    assert np.abs(layer.dense_weights()[1] - before).max() > 1e-4
    assert_orthogonal(layer.dense_weights()[1])


@on_forms("form", "native", ("cell", slow))
def test_it_saves_expands_and_exports(form, rng, tmp_path):
    from ai_edge_litert.interpreter import Interpreter

    layer = recurrent("rnn", form, rank=2, orthogonal=True)
    model = keras.Sequential([keras.Input((6, 5)), layer])
    x = rng.normal(size=(1, 6, 5)).astype("float32")
    expected = by_numpy(turned(layer, rng).cell.dense_weights(), x)
    for name, saved in (("tt", model), ("plain", tt.expand(model))):
        saved.save(str(tmp_path / f"{name}.keras"))
        assert_close(keras.models.load_model(str(tmp_path / f"{name}.keras"))(x), expected)
    if BACKEND != "tensorflow":
        return
    tt.export_litert(model, tmp_path / "model.tflite")
    interpreter = Interpreter(str(tmp_path / "model.tflite"))
    run = interpreter.get_signature_runner()
    (name,) = run.get_input_details()
    assert_close(list(run(**{name: x}).values()), [expected])


def test_the_two_options_are_independent():
    assert tt.TTSimpleRNN(12).get_config()["activation"] == "tanh"
    assert tt.TTSimpleRNN(12, activation="modrelu").get_config()["orthogonal"] is False
    linear = tt.TTSimpleRNN(12, orthogonal=True, activation=None)
    assert linear.activation is keras.activations.linear


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"units": 97}, "Use units=100"),
        ({"units": 256, "cores": 1}, "Raise `cores`"),
        ({"layout": "gate_core"}, "no gate core"),
        ({"gate_unit_factors": (2, 6)}, "square cores"),
        ({"recurrent_regularizer": "l2"}, "`recurrent_regularizer` has nothing to act on"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tt.TTSimpleRNN(**{"units": 12, **arguments}, orthogonal=True)
