"""Whole models as C in integers, on this machine."""

import json
import re
import subprocess

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.layers.backend.compat import keras
from tests.export import models
from tests.export.c import chips, programs
from tests.export.models import L, inputs_for, needs, needs_compiler, sequential, with_weights
from tests.oracle import assert_close
from tests.tasks import samples

pytestmark = needs_compiler


def error_over_spread(actual, expected):
    expected = np.asarray(expected, np.float64)
    return np.sqrt(
        np.mean((actual - expected) ** 2) / expected.var(tuple(range(expected.ndim - 1))).mean()
    )


@needs("gcc", "clang", "c++")
@pytest.mark.parametrize("build", programs.slow_except(models.MODELS, models.text))
def test_every_layer_is_strict_c_and_clean_at_the_extremes(build, tmp_path, rng):
    model = with_weights(build(), rng)
    x = inputs_for(model, rng, count=64)
    written = chips.write(model, x, tmp_path, stem="m")
    assert not re.search(
        r"float|double|\d\.\d", re.sub(r"/\*.*?\*/", "", written.source, flags=re.S)
    )
    usual = chips.frames_for(written, x[0])
    ends = [-(2**31), -1, 1, 2**31 - 1] if usual.dtype == np.int32 else [-32768, -32767, 32767]
    extreme = rng.choice(ends, usual.shape).astype(usual.dtype)
    compiler = ("gcc", "clang")[models.MODELS.index(build) % 2]
    flags = programs.SANITIZED if compiler == "gcc" else ["-O2", *programs.TRAPPING]
    y = chips.interpreted(written, usual)
    np.testing.assert_array_equal(programs.run(tmp_path, usual, y, *flags, compiler=compiler), y)
    y = chips.interpreted(written, extreme).ravel()
    np.testing.assert_array_equal(programs.rerun(tmp_path, extreme, np.int16), y)
    as_cpp = ["c++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "m.c"]
    subprocess.run(as_cpp, cwd=tmp_path, check=True)
    every = np.array([chips.frames_for(written, each) for each in x])
    outputs = written.integers.outputs[0].values(chips.interpreted(written, every))
    assert error_over_spread(outputs, model(x)) < 0.15  # Random weights leave little spread.


@pytest.mark.parametrize(
    "kind", programs.slow_except([*samples.KINDS, "sounds", "encoder"], "numbers")
)
def test_the_models_that_the_commands_train(kind, tmp_path, rng):
    if kind == "encoder":
        model = speaker.load_encoder("v2")
        x = np.float32(rng.normal(-12, 2, (40, 1, 40)) + rng.normal(size=(40, 160, 40)))
    else:
        data = samples.sounds(rng) if kind == "sounds" else samples.of_kind(kind, rng, tmp_path)
        sizes = {"convolves": kind == "sounds", "linear": True, "kind": "tt", "units": 12}
        model, x = (
            samples.described(data, rng, **sizes),
            data.train.x[np.arange(min(60, len(data.train.y)))],
        )
        if kind == "horizons":
            x[rng.random(x.shape) < 0.05] = np.nan
    y, expected = tt.native(model, integer=True, data=x)(x), np.asarray(model(x))
    # With random weights, probabilities may hardly vary.
    assert error_over_spread(y, expected) < 0.06 or abs(y - expected).max() < 1e-3


@pytest.mark.stack
def test_columns_far_from_zero_and_of_any_size_keep_their_digits(tmp_path, rng):
    centre, spread = np.array([1013.25, 50, 0, 2e6]), np.array([5, 0.01, 1e-4, 3e5])
    ends = L.Normalization(mean=centre, variance=spread**2), L.Rescaling([0.01, 500], [50, 1e5])
    model = with_weights(sequential((None, 4), ends[0], L.GRU(8), L.Dense(2), ends[1]), rng)
    x = np.float32(centre + spread * rng.normal(size=(200, 5, 4)))
    y, expected = tt.native(model, integer=True, data=x)(x), np.asarray(model(x))
    assert max(error_over_spread(y[:, [i]], expected[:, [i]]) for i in range(2)) < 0.02

    header = tt.export_c(model, tmp_path / "m", integer=True, data=x).header.read_text()

    def macro(name):
        body = re.search(rf"#define M_{name} {{(.*?)}}", header, re.S)[1]
        return np.array(re.findall(r"\*/ (\S+),", body), float)

    frames = np.rint((x[0] - macro("INPUT_ZEROS")) / macro("INPUT_SCALES")).astype(np.int16)
    last = programs.stream(tmp_path, frames)[-1]
    np.testing.assert_array_equal(
        np.float32(macro("OUTPUT_ZEROS") + macro("OUTPUT_SCALES") * last), y[0]
    )


def test_values_beyond_the_calibrated_range_saturate(rng):
    model = sequential((None, 1), L.Dense(3, "relu"), L.Dense(1))
    model.set_weights([abs(each) + 0.1 for each in model.get_weights()])
    run = tt.native(model, integer=True, data=rng.normal(size=(50, 4, 1)))
    y = run(np.geomspace(0.01, 1e30, 400).reshape(1, -1, 1)).ravel()
    assert (np.diff(y) >= 0).all()
    assert y[0] < y[100] == y[-1]


@pytest.mark.slow
def test_a_million_steps_do_not_drift(rng):
    layers = L.LSTM(8, return_sequences=True), tt.TTGRU(8, return_sequences=True)
    model = with_weights(sequential((None, 2), *layers), rng)
    x = rng.standard_normal((1, 1_000_000, 2), np.float32)
    in_integers = tt.native(model, integer=True, data=x[0, :6400].reshape(64, -1, 2))
    errors = abs(in_integers(x) - tt.native(model)(x))[0]
    assert errors[-5000:].mean() < 1.2 * errors[:5000].mean()
    assert errors.max() < 0.01


@pytest.mark.parametrize("is_integer", [False, True])
def test_a_long_mean_keeps_moving(is_integer):
    model = sequential((None, 1), L.GlobalAveragePooling1D())
    x = np.repeat(np.float32([1000, 1010]), 500_000).reshape(1, -1, 1)
    data = np.linspace(1000, 1010, 200).reshape(20, 10, 1)
    assert tt.native(model, integer=is_integer, data=data)(x).item() == pytest.approx(
        1005, abs=2e-3
    )


@pytest.mark.stack
def test_the_command_gives_the_score_before_and_after(command, rng):
    model = with_weights(sequential((6, 3), L.Flatten(), L.Dense(4, "softmax")), rng, 0.8)
    model.save("model.keras")
    x = rng.standard_normal((300, 6, 3), np.float32)
    y = np.where(np.arange(300) % 4, np.argmax(model(x), 1), 9)
    np.savez("data.npz", x_train=x[200:], y_train=y[200:], x_test=x[:200], y_test=y[:200])
    status, out, _ = command("export model.keras --out m.c --integer --data data.npz --json")
    report = json.loads(out)
    assert (status, report["device"]) == (0, "cortex-m0plus")
    assert report["score"] == {
        "metric": "accuracy",
        "before": 0.75,
        "after": pytest.approx(0.75, abs=0.02),
        "examples": 200,
    }
    for flags in ("--out m.onnx", "--out m.tflite", "--out m.c --quantize int8"):
        assert (
            "Accuracy on 200 examples: 75.00% before"
            in command(f"export model.keras {flags} --data data.npz")[1]
        )
    for flags, reason in [
        ("--json", "calibrated on your data"),
        ("--data none.npz", "no file"),
        ("--data model.keras", "does not say how"),
    ]:
        status, _, error = command(f"export model.keras --out m.c --integer {flags}")
        assert (status, reason in error) == (1, True)


@needs("c++")
@pytest.mark.parametrize("streams", programs.slow_except([True, False], True))
def test_an_arduino_library_holds_the_same_files_and_a_sketch_that_builds(
    streams, command, tmp_path, rng
):
    layer = L.SimpleRNN(2, return_sequences=True)
    model = with_weights(sequential((3, 2), layer if streams else L.Bidirectional(layer)), rng)
    model.save("model.keras")
    for _ in range(2):
        assert command("export model.keras --format arduino --out Sensor")[0] == 0
    plain = tt.export_c(keras.models.load_model("model.keras"), "plain/Sensor")
    library = plain.source.parents[1] / "Sensor"
    assert (library / "src/Sensor.c").read_text() == plain.source.read_text()
    assert "includes=Sensor.h\n" in (library / "library.properties").read_text()
    (sketch,) = library.glob("examples/*/*.ino")
    assert sketch.stem == sketch.parent.name
    (tmp_path / "core.h").write_text(
        "struct { void begin(long) {} template <class T> void print(T) {} void println() {} }"
        "Serial; void delay(int) {} void setup(); void loop(); int main() { setup(); loop(); }"
    )
    subprocess.run(["cc", "-c", library / "src/Sensor.c"], check=True)
    includes = ["-include", tmp_path / "core.h", "-I", library / "src"]
    build_sketch = ["c++", "-Wall", "-Werror", *includes]
    subprocess.run([*build_sketch, "Sensor.o", "-x", "c++", sketch, "-o", "sketch"], check=True)
    subprocess.run(["./sketch"], check=True)


@pytest.mark.parametrize(
    "case", programs.slow_except(["constant", "units", "padding", "burst"], "units")
)
def test_awkward_data_costs_no_digits(case, rng):
    count = 3000 if case == "burst" else 200  # The burst must be outside the usual sample.
    x, first = rng.standard_normal((count, 30, 4), np.float32), L.Activation("linear")
    if case == "constant":
        x[..., 1], first = 1013.25, L.Normalization(mean=[0, 1013.25, 0, 0], variance=[1, 0, 1, 1])
    if case == "padding":
        x[:, 8:], first = -1e9, L.Masking(-1e9)
    if case == "burst":
        x[5, -1] *= 30
    model = with_weights(sequential((30, 4), first, L.GRU(8), L.Dense(2)), rng)
    if case == "units":
        kernel, *others = model.get_weights()
        model.set_weights([kernel / np.float32([[1000], [1], [1], [0.01]]), *others])
        x *= np.float32([1000, 1, 1, 0.01])
    assert_close(tt.native(model, integer=True, data=x)(x[:50]), model(x[:50]), 0.04)


def test_data_that_cannot_calibrate_is_refused(rng):
    model, x = sequential((5, 2), L.GRU(2)), rng.normal(size=(9, 5, 2))
    for data, reason in [(0 * x, "never varies"), (np.where(x > 2, np.nan, x), "holds NaN")]:
        with pytest.raises(ValueError, match=reason):
            tt.native(model, integer=True, data=data)
