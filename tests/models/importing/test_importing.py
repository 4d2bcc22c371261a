import numpy as np
import onnx
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.carrying import call_by_name
from keras_ttrnn.models.description import signature_of
from tests.models.importing.files import FIXTURES, normal, run, voice_detector, write
from tests.oracle import IS_KERAS_3, assert_close

pytestmark = pytest.mark.backend

# The recurrent layers that each file must become. A cell of one step stays written out.
RECURRENT = {
    "ids": ["Bidirectional"] * 2,
    "tagger": ["Bidirectional"],
    "script_plain": ["SimpleRNN"],
    "dynamo_plain": ["SimpleRNN"],
    "convolutions": ["GRU"],
    "attention": ["GRU"],
    "step": ["LSTM"] * 2,
    "cached": [],
    "loops": ["GRU", "GRU", "LSTM", "SimpleRNN"],
    "keras_2_convolutions": ["Bidirectional"],
    "keras_3_convolutions": ["Bidirectional"],
    "masked": ["LSTM", "LSTM", "GRU"],
    "keras_2_ids": ["Bidirectional"],
    "keras_3_ids": ["GRU"] * 2,
}


def recurrent_layers(model):
    kinds = keras.layers.RNN, keras.layers.Bidirectional
    return [type(layer).__name__ for layer in model.layers if isinstance(layer, kinds)]


def exported(path):
    is_quick = path.stem.startswith(("script", "tf2onnx_keras_3_masked")) and "ids" not in path.stem
    return pytest.param(
        path, marks=pytest.mark.stack if is_quick else pytest.mark.slow, id=path.stem
    )


@pytest.mark.parametrize("path", [exported(path) for path in sorted(FIXTURES.glob("*.onnx"))])
def test_what_the_exporters_write(path, rng):
    model = tt.import_onnx(path)
    ending = max((key for key in RECURRENT if path.stem.endswith(key)), key=len)
    assert recurrent_layers(model) == RECURRENT[ending]
    signature, batch, feeds, inputs = signature_of(model), 1 if "cached" in path.stem else 2, {}, {}
    for port in signature.inputs:
        sizes = zip(port.shape, port.axes, strict=True)
        shape = [batch if to == [0] else 5 if isinstance(n, str) else n for n, to in sizes]
        x = rng.integers(11, size=shape) if "int" in port.dtype else rng.normal(size=shape)
        feeds[port.name] = x.astype(port.dtype)
        inputs[port.name] = np.moveaxis(feeds[port.name], port.axes.index([0]), 0)
    actual = call_by_name(model, inputs)
    for port, expected in zip(signature.outputs, run(path, **feeds), strict=True):
        assert_close(actual[port.name], np.moveaxis(expected, port.axes.index([0]), 0), 1e-4)


@pytest.mark.slow
@pytest.mark.stack
def test_it_trains_saves_and_loads(tmp_path, rng):
    model = tt.import_onnx(FIXTURES / "script_convolutions.onnx")
    x, y = normal(rng, 16, 4, 40), np.zeros((16, 4))
    model.compile(keras.optimizers.Adam(0.03), "mse")
    losses = model.fit(x, y, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2
    model.save(str(tmp_path / "model.keras"))
    loaded = keras.models.load_model(str(tmp_path / "model.keras"), compile=False)
    assert_close(loaded(x), model(x))
    assert signature_of(loaded) == signature_of(model)


@pytest.mark.stack
def test_a_step_with_its_state_outside(tmp_path, rng):
    path = voice_detector(tmp_path)
    model, x, state = tt.import_onnx(path), normal(rng, 5, 144), normal(rng, 2, 5, 16)
    y, after = run(path, input=x, state=state, sr=np.array(16_000))
    outputs = model({"input": x, "state": state.swapaxes(0, 1)})
    assert_close(outputs["output"], y, 1e-4)
    assert_close(outputs["stateN"], after.swapaxes(0, 1), 1e-4)
    frozen = [each.shape for each in model.non_trainable_weights if len(each.shape) == 3]
    assert list(map(tuple, frozen)) == [(64, 1, 32)]


@pytest.mark.stack
def test_a_stored_import_still_loads():
    """Never write these fixtures again. They hold every layer of `layers/plumbing.py`."""
    stem = FIXTURES.parent / f"format_1_imported_keras_{2 + IS_KERAS_3}"
    model = keras.models.load_model(f"{stem}.keras")
    y = model(np.sin(np.arange(42, dtype="float32")).reshape(2, 7, 3))
    assert_close(y, np.loadtxt(FIXTURES.parent / "format_1_imported_outputs.txt"))
    assert signature_of(model).inputs[0].axes == [[1], [0], [2]]


@pytest.mark.stack
def test_a_stored_export_still_gives_its_layers_back(rng):
    """Never write these fixtures again. The model inside also holds a `ChronoBias`."""
    path, x = FIXTURES.parent / f"format_1_own_keras_{2 + IS_KERAS_3}.onnx", normal(rng, 2, 9, 4)
    model = tt.import_onnx(path)
    assert_close(model(x), run(path, input=x)[0], 1e-4)
    (layer,) = (each for each in model.layers if isinstance(each, tt.TTGRU))
    assert isinstance(layer.cell.bias_initializer, tt.ChronoBias)


@pytest.mark.stack
def test_names_that_keras_does_not_allow(tmp_path, rng):
    text = """(float[n, 3] a, float[n, 3] b) => (float[n, 3] c, float[n, 3] d) {
        c = Add(a, b)
        d = Sub(a, b)
    }"""
    proto = onnx.load(path := write(tmp_path, text))
    names = {"a": "in/a:0", "b": "in_a_0", "c": "add", "d": "_é/d:0"}
    for node in proto.graph.node:
        node.input[:], node.output[:] = (
            [names[x] for x in side] for side in (node.input, node.output)
        )
    for each in (*proto.graph.input, *proto.graph.output):
        each.name = names[each.name]
    onnx.save(proto, path)
    a, b = normal(rng, 2, 2, 3)
    outputs = tt.import_onnx(path)({"in/a:0": a, "in_a_0": b})
    assert_close([as_array(outputs["add"]), as_array(outputs["_é/d:0"])], [a + b, a - b])


@pytest.mark.parametrize(
    ("shape", "keras_shape"),
    [
        ("steps, n, 3", (None, None, 3)),
        pytest.param("n, steps, 3", None, marks=pytest.mark.slow),  # Then `n` is the length.
        pytest.param("steps, 1, 3", (None, None, 3), marks=pytest.mark.slow),
        ("6, 4, 3", (None, 6, 3)),
    ],
)
def test_the_batch_is_found(shape, keras_shape, tmp_path, rng):
    text = f"""(float[{shape}] x) => (float[rows, 2] y) {{
        all = RNN <hidden_size = 2> (x, W, R)
        y = Reshape(all, flat)
    }}"""
    path = write(tmp_path, text, W=(1, 2, 3), R=(1, 2, 2), flat=np.int64([-1, 2]))
    model, x = tt.import_onnx(path), normal(rng, 6, 1 if ", 1," in shape else 4, 3)
    assert tuple(model.inputs[0].shape) == (keras_shape or (None, None, 3))
    y = as_array(model(x.swapaxes(0, 1)))
    assert_close(y.swapaxes(0, 1).reshape(-1, 2), run(path, x=x)[0])


def test_a_setting_that_matters_must_be_fixed(tmp_path, rng):
    text = """(float[n, 3] x, int64 rate) => (float[n, 3] y) {
        is_high = Equal(rate, high)
        y = If(is_high) <
            then_branch = yes () => (float[n, 3] a) { a = Tanh(x) },
            else_branch = no () => (float[n, 3] b) { b = Neg(x) }
        >
    }"""
    path, x = write(tmp_path, text, high=np.int64(16_000)), normal(rng, 2, 3)
    with pytest.raises(ValueError, match=r"input 'rate' matters.*--fix"):
        tt.import_onnx(path)
    assert_close(tt.import_onnx(path, {"rate": 16_000})(x), np.tanh(x))
    assert_close(tt.import_onnx(path, {"rate": 8000})(x), -x)
    with pytest.raises(ValueError, match=r"'speed' cannot be fixed.*\['n'\].*\['rate'\]"):
        tt.import_onnx(path, {"speed": 1})


def test_arithmetic_on_the_length_is_caught_by_a_second_length(tmp_path, rng):
    text = """(float[batch, steps, 3] x) => (float[batch, steps, 3] y) {
        shape = Shape(x)
        count = Gather(shape, one)
        real = Cast <to = 1> (count)
        y = Div(x, real)
    }"""
    path, x = write(tmp_path, text, one=np.int64(1)), normal(rng, 2, 7, 3)
    model = tt.import_onnx(path, {"steps": 7})
    assert_close(model(x), x / 7)
    with pytest.raises(ValueError, match=r"differs from ONNX Runtime's.*one size of 'steps'"):
        tt.import_onnx(path)


def test_a_formula_that_long_lengths_hardly_change_is_caught(tmp_path):
    text = """(float[batch, steps, 3] x) => (float[batch, steps, 3] y) {
        shape = Shape(x)
        count = Gather(shape, one)
        n = Cast <to = 1> (count)
        fewer = Sub(n, half)
        factor = Div(n, fewer)
        bounded = Tanh(x)
        y = Mul(bounded, factor)
    }"""
    with pytest.raises(ValueError, match="differs from ONNX Runtime's"):
        tt.import_onnx(write(tmp_path, text, one=np.int64(1), half=np.float32(0.5)))


@pytest.mark.parametrize("ids", ["Min(x, last)", "Slice(x, one, end, one)"])
@pytest.mark.stack
def test_ids_that_are_computed(ids, tmp_path, rng):
    text = f"""(int64[batch, 6] x) => (float[batch, steps, 3] y) {{
        ids = {ids}
        y = Gather(table, ids)
    }}"""
    numbers = {"last": np.int64(4), "one": np.int64([1]), "end": np.int64([6])}
    path, x = write(tmp_path, text, table=(5, 3), **numbers), rng.integers(5, size=(4, 6))
    x[:, 0] = 9  # Past the table.
    assert_close(tt.import_onnx(path)(x), run(path, x=x)[0])


def test_examples_must_stay_apart(tmp_path):
    text = "(float[batch, 3] x) => (float[batch, 3] y) {y = Softmax <axis = 0> (x)}"
    with pytest.raises(ValueError, match="examples"):
        tt.import_onnx(write(tmp_path, text))
