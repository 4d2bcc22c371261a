"""Several inputs and outputs, convolutions and step models, against Keras."""

import re
import subprocess

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.export.c.exporting import compiled
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.onnx import onnx_model
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.plumbing import Elementwise
from keras_ttrnn.maths.graph.interpreter import outputs_of
from keras_ttrnn.maths.graph.nodes import Matrix
from keras_ttrnn.maths.graph.schedule import of_kind
from keras_ttrnn.models.carrying import call_by_name, named_inputs, named_outputs, stepped
from keras_ttrnn.targets.onnx.runtime import session
from tests.export import ordinary
from tests.export.c import programs
from tests.export.models import L, needs, needs_compiler, sequential, with_weights
from tests.export.ordinary import CARRY, inputs_for
from tests.oracle import assert_close

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore:When providing `inputs`")]


def in_keras(model, x):
    y = call_by_name(model, {name: ops.convert_to_tensor(each) for name, each in x.items()})
    return list(map(as_array, y.values()))


def listed(outputs):
    return list(outputs.values()) if isinstance(outputs, dict) else [outputs]


def assert_near(actual, expected):
    """As integers are."""
    for ours, y in zip(actual, expected, strict=True):
        assert ours.shape == y.shape
        assert np.sqrt(np.mean((ours - y) ** 2)) < 0.05 * np.std(y)


def contents(graph):
    """All but the names of its tensors."""
    kinds, numbers = (x.op_type for x in graph.node), (x.raw_data for x in graph.initializer)
    return [*graph.input, *graph.output], sorted(kinds), sorted(numbers)


@needs("gcc", "clang")
@pytest.mark.parametrize("build", ordinary.MODELS)
def test_c_and_onnx_are_as_keras(build, tmp_path, rng):
    with_weights(build(), rng).save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    x = inputs_for(model, rng, count=40)
    expected, run = in_keras(model, x), compiled(model)
    assert run.program.streams == (build in ordinary.STREAMING)
    assert_close(listed(run(x)), expected)
    assert_near(listed(tt.native(model, integer=True, data=x)(x)), expected)
    for name, text in {"model.h": run.program.header, "model.c": run.program.source}.items():
        (tmp_path / name).write_text(text)
    for compiler in ("gcc", "clang"):
        subprocess.run([compiler, *programs.STRICT, "-c", "model.c"], cwd=tmp_path, check=True)

    in_onnx = session(tt.export_onnx(model, tmp_path / "m.onnx", data=x).path.read_bytes())
    is_single = len(x) == len(expected) == 1
    assert_close(in_onnx.run(None, {"input": listed(x)[0]} if is_single else x), expected)
    again, first = onnx_model(tt.import_onnx(tmp_path / "m.onnx")), onnx.load(tmp_path / "m.onnx")
    assert contents(again.graph) == contents(first.graph)
    declared = named_inputs(model) | named_outputs(model)
    for end in [] if is_single else [*in_onnx.get_inputs(), *in_onnx.get_outputs()]:
        shape = [None if isinstance(size, str) else size for size in end.shape]
        assert shape == list(declared[end.name].shape)


@pytest.mark.parametrize("build", [ordinary.convolutions, ordinary.residual])
def test_a_stream_has_the_delay_that_it_states(build, tmp_path, rng):
    model = with_weights(build(), rng)
    (x,) = inputs_for(model, rng, 40, 1).values()
    report, y = tt.export_c(model, tmp_path / "m", data=x), np.asarray(model(x))[0]
    stated = re.findall(r"#define M_OUTPUT_(?:DELAY|STRIDE) (\d+)", report.header.read_text())
    delay, stride = map(int, stated)
    assert (delay, stride) == (report.delay, stride) == ((3, 1), (16, 4))[len(y) < 40]
    streamed = programs.stream(tmp_path, x[0], *programs.SANITIZED)
    assert not streamed[:delay].any()
    assert_close(streamed[delay::stride], y[: len(streamed[delay::stride])])
    assert_close(programs.run(tmp_path, x[0], y, *programs.SANITIZED), y)
    too_short = programs.run(tmp_path, x[0, :1], y, *programs.SANITIZED)
    assert np.isfinite(too_short).all()
    with pytest.raises(ValueError, match="yet to come"):
        tt.export_onnx(model, tmp_path / "m.onnx", streaming=True)


ENDS = st.none() | st.integers(-7, 7)


@settings(max_examples=40)
@given(
    kind=st.sampled_from([L.Conv1D, L.SeparableConv1D, L.MaxPooling1D, L.AveragePooling1D]),
    sizes=st.tuples(st.integers(1, 5), st.integers(1, 3)),
    padding=st.sampled_from(["same", "valid"]),
    key=st.builds(slice, ENDS, ENDS, st.sampled_from([None, 2, -1, -3])),
    steps=st.integers(30, 35),
    is_declared=st.booleans(),
)
def test_any_window_and_slice_is_as_keras(kind, sizes, padding, key, steps, is_declared):
    rng, x = np.random.default_rng(0), keras.Input((steps if is_declared else None, 2))
    y = kind(*[3] * ("Conv" in kind.__name__), *sizes, padding=padding)(x)
    model, values = with_weights(keras.Model(x, y), rng), np.float32(rng.normal(size=(2, steps, 2)))
    expected = np.asarray(model(values))[:, key]
    try:
        graph, _ = lower(keras.Model(x, y[:, key]))
    except ValueError:
        counts_from_both_ends = None not in (key.start, key.stop) and not is_declared
        assert counts_from_both_ends or not expected.size
        return
    assert_close(graph.outputs[0].shaped(*outputs_of(graph, [values])), expected)


def test_names_become_distinct_identifiers_and_vectors_go_to_reset(tmp_path, rng):
    model = with_weights(ordinary.conditioned(), rng)
    np.savez(tmp_path / "data.npz", **inputs_for(model, rng))
    report = tt.export_c(model, tmp_path / "m", data=tmp_path / "data.npz", arduino=True)
    header = report.header.read_text()
    assert "m_reset(m_state *state, const float *in_state, const int32_t *in_int);" in header
    assert "m_step(m_state *state, const float *in_words_0, const int32_t *in_words_0_3);" in header
    assert "*/ state" not in header
    assert "m_reset(&state, in_state, in_int);" in next(tmp_path.rglob("*.ino")).read_text()


def test_a_score_may_be_masked_with_infinity(rng):
    x = keras.Input((5,))
    scores = Elementwise("if_less", [None, -0.5, -np.inf, None])([x, x])
    model, values = keras.Model(x, L.Softmax()(scores)), np.float32(rng.normal(size=(9, 5)))
    values[:, 0] = 1
    assert_close(compiled(model)(values), model(values))


def test_several_inputs_stream_in_onnx(tmp_path, rng):
    x, start = keras.Input((None, 2), name="x"), keras.Input((3,), name="start")
    y = L.GRU(3, return_sequences=True, name="rows")(x, initial_state=start)
    last = L.GRU(2, name="last")(L.Conv1D(2, 3, strides=2)(y))
    model = with_weights(keras.Model([x, start], [y, last]), rng)
    assert tt.export_onnx(model, tmp_path / "m.onnx", streaming=True).max_error < 1e-5


@pytest.mark.parametrize("build", [ordinary.voice_detector, ordinary.chunked])
def test_carried_states_lie_in_the_c_state(build, tmp_path, rng):
    model = with_weights(build(), rng)
    x = inputs_for(model, rng, 6, 30, CARRY)
    expected = list(map(as_array, stepped(model, CARRY, x).values()))
    assert_close(listed(tt.native(model, carry=CARRY)(x)), expected)
    assert_near(listed(tt.native(model, integer=True, data=x, carry=CARRY)(x)), expected)
    if build is ordinary.voice_detector:
        tt.export_c(model, tmp_path / "m", carry=CARRY, data=x["input"])
        assert_close(programs.stream(tmp_path, x["input"][0], *programs.SANITIZED), expected[0][0])


def test_a_step_model_is_unrolled_without_waste(rng):
    model = with_weights(ordinary.voice_detector(), rng)
    matrices = of_kind(Matrix, compiled(model, carry=CARRY).program.graph.nodes)
    # Of their three taps, the last two convolutions use two and one.
    kernels = sum(np.prod(weight.shape) for weight in model.weights if len(weight.shape) > 1)
    assert sum(matrix.size for matrix in matrices) == kernels - 4 * 4 - 2 * 4 * 8
    proto = onnx_model(model)
    onnx.checker.check_model(proto, full_check=True)
    kinds = [node.op_type for node in proto.graph.node]
    assert ("Scan" in kinds, kinds.count("LSTM"), kinds.count("MatMul")) == (False, 1, 6)
    assert len(kinds) < 100


def test_a_free_length_is_that_of_the_data_under_carry(rng):
    model = with_weights(ordinary.voice_detector(samples=None), rng)
    x = np.float32(rng.normal(size=(8, 3, 72)))
    assert_close(compiled(model, x, CARRY)(x), stepped(model, CARRY, {"input": x})["output"])
    with pytest.raises(ValueError, match="'input' takes any length"):
        compiled(model, carry=CARRY)


def test_bad_inputs_are_named(rng):
    model = ordinary.conditioned()
    run, x = compiled(model), inputs_for(model, rng)
    assert_close(listed(run(list(x.values()))), listed(run(x)))
    for reason, bad in {
        r"\['int'\] are missing": {name: x[name] for name in x if name != "int"},
        "Give a dict": x["int"],
        "as many examples": x | {"int": x["int"][:1]},
        "'Words/0' must be numbers of shape": x | {"Words/0": x["Words/0"][..., :2]},
    }.items():
        for call in (run, lambda data: compiled(model, data)):
            with pytest.raises(ValueError, match=reason):
                call(bad)
    with pytest.raises(ValueError, match="as many steps"):
        run(x | {"Words/0": x["Words/0"][:, 1:]})
    x = keras.Input((None, 2))
    with pytest.raises(ValueError, match="at least 30 steps"):
        compiled(keras.Model(x, x[:, -30:]))(np.ones((1, 29, 2)))
    with pytest.raises(ValueError, match="needs a sequence of fixed length"):
        compiled(sequential((None, 3), L.Permute((2, 1))))
