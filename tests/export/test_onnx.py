import numpy as np
import onnx
import onnxruntime
import pytest

import keras_ttrnn as tt
from keras_ttrnn.tasks.layers import FoldRows
from tests.export import models
from tests.export.models import inputs_for, sequential, with_weights
from tests.oracle import assert_close


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def opened(path):
    onnx.checker.check_model(path, full_check=True)
    assert [each.domain for each in onnx.load(path).opset_import] == [""]
    return onnxruntime.InferenceSession(path)


def assert_same_model(again, model):
    assert [type(each) for each in again.layers] == [type(each) for each in model.layers]
    for pair in zip(again.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(*pair)


def cases(builds, quick):
    return [
        pytest.param(x, marks=[pytest.mark.stack if x in quick else pytest.mark.slow])
        for x in builds
    ]


@pytest.mark.parametrize(
    "build",
    cases(
        models.MODELS, [models.activations, models.low_rank_table, models.strided, models.vectors]
    ),
)
def test_every_layer_at_any_batch_and_length(build, path, rng):
    model = with_weights(build(), rng)
    report = tt.export_onnx(model, path)
    assert (report.size_bytes, report.max_error < 1e-4) == (path.stat().st_size, True)
    for x in (inputs_for(model, rng, 9, 1), inputs_for(model, rng, 4, 5)):
        assert_close(opened(path).run(["output"], {"input": x})[0], model(x))
    assert_same_model(tt.import_onnx(path), model)


@pytest.mark.parametrize("build", cases(models.STREAMING, [models.activations, models.text]))
def test_a_stream_gives_the_output_so_far(build, path, rng):
    model = with_weights(build(), rng)
    tt.export_onnx(model, path, streaming=True)
    step, x = opened(path), inputs_for(model, rng)
    states = {s.name: np.zeros((len(x), s.shape[1]), "float32") for s in step.get_inputs()[1:]}
    for t in range(5):
        wanted = ["output", *(f"next_{name}" for name in states)]
        y, *after = step.run(wanted, {"input": x[:, t : t + 1], **states})
        states = dict(zip(states, after, strict=True))
    expected = np.asarray(model(x[:, :5]))
    assert_close(y, expected[:, -1:] if y.ndim == 3 else expected)
    assert_same_model(tt.import_onnx(path), model)


def test_a_model_of_a_window_streams_over_its_last_frames(path, rng):
    model = with_weights(sequential((6, 2), FoldRows(2, [0, 1], [1, 1]), tt.TTGRU(4)), rng)
    tt.export_onnx(model, path, streaming=True)
    step, x = opened(path), np.float32(rng.normal(size=(3, 9, 2)))
    frames = np.zeros((3, 12), "float32")
    for t in range(9):
        y, frames = step.run(None, {"input": x[:, t : t + 1], "state_0": frames})
    assert_close(y, model(x[:, -6:]))
    assert_same_model(tt.import_onnx(path), model)


def test_what_cannot_stream_is_named(path):
    model = models.both_ways()
    with pytest.raises(ValueError, match=f"'{model.layers[1].name}' needs the whole sequence"):
        tt.export_onnx(model, path, streaming=True)
    assert not path.exists()


def test_cores_stay_cores(path, rng):
    model = with_weights(sequential((160, 40), tt.TTLSTM(768, rank=2)), rng, 0.05)
    assert tt.export_onnx(model, path).size_bytes < 4 * model.count_params() + 10_000 < 100_000
    (loop,) = (node for node in onnx.load(path).graph.node if node.op_type == "Scan")
    (body,) = (each.g for each in loop.attribute if each.name == "body")
    assert [node.op_type for node in body.node].count("MatMul") == 2  # The input's come before.
    assert_same_model(tt.import_onnx(path), model)


def test_a_mean_over_an_endless_stream_keeps_moving(path):
    tt.export_onnx(sequential((None, 1), models.L.GlobalAveragePooling1D()), path, streaming=True)
    step, steps = opened(path), 2000
    # As after 2^24 readings of 1. Each reading of 1.5 now adds a quarter of the mean's last digit.
    starts = {"state_0": 1, "state_1": 2**24, "state_2": 0}
    states = {name: np.float32([[value]]) for name, value in starts.items()}
    for _ in range(steps):
        y, *after = step.run(None, {"input": np.float32([[[1.5]]]), **states})
        states = dict(zip(states, after, strict=True))
    assert y.item() - 1 == pytest.approx(0.5 * steps / (2**24 + steps), rel=0.01)
