import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.compression import distillation
from keras_ttrnn.compression.candidates import CandidateLayer
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.runner import Lessons
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.designs import Design
from keras_ttrnn.models.twins import walk
from tests.oracle import assert_close, randomize

layers = keras.layers
WEIGHTED = np.ones((9, 36)), np.ones((9, 25)), np.ones(9)


def kinds(model):
    return [type(layer).__name__ for layer in dict.fromkeys(path[-1] for path in walk(model))]


def two_dense():
    return keras.Sequential(
        [keras.Input((36,)), layers.Dense(64, name="a"), layers.Dense(25, name="b")]
    )


@pytest.mark.stack
def test_a_model_of_low_rank_is_recovered_wherever_its_layers_lie(rng):
    options = {"rank": 2, "return_sequences": True}
    shared = tt.TTDense(16, rank=2, activation="tanh", use_bias=False)
    cells = [tt.TTGRUCell(16, rank=2, reset_after=False), tt.TTSimpleRNNCell(16, rank=2)]
    inner = keras.Sequential([keras.Input((5, 16)), layers.RNN(cells, return_sequences=True)])
    tokens = keras.Input((5,), dtype="int32")
    x = tt.TTEmbedding(36, 16, rank=2)(tokens)
    x = layers.Bidirectional(tt.TTLSTM(16, dropout=0.25, **options), merge_mode="sum")(x)
    x = layers.TimeDistributed(tt.TTDense(16, rank=2))(inner(shared(x)) + shared(x))
    source = keras.Model(tokens, tt.TTGRU(16, go_backwards=True, return_state=True, rank=2)(x))
    dense, data = tt.expand(randomize(source, rng)), rng.integers(36, size=(3, 5))
    weights = dense.get_weights()

    small = tt.compress(dense, tolerance=1e-5)
    assert (kinds(small), small.count_params()) == (kinds(source), source.count_params())
    assert_close(small(data), dense(data), 1e-4)
    assert [p[-1].dropout for p in walk(small) if isinstance(p[-1], tt.TTLSTM)] == [0.25] * 2
    assert_close(dense.get_weights(), weights, 0)
    assert not {id(w) for w in small.weights} & {id(w) for w in dense.weights}


@pytest.mark.parametrize("kind", ["LSTM", "GRU", "Dense"])
def test_full_rank_reproduces_any_weights(kind, rng):
    layer, x = getattr(layers, kind)(7), rng.normal(size=(2, 3, 17)).astype("float32")
    layer(x)
    twin = CandidateLayer(randomize(layer, rng), "").twin(Design(3, 64), 7)
    twin.build(x.shape)
    twin.approximate(layer.get_weights())
    assert_close(twin(x), layer(x))


@pytest.mark.stack
def test_masked_layers_keep_their_outputs_through_a_file(tmp_path, rng):
    """Keras 3.16's LSTM drops the mask that ours would pass on."""
    stack = [layers.LSTM(16, return_sequences=True), layers.GRU(2)]
    model = keras.Sequential([keras.Input((4, 16)), layers.Masking(), *stack])
    source = tt.TTLSTM(16, rank=1)
    source.build((None, 4, 16))
    stack[0].set_weights(randomize(source, rng).dense_weights())
    x = np.float32(rng.normal(size=(2, 4, 16)) * np.array([1, 1, 0, 0])[:, None])
    tt.compress(model, rank=1, layers=[stack[0]]).save(str(tmp_path / "small.keras"))
    small = keras.models.load_model(str(tmp_path / "small.keras"))
    assert kinds(small)[-2:] == ["TTLSTM", "GRU"]
    assert_close(small(x), model(x))


@settings(max_examples=4)
@given(st.floats(0.3, 0.99), st.integers(2, 3))
def test_tolerance_bounds_every_matrix(tolerance, cores):
    model = two_dense()
    small = tt.compress(model, tolerance=tolerance, cores=cores, verbose=False)
    for old, new in zip(model.layers, tt.expand(small).layers, strict=True):
        kernel = old.get_weights()[0]
        assert np.linalg.norm(new.get_weights()[0] - kernel) <= tolerance * np.linalg.norm(kernel)


@settings(max_examples=4)
@given(st.integers(265, 3900))
def test_the_budget_is_met_and_used(budget):
    assert (
        budget - 100
        <= tt.compress(two_dense(), max_params=budget, verbose=False).count_params()
        <= budget
    )


def test_each_kernel_gets_the_train_that_suits_it(rng):
    model, simple = two_dense(), tt.TTDense(64, rank=1)
    simple.build((None, 36))
    model.layers[0].set_weights(simple.dense_weights())
    model.layers[1].set_weights([rng.normal(size=(64, 3)) @ rng.normal(size=(3, 25)), np.ones(25)])
    small = tt.compress(model, max_params=1000)
    assert [(x.factoring, x.rank) for x in small.layers] == [("balanced", 1), ("low_rank", 3)]


def test_the_report(capsys):
    model = keras.Sequential([*two_dense().layers, layers.Dense(1, name="c")])
    model.build((None, 36))
    small, report = compress_and_report(model, Goal(rank=3), layers=["a", "c"])
    a, b, c = report.layers
    kernel = model.layers[0].get_weights()[0]
    error = np.linalg.norm(small.layers[0].dense_weights()[0] - kernel) / np.linalg.norm(kernel)
    assert dataclasses.astuple(a) == (
        "a",
        2368,
        352,
        (3,),
        pytest.approx((error,)),
        "",
        ("balanced rank 3",),
        (),
    )
    assert (b.note, c.note) == ("not chosen", "would not shrink")
    assert report.params_after == small.count_params()
    tt.compress(model, rank=3)
    out = " ".join(capsys.readouterr().out.split())
    assert "would not shrink" in out
    assert "Without data" in out


@pytest.mark.slow
def test_convolutions_and_einsums_that_are_matrices(rng, tmp_path):
    """Unlike `Dense`, they do not pass the mask on to the GRU."""
    stack = [
        layers.Conv1D(16, 1, activation="tanh", padding="causal"),
        layers.EinsumDense("abc,cd->abd", (4, 16), bias_axes="d"),
        layers.EinsumDense("...x,xy->...y", 16),
        layers.Conv1D(16, 2, padding="same"),
        layers.EinsumDense("abc,cd->abd", (4, 16), bias_axes="bd"),
    ]
    ends = [keras.Sequential([layers.Masking(), each, layers.GRU(1)]) for each in stack]
    inputs = keras.Input((4, 16))
    model = randomize(keras.Model(inputs, [end(inputs) for end in ends]), rng)
    for layer in stack:
        kernel = np.kron(*rng.normal(size=(2, 4, 4)))
        layer.kernel.assign(np.broadcast_to(kernel, layer.kernel.shape))
    x = np.float32(rng.normal(size=(2, 4, 16)) * np.array([1, 1, 0, 0])[:, None])
    tt.compress(model, tolerance=1e-4).save(str(tmp_path / "small.keras"))
    small = keras.models.load_model(str(tmp_path / "small.keras"))
    assert kinds(small)[-14::3] == ["TTDense"] * 3 + ["TTConv1D", "EinsumDense"]
    assert_close(small(x), model(x), 1e-4)


def test_the_fit_keeps_what_the_data_uses_and_the_outputs_read(rng):
    """Either side alone would need a rank of 6. The mean input goes into the bias."""
    model = randomize(two_dense(), rng)
    basis = np.linalg.qr(rng.normal(size=(36, 6)))[0].T
    x = np.float32(rng.normal(size=(500, 6)) @ basis + rng.normal(size=36))
    model.layers[1].kernel.assign(rng.normal(size=(64, 2)) @ rng.normal(size=(2, 25)))
    goal = Goal(max_params=model.count_params() - 36 * 64 + 200)
    _, report = compress_and_report(model, goal, x, layers=["a"], steps=1)
    blind = tt.compress(model, max_params=goal.max_params, layers=["a"])
    assert report.layers[0].trains == ("low rank 2",)
    assert report.after_svd.error < 0.01
    assert np.linalg.norm(blind(x) - model(x)) > 0.3 * np.linalg.norm(model(x))


def test_tokens_weigh_by_how_often_they_occur(rng):
    model = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(61, 23)])
    x = rng.choice([5, 17, 40], (200, 3))
    _, report = compress_and_report(model, Goal(max_params=3 * 84), x, steps=1)
    assert report.after_svd.error < 0.01


def test_constraints_hold_through_distillation(rng):
    """Without the ReLU, the fit would leave distillation next to nothing to win."""
    last = layers.Dense(4, kernel_constraint="non_neg")
    model = keras.Sequential([keras.Input((36,)), layers.Dense(16, "relu", name="a"), last])
    last.kernel.assign(np.maximum(last.kernel.numpy(), 0))
    small = tt.compress(model, rank=1, layers=["a"], data=rng.normal(size=(2000, 36)), steps=30)
    kernel = small.layers[1].kernel.numpy()
    assert kernel.min() == 0
    assert (kernel != last.kernel.numpy()).any()


def test_the_smallest_model_within_an_error(rng):
    model = keras.Sequential([keras.Input((23,)), layers.Dense(29, use_bias=False)])
    model.set_weights([rng.normal(size=(23, 3)) @ rng.normal(size=(3, 29))])
    x, unseen = np.float32(rng.normal(size=(2, 400, 23)))
    small = tt.compress(model, max_error=0.02, data=x, steps=20)
    assert small.count_params() == 3 * (23 + 29)
    assert np.linalg.norm(small(unseen) - model(unseen)) < 0.02 * np.linalg.norm(model(unseen))


def test_an_error_that_nothing_smaller_meets_gives_a_plain_copy(rng):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(4)])
    small = tt.compress(model, max_error=0.001, data=rng.normal(size=(99, 4)), steps=1)
    assert_close(small.get_weights(), model.get_weights(), 0)


@pytest.mark.stack
def test_the_users_own_metrics(rng):
    """The loss is a plain function, and every example is the same, so any tenth will do."""
    model, metric = randomize(two_dense(), rng), keras.metrics.MeanAbsoluteError("mae")
    model.compile("adam", lambda target, output: (target - output) ** 2, metrics=[metric])
    x, y = (np.tile(np.float32(rng.normal(size=size)), (30, 1)) for size in (36, 25))
    small, report = compress_and_report(model, Goal(rank=1), (x, y), steps=1)
    for when, each in (("before", model), ("after", small)):
        assert report.metrics["mae"][when] == pytest.approx(np.abs(each(x) - y).mean(), 1e-4)
        assert report.metrics["loss"][when] == pytest.approx(np.square(each(x) - y).mean(), 1e-4)
    assert float(metric.result()) == 0


def test_labels_that_do_not_suit_the_loss_lose_nothing(rng):
    model = two_dense()
    model.compile("adam", "mse")
    with pytest.warns(UserWarning, match="metrics cannot be computed"):
        small = tt.compress(model, rank=1, data=(np.ones((9, 36)), np.ones((9, 7))), steps=1)
    assert small.count_params() < model.count_params()


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_model(command, rng, monkeypatch):
    model = two_dense()
    model.compile("adam", "mse", metrics=["mae"])
    model.save("model.keras")
    np.savez_compressed("data.npz", x=rng.normal(size=(300, 36)), y=rng.normal(size=(300, 25)))
    line = "compress model.keras --max-params 800 --data data.npz --steps 30 --json --out "
    whole = json.loads(command(line + "whole.keras")[1])
    assert set(whole["metrics"]) == {"loss", "mae"}
    monkeypatch.setattr(distillation, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    seen, at = [], Lessons.at

    def stopping(self, step):
        seen.append(step)
        if step == 20 and 19 in seen:
            raise KeyboardInterrupt
        return at(self, step)

    monkeypatch.setattr(Lessons, "at", stopping)
    assert command(line + "parts.keras")[0] == 130
    assert not Path("parts.keras").exists()
    seen.clear()
    assert command(line + "parts.keras")[0] == 0
    assert [step for step in seen if step] == list(range(20, 30))
    first, second = (keras.models.load_model(f"{name}.keras") for name in ("whole", "parts"))
    assert_close(second.get_weights(), first.get_weights(), 1e-5)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "exactly one"),
        ({"rank": 2, "tolerance": 0.1}, "exactly one"),
        ({"rank": 0}, "`rank`"),
        ({"tolerance": float("nan")}, "`tolerance`"),
        ({"max_params": 264}, "smallest possible has 265"),
        ({"rank": 2, "layers": ["c"]}, r"Choose from \['a', 'b'\]"),
        ({"rank": 2, "data": np.ones((9, 5))}, r"shape \(36,\)"),
        ({"max_error": 0.1}, "measured on `data`"),
        ({"max_error": -1, "data": np.ones((9, 36))}, "`max_error`"),
        ({"rank": 2, "data": np.full((9, 36), np.nan)}, "NaN"),
        ({"rank": 2, "data": np.ones((1, 36))}, "at least 2"),
        ({"rank": 2, "data": WEIGHTED}, "sample_weight"),
        ({"rank": 2, "data": tf.data.Dataset.from_tensor_slices(WEIGHTED)}, "sample_weight"),
    ],
)
def test_mistakes(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tt.compress(two_dense(), **arguments)


@pytest.mark.slow
def test_the_command_distils_a_recurrent_model(command, rng):
    """It is wide enough that rank 2 can come close, and that the fit alone does not."""
    reader = layers.Bidirectional(layers.GRU(64), trainable=False)
    model = keras.Sequential([keras.Input((4, 9)), reader, layers.Dense(3, activation="softmax")])
    randomize(model, rng, 0.15)  # From one seed, Keras 2 and 3 would draw different weights.
    model.save("model.keras")
    original = Path("model.keras").read_bytes()
    x = np.float32(rng.normal(size=(1200, 4, 2)) @ rng.normal(size=(2, 9)))
    np.savez("data.npz", x_train=x[:1000], y_train=np.zeros(1000))
    status, out, log = command("compress model.keras --rank 2 --data data.npz --steps 200 --json")
    assert status == 0, log
    report, small = json.loads(out), keras.models.load_model("model_tt.keras")
    expected = model(x[1000:]).numpy()
    error = np.linalg.norm(small(x[1000:]) - expected) / np.linalg.norm(expected - expected.mean(0))
    assert error == pytest.approx(report["after_distillation"]["error"], rel=0.4)
    assert error < 0.3 * report["after_svd"]["error"]
    assert not small.layers[0].trainable
    assert "overwrite the input" in command("compress model.keras --rank 2 --out model.keras")[2]
    assert Path("model.keras").read_bytes() == original


def test_two_inputs_and_batches_of_several_lengths(rng):
    first, second = keras.Input((None, 16), name="first"), keras.Input((16,), name="second")
    pooled = layers.GlobalAveragePooling1D()(layers.Dense(16)(first))
    model = keras.Model([first, second], layers.Dense(16)(layers.Add()([pooled, second])))
    a, b = np.float32(rng.normal(size=(200, 3, 1)) * np.ones(16)), np.ones((200, 16), "float32")
    data = tf.data.Dataset.from_tensor_slices((a, b)).batch(20).enumerate()
    data = data.map(lambda i, x: (x[0][:, : 1 + i % 3], x[1]))
    _, report = compress_and_report(model, Goal(rank=2), data, steps=80)
    assert report.after_distillation.error < 0.5 * report.after_svd.error
    assert report.after_distillation.same_class is None


@pytest.mark.slow
def test_distillation_leaves_a_stateful_original_alone(rng):
    lstm = layers.LSTM(16, stateful=True)
    model = keras.Sequential([keras.Input((3, 9), batch_size=4), lstm])
    x = np.float32(rng.normal(size=(30, 3, 9)))
    model(x[:4])
    states = [state.numpy() for state in lstm.states]
    small = tt.compress(model, rank=2, data=x, steps=3)
    assert_close([lstm.states, small.layers[0].states], [states, states], 0)


@pytest.mark.parametrize(
    ("limit", "most", "cost"),
    [
        ("max_flash", 5000, "flash_bytes"),
        pytest.param("max_instructions", 9000, "instructions", marks=pytest.mark.slow),
    ],
)
def test_a_budget_on_a_device(limit, most, cost, tmp_path, rng):
    layers = keras.layers.GRU(48), keras.layers.Dense(3)
    model = keras.Sequential([keras.Input((6, 16)), *layers])
    x, budget = rng.standard_normal((200, 6, 16), np.float32), {"device": "cortex-m4", limit: most}
    small = tt.compress(model, data=x, steps=1, verbose=False, **budget)
    report = tt.export_c(small, tmp_path / "m", integer=True, data=x, device="cortex-m4")
    assert 0.7 * most < getattr(report, cost) <= most
    with pytest.raises(ValueError, match="No model fits in 100 "):
        tt.compress(model, **budget | {limit: 100})
