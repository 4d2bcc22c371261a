"""Python loops over the steps, written out as PyTorch's exporters do."""

import sys

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from tests.models.importing.files import normal, run, write
from tests.oracle import assert_close

UNITS = 8
LSTM = """
    a{t} = Gemm <transB = 1> ({x}, W, bw)
    b{t} = {recurrent}
    s{t} = Add(b{t}, a{t})
    i{t}, f{t}, g{t}, o{t} = Split <axis = 1> (s{t})
    si{t} = Sigmoid(i{t}) sf{t} = Sigmoid(f{t}) tg{t} = Tanh(g{t}) so{t} = Sigmoid(o{t})
    kept{t} = Mul(sf{t}, c{p}) new{t} = Mul(si{t}, tg{t}) c{t} = Add(kept{t}, new{t})
    tc{t} = Tanh(c{t}) h{t} = Mul(so{t}, tc{t})
"""
GRU = """
    a{t} = Gemm <transB = 1> ({x}, W, bw)
    b{t} = {recurrent}
    ar{t}, az{t}, an{t} = Split <axis = 1> (a{t})
    br{t}, bz{t}, bn{t} = Split <axis = 1> (b{t})
    r{t} = Add(br{t}, ar{t}) z{t} = Add(bz{t}, az{t}) sr{t} = Sigmoid(r{t}) sz{t} = Sigmoid(z{t})
    reset{t} = Mul(bn{t}, sr{t}) n{t} = Add(an{t}, reset{t}) tn{t} = Tanh(n{t})
    d{t} = Sub(h{p}, tn{t}) kept{t} = Mul(d{t}, sz{t}) h{t} = Add(kept{t}, tn{t})
"""


def unrolled(folder, cell, steps, start="zeros", frames="forward", outputs="last"):
    """`start` is "zeros", "given", or "folded" or "learnt" for a first product worked out."""
    rng, width = np.random.default_rng(1), UNITS * (3 if cell is GRU else 4)
    weights = {"W": (width, 3), "R": normal(rng, width, UNITS) / 3, "br": normal(rng, width)}
    weights |= {"bw": (width,), "head": (UNITS, 3), "one": np.int64([1]), "most": np.float32(10)}
    if start != "given":
        weights["h0"] = normal(rng, 2, UNITS) * (start == "learnt")
        weights["h0"][1] = weights["h0"][0]
        weights["c0"] = weights["h0"]
        weights["first"] = weights["h0"] @ weights["R"].T + weights["br"]
    lines = []
    for t in range(1, steps + 1):
        weights[f"at{t}"] = np.int64(steps - t if frames == "backward" else t - 1)
        x = f"y{t - 1}" if frames == "own" and t > 1 else f"x{t}"
        is_folded = t == 1 and start in ("folded", "learnt")
        recurrent = "Identity(first)" if is_folded else f"Gemm <transB = 1> (h{t - 1}, R, br)"
        lines += [
            f"x{t} = Gather <axis = 1> (x, at{t})",
            cell.format(t=t, p=t - 1, x=x, recurrent=recurrent),
            f"p{t} = MatMul(h{t}, head) y{t} = Tanh(p{t}) u{t} = Unsqueeze(y{t}, one)",
        ]
    stacked = f"Concat <axis = 1> ({', '.join(f'u{t + 1}' for t in range(steps))})"
    ends = {"last": f"u{steps}", "state": f"c{steps}", "third": "c3"}
    end = stacked if outputs == "all" else f"Reshape({ends[outputs]}, rows)"
    states = f", float[2, {UNITS}] h0, float[2, {UNITS}] c0" * (start == "given")
    text = (
        f"(float[2, {steps}, 3] x{states}) => (float[2, a, b] y) {{ {' '.join(lines)} y = {end} }}"
    )
    return write(folder, text, rows=np.int64([2, 1, -1]), **weights)


def imported(path, steps, rng, states=()):
    model = tt.import_onnx(path)
    feeds = {"x": normal(rng, 2, steps, 3), **{name: normal(rng, 2, UNITS) for name in states}}
    given = {x.name: feeds[x.name] for x in model.inputs} if states else feeds["x"]
    assert_close(model(given), run(path, **feeds)[0], 1e-4)
    return model


@pytest.mark.parametrize(
    ("cell", "start", "frames", "outputs"),
    [
        (LSTM, "zeros", "forward", "last"),
        (LSTM, "folded", "backward", "all"),
        (LSTM, "given", "forward", "state"),
        (GRU, "folded", "forward", "all"),
        (GRU, "learnt", "backward", "last"),
        (GRU, "given", "forward", "all"),
    ],
    ids=lambda value: {LSTM: "lstm", GRU: "gru"}.get(value),
)
def test_a_cell_becomes_one_layer(cell, start, frames, outputs, tmp_path, rng):
    path = unrolled(tmp_path, cell, 9, start, frames, outputs)
    model = imported(path, 9, rng, ["h0", "c0"] * (start == "given"))
    kinds = [type(layer).__name__ for layer in model.layers if layer.weights]
    assert kinds == ["LSTM" if cell is LSTM else "GRU", *["Dense"] * (outputs != "state")]
    (layer,) = (each for each in model.layers if isinstance(each, keras.layers.RNN))
    assert layer.cell.kernel.shape[0] == 3
    assert len(model.layers) < 12


@pytest.mark.parametrize(("start", "outputs"), [("learnt", "all"), ("zeros", "third")])
@pytest.mark.slow
def test_steps_that_no_layer_gives_stay_written_out(start, outputs, tmp_path, rng):
    imported(unrolled(tmp_path, LSTM, 7, start, outputs=outputs), 7, rng)


@pytest.mark.slow
def test_a_cell_with_a_limit_on_its_state_is_no_lstm(tmp_path, rng):
    limited = LSTM.replace("c{t} = Add(kept{t}, new{t})", "v{t} = Add(kept{t}, new{t})")
    limited = limited.replace("tc{t} = Tanh", "c{t} = Min(v{t}, most) tc{t} = Tanh")
    model = imported(unrolled(tmp_path, limited, 6), 6, rng)
    assert not any(isinstance(layer, keras.layers.RNN) for layer in model.layers)


@pytest.mark.parametrize(("selu", "layers"), [("Selu", 1), ("Selu <gamma = 2.0>", 0)])
@pytest.mark.stack
def test_a_cell_may_have_the_selu_that_keras_has(selu, layers, tmp_path, rng):
    model = imported(unrolled(tmp_path, LSTM.replace("Tanh", selu), 5), 5, rng)
    assert sum(isinstance(layer, keras.layers.LSTM) for layer in model.layers) == layers


def test_a_decoder_that_reads_its_own_answers(tmp_path, rng):
    imported(unrolled(tmp_path, LSTM, 6, frames="own", outputs="all"), 6, rng)


def test_one_head_on_several_steps_of_a_free_length(tmp_path, rng):
    lags = {f"at{lag}": np.int64(-lag) for lag in (1, 2, 4, 8)}
    lines = " ".join(f"x{at} = Gather <axis = 1> (x, {at}) y{at} = MatMul(x{at}, W)" for at in lags)
    body = f"{lines} y = Concat <axis = 1> ({', '.join(f'y{at}' for at in lags)})"
    text = f"(float[2, steps, 3] x) => (float[2, 8] y) {{ {body} }}"
    imported(write(tmp_path, text, W=(3, 2), **lags), 13, rng)


def test_one_convolution_on_several_channels_in_turn(tmp_path, rng):
    channels = {f"at{index}": np.int64([index]) for index in range(4)}
    step = "x{0} = Gather <axis = 1> (x, {0}) c{0} = Conv(x{0}, K) y{0} = MatMul(c{0}, W)"
    joined = f"y = Concat <axis = 1> ({', '.join(f'y{at}' for at in channels)})"
    body = " ".join([*map(step.format, channels), joined])
    text = f"(float[2, 4, 3] x) => (float[2, 4, 5] y) {{ {body} }}"
    imported(write(tmp_path, text, K=(1, 1, 2), W=(2, 5), **channels), 4, rng)


@pytest.mark.slow
def test_the_c_does_not_grow_with_the_steps(tmp_path, rng):
    sizes = []
    for steps in (10, 200):
        path, x = unrolled(tmp_path, LSTM, steps, outputs="all"), normal(rng, 8, steps, 3)
        report = tt.export_c(path, tmp_path / f"steps{steps}", data=x)
        assert report.streams
        assert report.max_error < 1e-5
        sizes.append(report.source.stat().st_size)
    assert sizes[1] < 1.02 * sizes[0]


@pytest.mark.slow
def test_a_cell_that_reads_its_own_answers_keeps_its_weights_once(tmp_path, rng):
    model = imported(unrolled(tmp_path, GRU, 16, frames="own", outputs="all"), 16, rng)
    numbers = 3 * UNITS * (3 + UNITS + 2) + UNITS * 3
    assert model.count_params() < 1.3 * numbers
    assert tt.export_c(model, tmp_path / "own").flash_bytes < 1.3 * 4 * numbers


@pytest.mark.slow
@pytest.mark.stack
def test_a_graph_may_be_deeper_than_the_limit_on_recursion(tmp_path, rng):
    lines = " ".join(f"x{index + 1} = Neg(x{index})" for index in range(300))
    path = write(tmp_path, f"(float[n, 3] x0) => (float[n, 3] x300) {{ {lines} }}")
    limit, x = sys.getrecursionlimit(), normal(rng, 2, 3)
    sys.setrecursionlimit(280)
    try:
        config = tt.import_onnx(path).get_config()
        sys.setrecursionlimit(280)  # As in another process, which loads the saved model.
        assert_close(tt.native(keras.Model.from_config(config))(x), x)
    finally:
        sys.setrecursionlimit(limit)
