"""A small file is as quick as its original, by holding the same operators, and can be read back."""

import base64
import shutil
import zlib

import numpy as np
import onnx
import onnxruntime
import pytest

import keras_ttrnn as tt
from keras_ttrnn.export.c.exporting import compiled
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.models.importing import embedded
from tests.export.models import PADDING, L, needs_compiler, sequential, with_weights
from tests.models.importing.files import FIXTURES, normal, run, write
from tests.oracle import assert_close

EVERY = {"return_sequences": True}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.onnx"


def loaded_operators(path):
    """Return those that are left once ONNX Runtime has folded the constants."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(path.with_name("loaded.onnx"))
    onnxruntime.InferenceSession(str(path), options)
    return [node.op_type for node in onnx.load(options.optimized_model_filepath).graph.node]


@pytest.mark.parametrize(
    ("kind", "operator", "layout", "options"),
    [
        (tt.TTLSTM, "LSTM", "gate_core", {"cores": 3, "recurrent_activation": "hard_sigmoid"}),
        (tt.TTLSTM, "LSTM", "merged", {}),
        (
            tt.TTGRU,
            "GRU",
            "per_gate",
            {"activation": "linear", "recurrent_activation": "hard_sigmoid"},
        ),
        (tt.TTSimpleRNN, "RNN", "merged", {"factoring": "low_rank", "activation": "relu"}),
    ],
)
@pytest.mark.stack
def test_the_runtime_multiplies_the_cores_out(kind, operator, options, layout, path, rng):
    layers = kind(67, rank=2, layout=layout, **options, **EVERY), tt.TTDense(53, rank=2)
    model = with_weights(sequential((None, 59), *layers), rng, 0.2)
    onnx.save(proto := onnx_model(model), path)
    x = normal(rng, 2, 3, 59)
    assert_close(run(path, input=x)[0], model(x))
    stored = sum(np.prod(x.dims) for x in proto.graph.initializer if x.data_type == x.FLOAT)
    assert stored == model.count_params()
    left = [each for each in loaded_operators(path) if each not in ("Transpose", "Reshape")]
    assert left == [operator, "MatMul", "Add"]


@pytest.mark.parametrize("kind", [tt.TTLSTM, L.GRU, L.SimpleRNN])
def test_padding_anywhere_needs_no_loop(kind, path, rng):
    x = keras.Input((None, 3), name="x")
    y = kind(4, go_backwards=True, return_state=True, **EVERY)(L.Masking(PADDING)(x))
    model = with_weights(keras.Model(x, y), rng)
    onnx.save(onnx_model(model), path)
    values = normal(rng, 16, 4, 3)
    values[np.arange(16)[:, None] >> np.arange(4) & 1 == 1] = PADDING  # Every mask of four steps.
    for actual, expected in zip(run(path, x=values), model(values), strict=True):
        assert_close(actual, expected)
    assert "Scan" not in loaded_operators(path)


def test_only_a_recurrence_is_in_a_loop(path, rng):
    front = L.SeparableConv1D(4, 3, dilation_rate=4), L.Dense(4, "softmax")
    cell, back = L.SimpleRNN(4, activation="elu", **EVERY), L.GlobalAveragePooling1D()
    model = with_weights(sequential((None, 3), *front, cell, L.Dense(2), back), rng)
    tt.export_onnx(model, path)
    nodes = onnx.load(path).graph.node
    (body,) = (x.g for node in nodes for x in node.attribute if x.name == "body")
    assert [node.op_type for node in body.node] == ["MatMul", "Add", "Elu", "Identity", "Identity"]
    assert "Softmax" in [node.op_type for node in nodes]


@needs_compiler
@pytest.mark.slow
def test_two_layers_from_pytorch_go_there_and_back(path):
    original = shutil.copy(FIXTURES / "script_step.onnx", path.with_name("original.onnx"))
    small = tt.compress(original, rank=2, verbose=False)
    tt.export_onnx(small, path)
    operators = loaded_operators(path)
    assert (operators.count("LSTM"), len(operators) < len(loaded_operators(original))) == (2, True)
    carry = {"next_state": "state"}
    ours, direct = (compiled(x, carry=carry).program for x in (tt.import_onnx(path), small))
    assert ours.source == direct.source
    budget = small.count_params() * 3 // 4
    assert tt.compress(path, max_params=budget, verbose=False).count_params() <= budget


def edited(path, change):
    proto = onnx.load(path)
    change(proto)
    onnx.save(proto, path)


def nudge_a_weight(proto):
    tensor = max(proto.graph.initializer, key=lambda each: len(each.raw_data))
    values = onnx.numpy_helper.to_array(tensor) * np.float32(1.002)  # Too little for a check.
    tensor.CopyFrom(onnx.numpy_helper.from_array(values, tensor.name))


def swap_an_operator(proto):
    next(node for node in proto.graph.node if node.op_type == "Tanh").op_type = "Sigmoid"


@pytest.mark.parametrize("change", [nudge_a_weight, swap_an_operator])
def test_an_edited_file_is_read_as_what_it_now_computes(change, path, rng):
    model = with_weights(sequential((None, 6), tt.TTGRU(8), tt.TTDense(4, activation="tanh")), rng)
    onnx.save(onnx_model(model), path)
    edited(path, change)
    with pytest.warns(UserWarning, match="it has been edited"):
        again = tt.import_onnx(path, {"steps": 5})
    x = normal(rng, 3, 5, 6)
    assert_close(again(x), run(path, input=x)[0], 1e-5)


def test_an_edited_file_with_a_loop_is_refused(path):
    onnx.save(onnx_model(sequential((None, 6), L.SimpleRNN(4, activation="elu"))), path)
    edited(path, nudge_a_weight)
    with pytest.raises(ValueError, match="cannot read it back because it has been edited"):
        tt.import_onnx(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"tanh"', b'"relu"', "computes something else"),
        (b'"keras.layers"', b'"json"', "needs the code of"),
        (b'"Dense"', b'"Lambda"', "needs the code of 'Lambda'"),
    ],
)
@pytest.mark.stack
def test_a_config_that_does_not_fit_is_not_used(old, new, cause, path, rng):
    model = with_weights(sequential((3,), L.Dense(4, "tanh")), rng)
    proto, x = onnx_model(model), normal(rng, 2, 3)
    stored, digest = proto.metadata_props
    content = zlib.decompress(base64.b85decode(stored.value)).replace(old, new)
    stored.value = base64.b85encode(zlib.compress(content)).decode()
    digest.value = embedded._digest(proto)
    onnx.save(proto, path)
    with pytest.warns(UserWarning, match=cause):
        assert_close(tt.import_onnx(path)(x), model(x))


@pytest.mark.slow
def test_a_streaming_file_is_compressed_into_another(command, rng):
    model = with_weights(sequential((None, 8), L.GRU(16, **EVERY)), rng)
    tt.export_onnx(model, "step.onnx", streaming=True)
    status, _, log = command("compress step.onnx --rank 2 --out small.onnx")
    assert status == 0, log
    before, after = (onnx.load(name).graph for name in ("step.onnx", "small.onnx"))
    assert [*after.input, *after.output] == [*before.input, *before.output]
    assert tt.import_onnx("small.onnx").count_params() < model.count_params() / 2


def test_what_was_fixed_must_be_given(tmp_path, path, rng):
    text = """(float[batch, steps, 3] x, int64 sr) => (float[batch, steps, 3] y) {
        shape = Shape(x)
        count = Gather(shape, one)
        total = Mul(count, sr)
        real = Cast <to = 1> (total)
        y = Mul(x, real)
    }"""
    fixed, x = {"sr": 16_000, "steps": 7}, normal(rng, 2, 14, 3)
    tt.export_onnx(tt.import_onnx(write(tmp_path, text, one=np.int64(1)), fixed), path)
    tt.export_onnx(tt.import_onnx(path, {"sr": 16_000}), again := tmp_path / "again.onnx")
    for each in (path, again):
        assert_close(run(each, x=x[:, :7], sr=np.array(16_000))[0] / 112_000, x[:, :7])
        with pytest.raises(Exception, match="sr must be 16000"):
            run(each, x=x[:, :7], sr=np.array(8000))
        with pytest.raises(Exception, match="cannot be reshaped"):
            run(each, x=x, sr=np.array(16_000))
    with (
        pytest.warns(UserWarning, match="other values"),
        pytest.raises(ValueError, match="be 16000"),
    ):
        tt.import_onnx(path, {"sr": 8000})


@pytest.mark.parametrize("padding", ["valid", "same", "causal"])
@pytest.mark.stack
def test_convolutions_are_the_runtimes_own(padding, path, rng):
    layers = [
        L.ZeroPadding1D((2, 1)),
        TTConv1D(6, 4, padding=padding, dilation_rate=3, activation="tanh"),
        L.Conv1D(6, 5, strides=3, padding=padding, groups=2, use_bias=False),
        L.DepthwiseConv1D(2, padding="same", depth_multiplier=2),
    ]
    model = with_weights(sequential((None, 4), *layers), rng)
    onnx.save(onnx_model(model), path)
    for steps in (30, 31, 32):
        x = normal(rng, 2, steps, 4)
        assert_close(run(path, input=x)[0], model(x))
    assert [x for x in loaded_operators(path) if x not in ("Transpose", "Tanh")] == ["Conv"] * 3
