import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

import keras_ttrnn as tt
from keras_ttrnn.backend.compat import keras
from tests.oracle import assert_close, randomize, recurrent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.tflite"


def sequential(shape, *layers, **kwargs):
    return keras.Sequential([keras.Input(shape, **kwargs), *layers])


def load(path):
    """Return the file's runner, after checking that it has built-in operators only."""
    content = path.read_bytes()
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    assert not [code.customCode for code in model.operatorCodes if code.customCode]
    return Interpreter(model_content=content).get_signature_runner()


def check(model, path, x, **kwargs):
    report = tt.export_litert(model, path, len(x), **kwargs)
    assert report.size_bytes == path.stat().st_size
    assert report.max_error < 1e-5
    assert_close(load(path)(input=x)["output"], model(x))


@pytest.mark.parametrize(
    ("kind", "form", "inputs", "options"),
    [
        ("lstm", "layer", 1, {"cores": 2, "rank": 1, "dropout": 0.5, "recurrent_dropout": 0.5}),
        ("gru", "cell", 17, {"cores": 3, "layout": "gate_core", "reset_after": False}),
        ("lstm", "cell", 6, {"cores": 4, "layout": "per_gate", "rank": 2}),
        ("rnn", "layer", 7, {"cores": 5, "return_sequences": True}),
        ("gru", "layer", 6, {"cores": 6, "rank": 2, "go_backwards": True}),
    ],
)
def test_cores_layouts_and_factors_of_one(kind, form, inputs, options, path, rng):
    model = sequential((4, inputs), recurrent(kind, form, 23, **options), tt.TTDense(3, cores=3))
    check(randomize(model, rng, 0.3), path, rng.normal(size=(2, 4, inputs)).astype("float32"))


def test_masked_text_model(path, rng):
    both_ways = keras.layers.Bidirectional(tt.TTGRU(12))
    model = sequential((4,), tt.TTEmbedding(97, 6, cores=3, mask_zero=True), both_ways)
    check(randomize(model, rng), path, np.float32([[96, 3, 0, 0]]))


@pytest.mark.parametrize("return_sequences", [False, True])
def test_the_length_stays_open(return_sequences, path, rng):
    model = sequential((None, 5), tt.TTLSTM(12, return_sequences=return_sequences), tt.TTDense(2))
    check(model, path, rng.normal(size=(1, 7, 5)).astype("float32"))


def test_the_speaker_model_is_small_and_quantizes(path):
    model = sequential((160, 40), tt.TTLSTM(768, rank=2), tt.TTDense(256, rank=2))
    full, half, byte = (
        tt.export_litert(model, path, quantize=q) for q in (None, "float16", "int8")
    )
    assert byte.size_bytes < 0.7 * full.size_bytes > half.size_bytes
    assert full.size_bytes < 100_000
    assert full.max_error < 1e-4
    assert full.max_error < half.max_error < byte.max_error < 0.05


def test_cores_stay_cores_where_training_would_merge_them(path):
    model = sequential((8, 64), tt.TTLSTM(64, rank=12))
    assert len(model.layers[0].cell.sequence_recurrence(1, 8).recurrent_plan.steps) == 1
    assert tt.export_litert(model, path).size_bytes < 4 * model.count_params() + 20_000


@pytest.mark.parametrize("stateful", [False, True])
def test_streaming(stateful, path, rng):
    options = {"return_sequences": True, "stateful": stateful}
    stack = keras.layers.RNN([tt.TTLSTMCell(6), keras.layers.GRUCell(4)], return_sequences=True)
    layers = [keras.layers.Masking(), tt.TTLSTM(12, **options), stack, tt.TTDense(3)]
    model = randomize(sequential((6, 5), *layers, batch_size=1), rng)
    assert tt.export_litert(model, path, streaming=True).max_error < 1e-5
    step, x = load(path), rng.normal(size=(1, 6, 5)).astype("float32")
    x[:, 2] = 0
    states = {f"state_{i}": np.zeros((1, n), "float32") for i, n in enumerate((12, 12, 6, 6, 4))}
    expected = model(x)
    for t in range(6):
        states = step(input=x[:, t : t + 1], **states)
        assert_close(states.pop("output"), expected[:, t : t + 1])


def test_subclassed_model_with_two_inputs(path, rng):
    class Pair(keras.Model):
        def __init__(self):
            super().__init__()
            self.encoder = tt.TTGRU(12)

        def call(self, inputs):
            return self.encoder(inputs[0]) - self.encoder(inputs[1])

    model, data = Pair(), [rng.normal(size=(1, 3, 5)).astype("float32") for _ in range(2)]
    with pytest.raises(ValueError, match="`data`"):
        tt.export_litert(model, path)
    tt.export_litert(model, path, data=data)
    assert_close(load(path)(input_0=data[1], input_1=data[0])["output"], -model(data))


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        (lambda: [tt.TTGRU(4)], {"quantize": "full_int8"}, "weights alone"),
        (
            lambda: [tt.TTGRU(4)],
            {"quantize": "int8", "data": np.full((1, 4, 5), -np.inf)},
            "infinity",
        ),
        (lambda: [tt.TTGRU(4)], {"data": np.ones((1, 4, 6))}, "must have the shape"),
        (lambda: [tt.TTGRU(4)], {"steps": 9}, "does not fit"),
        (lambda: [tt.TTGRU(4, stateful=True)], {}, "Export with streaming"),
        (lambda: [keras.layers.Bidirectional(tt.TTGRU(4))], {"streaming": True}, "backwards"),
        (
            lambda: [tt.TTGRU(4, return_sequences=True), keras.layers.GlobalAveragePooling1D()],
            {"streaming": True},
            "cannot stream",
        ),
        (lambda: [keras.layers.Conv1D(2, 3), tt.TTGRU(4)], {"streaming": True}, "cannot stream"),
        (lambda: [keras.layers.Lambda(tf.math.bessel_i0e)], {}, "cannot express.*BesselI0e"),
    ],
)
def test_refusals_leave_an_earlier_file_alone(layers, options, message, path):
    path.write_bytes(b"earlier")
    with pytest.raises(ValueError, match=message):
        tt.export_litert(sequential((4, 5), *layers(), batch_size=1), path, **options)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"earlier"]
