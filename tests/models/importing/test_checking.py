"""Whatever is imported computes what its file does, also on inputs that the import never tried."""

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.importing import checking, operators
from keras_ttrnn.targets.onnx.runtime import Session
from tests.models.importing.drawing import END, Drawing
from tests.models.importing.files import normal, run, session, write
from tests.oracle import assert_close

SEQUENCES = "(float[batch, steps, 3] x) => (float[batch, kept, 3] y)"
ONE = {"zero": np.int64([0]), "one": np.int64([1]), "end": np.int64([END])}


def outcome(seed, folder):
    rng = np.random.default_rng(seed)
    drawn = Drawing(rng)
    path = write(folder, drawn.text(), **drawn.constants)
    try:
        model = tt.import_onnx(path)
    except ValueError as error:
        return str(error)
    file, compared = session(path), 0
    for steps in (26, 27, 28, 29, 30, 3100) if drawn.steps == "steps" else [drawn.steps]:
        x = drawn.centre + drawn.spread * 2 * normal(rng, 2, steps, 4)
        try:
            (expected,) = file.run(None, {"x": x})
        except Exception:  # The file itself takes no such length.
            continue
        if expected.size:
            actual = model.predict_on_batch(x) if steps > 100 else as_array(model(x))
            assert actual.shape == expected.shape, drawn.text()
            assert abs(actual - expected).max() <= 1e-3 * max(abs(expected).max(), 1), drawn.text()
            compared += 1
    return "right" if compared else "untried"


@pytest.mark.parametrize("first", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (15, 30))])
def test_any_graph_is_right_or_refused(first, tmp_path):
    outcomes = [outcome(seed, tmp_path) for seed in range(first, first + 15)]
    assert outcomes.count("right") >= 7


@pytest.mark.parametrize(
    ("body", "limit"),
    [
        ("y = Slice(x, limit, end, one)", -96),
        ("over = Sub(count, limit) start = Max(over, zero) y = Slice(x, start, end, one)", 128),
        ("over = Sub(count, limit) start = Max(over, zero) y = Slice(x, start, end, one)", 5000),
        (
            """is_long = Greater(count, limit)
            y = If(is_long) <
                then_branch = yes () => (float[batch, steps, 3] a) { a = Tanh(x) },
                else_branch = no () => (float[batch, steps, 3] b) { b = Neg(x) }
            >""",
            128,
        ),
    ],
)
def test_a_limit_on_the_length_is_never_lost(body, limit, tmp_path, rng):
    text = f"{SEQUENCES} {{ count = Shape <start = 1, end = 2> (x) {body} }}"
    path, x = write(tmp_path, text, limit=np.int64([limit]), **ONE), normal(rng, 2, 336, 3)
    with pytest.raises(ValueError, match="one size of 'steps'"):
        tt.import_onnx(path)
    assert_close(tt.import_onnx(path, {"steps": 336})(x), run(path, x=x)[0])


@pytest.mark.parametrize(
    "pooling",
    [
        "MaxPool <kernel_shape = [3], strides = [2], pads = [1, 1]>",
        "AveragePool <kernel_shape = [5], strides = [3], pads = [2, 2]>",
        "MaxPool <kernel_shape = [2], strides = [2], pads = [1, 1]>",
        "AveragePool <kernel_shape = [3], strides = [3], ceil_mode = 1>",
        "Conv <strides = [2], dilations = [2], pads = [2, 2]>",
    ],
)
@pytest.mark.parametrize("steps", ["steps", pytest.param(24, marks=pytest.mark.slow)])
def test_a_strided_stem_on_raw_readings(pooling, steps, tmp_path, rng):
    text = f"""(float[batch, 3, {steps}] x) => (float[batch, 3, kept] y) {{
        centred = Sub(x, centre)
        scaled = Div(centred, spread)
        y = {pooling} (scaled{", K" * pooling.startswith("Conv")})
    }}"""
    path = write(tmp_path, text, centre=np.float32(1000), spread=np.float32(200), K=(3, 3, 3))
    model = tt.import_onnx(path)
    copy = tt.export_onnx(model, tmp_path / "copy.onnx").path
    for length in (24, 25, 26) if steps == "steps" else [24]:
        x = 1000 + 200 * normal(rng, 2, 3, length)
        assert_close(run(copy, x=x)[0], run(path, x=x)[0], 1e-4)
        order = (0, 2, 1) if steps == "steps" else (0, 1, 2)  # Keras has a free length second.
        actual = tt.native(model)(x.transpose(order)) if length == 24 else model(x.transpose(order))
        assert_close(actual, run(path, x=x)[0].transpose(order), 1e-4)


@pytest.mark.parametrize(
    "body",
    [
        "y = Selu <alpha = 1.0, gamma = 2.0> (x)",
        "ones = Pow(x, nought) y = Add(ones, x)",
        "y, mask = Dropout(x)",
        "kept, mask = Dropout(x) y = Where(mask, kept, nought)",
    ],
)
def test_attributes_and_edges(body, tmp_path, rng):
    path = write(tmp_path, f"{SEQUENCES} {{ {body} }}", nought=np.float32(0))
    x = normal(rng, 2, 5, 3)
    assert_close(tt.import_onnx(path)(x), run(path, x=x)[0])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (
            "(int64[n, 3] x) => (float[n, 3] y) {q = Div(x, many) y = Cast <to = 1> (q)}",
            r"node 'q' \(Div\), it rounds to whole numbers",
        ),
        (
            """(float[n, 3] x) => (float[n, 3] y) {
                a = Mul(x, big) b = Cast <to = 7> (a) y = Cast <to = 1> (b)
            }""",
            r"node 'b' \(Cast\), it rounds to whole numbers",
        ),
        (
            "(double[n, 3] x) => (float[n, 3] y) {a = Sub(x, epoch) y = Cast <to = 1> (a)}",
            "float64",
        ),
        (
            """(double[n, 3] x) => (float[n, 3] y) {
                m = ReduceMin <axes = [1]> (x) a = Sub(x, m) y = Cast <to = 1> (a)
            }""",
            "float64",
        ),
        (
            """(int64[n, 3] x) => (float[n, 3] y) {
                m = ReduceMin <axes = [1]> (x) a = Sub(x, m) y = Cast <to = 1> (a)
            }""",
            "is in int64, and the outputs can depend on digits",
        ),
        (
            "(float[n, 3] x) => (float[n, 3] y, bool[n, 3] mask) {y, mask = Dropout(x)}",
            "output 'mask' does not depend on the inputs. Export the model without it",
        ),
        (
            "(float[n, steps, 3] x) => (float[n, steps, 3] y) {y = Dropout(x, half, yes)}",
            r"after `eval\(\)`\.$",  # With no hint at the length, which would not help.
        ),
        (
            "(float[n, 3] x) => (float[n, 1] mean) {y, mean = LayerNormalization(x, scale)}",
            "only the first of its outputs",
        ),
        (
            """(float[6, n, 3] x, int32[n] lengths) => (float[6, 1, n, 2] y) {
                y = RNN <hidden_size = 2> (x, W, R, , lengths)
            }""",
            "sequence_lens.*without `pack_padded_sequence`",
        ),
    ],
)
def test_a_refusal_names_its_cause(text, reason, tmp_path):
    numbers = {"many": np.int64(3600), "big": np.float32(1e4), "epoch": np.float64(1.7e9)}
    numbers |= {"half": np.float32(0.5), "yes": True, "scale": (3,), "W": (1, 2, 3), "R": (1, 2, 2)}
    with pytest.raises(ValueError, match=reason):
        tt.import_onnx(write(tmp_path, text, **numbers))


def test_a_vector_times_a_matrix_is_a_vector(tmp_path, rng):
    path = write(tmp_path, "(float[3] x) => (float[2] y) {y = MatMul(x, W)}", W=(3, 2))
    copy, x = tt.export_onnx(path, tmp_path / "copy.onnx").path, normal(rng, 3)
    assert run(copy, x=x)[0].shape == (2,)
    assert_close(run(copy, x=x)[0], run(path, x=x)[0])


def misread(folder, monkeypatch, limit, scaling=""):
    """Return a file that is clipped from above, and make the importer overlook that."""
    text = f"""(float[n, 4, 3] x) => (float[n, 4, 30] y) {{
        {scaling or "a = Identity(x)"} b = Clip(a, , limit) y = MatMul(b, W)
    }}"""
    monkeypatch.setitem(operators.OPERATORS, "Clip", lambda x, *limits: x)
    return write(folder, text, limit=np.float32(limit), centre=np.float32(5000), W=(3, 30))


def test_the_range_that_the_file_scales_is_tried(tmp_path, monkeypatch):
    path = misread(tmp_path, monkeypatch, 0.5, "a = Sub(x, centre)")
    with pytest.raises(ValueError, match="differs from ONNX Runtime's"):
        tt.import_onnx(path)


@pytest.mark.parametrize(
    "job",
    [
        lambda path, x: tt.export_c(path, path.parent / "out" / "m", data=x),
        lambda path, x: tt.export_c(tt.import_onnx(path), path.parent / "out" / "m", data=x),
        lambda path, x: tt.export_onnx(path, path.parent / "out" / "m.onnx", data=x),
        lambda path, x: tt.compress(path, max_params=80, data=x, steps=1, verbose=False),
    ],
)
def test_the_file_is_the_judge_on_the_users_data(job, tmp_path, monkeypatch, rng):
    path = misread(tmp_path, monkeypatch, 1000)
    with pytest.raises(ValueError, match="differs from its ONNX file"):
        job(path, 1000 * normal(rng, 200, 4, 3))
    assert not list(tmp_path.glob("out/*"))


def test_a_model_that_was_trained_since_is_not_held_to_its_file(tmp_path, rng):
    path = write(tmp_path, "(float[n, 3] x) => (float[n, 5] y) {y = MatMul(x, W)}", W=(3, 5))
    model, x = tt.import_onnx(path), normal(rng, 20, 3)
    model.set_weights([2 * each for each in model.get_weights()])
    assert_close(tt.native(model, data=x)(x), 2 * run(path, x=x)[0])


@pytest.mark.slow
def test_a_chaotic_recurrence_is_not_blamed_for_rounding(tmp_path, rng, monkeypatch):
    text = """(float[steps, batch, 3] x) => (float[steps, 1, batch, 40] y) {
        y = RNN <hidden_size = 40> (x, W, R)
    }"""
    path = write(tmp_path, text, W=(1, 40, 3), R=(1, 40, 40))
    model, x = tt.import_onnx(path), normal(rng, 2, 5, 3)
    assert_close(model(x), run(path, x=x.swapaxes(0, 1))[0].transpose(2, 0, 1, 3), 1e-4)
    monkeypatch.setattr(checking, "_NUDGE", 0)
    with pytest.raises(ValueError, match="differs from ONNX Runtime's"):
        tt.import_onnx(path)


def test_a_file_of_our_own_is_the_judge_too(tmp_path, rng, monkeypatch):
    model = keras.Sequential([keras.Input((None, 3)), tt.TTGRU(16), keras.layers.Dense(2)])
    path, x = tt.export_onnx(model, tmp_path / "own.onnx").path, normal(rng, 10, 7, 3)
    assert tt.export_c(path, tmp_path / "right", data=x).max_error < 1e-5
    model, run_file = tt.import_onnx(path), Session.__call__
    monkeypatch.setattr(Session, "__call__", lambda *args: [run_file(*args)[0] + 1])
    with pytest.raises(ValueError, match="differs from its ONNX file by 1 "):
        tt.export_c(model, tmp_path / "wrong", data=x)
