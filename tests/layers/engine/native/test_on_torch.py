"""PyTorch's own ways to transform a call, which generated code must serve or leave alone."""

import re

import numpy as np
import pytest

from keras_ttrnn.layers.backend.compat import BACKEND, keras
from keras_ttrnn.layers.backend.compat import framework as torch
from keras_ttrnn.layers.engine.loop import engines_used
from tests.oracle import assert_close, tensor, twins
from tests.paths import ROOT

pytestmark = [
    pytest.mark.backend,
    pytest.mark.skipif(BACKEND != "torch", reason="a feature of PyTorch"),
]


@pytest.fixture
def x(rng):
    return tensor(rng.normal(size=(3, 4, 5)))


def test_under_autocast(x, rng):
    ours, theirs = twins("lstm", "layer", rng, x.shape, 64, {"rank": 16})
    with torch.autocast(x.device.type, torch.bfloat16), engines_used() as used:
        y = ours(x)
    assert used[0].startswith("generated")
    assert_close(y, theirs(x), 0.05)


def test_a_recorded_graph_holds_the_whole_layer(x, rng):
    from torch.fx.experimental.proxy_tensor import make_fx

    ours, theirs = twins("gru", "layer", rng, x.shape)
    assert_close(make_fx(lambda x: ours(x))(x)(2 * x), theirs(2 * x), 2e-3)


def test_a_vectorized_jacobian(x, rng):
    ours, theirs = twins("gru", "layer", rng, x.shape)
    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(ours, x, vectorize=True), jacobian(theirs, x), 2e-3)


def test_inputs_that_are_not_contiguous(rng):
    x = tensor(rng.normal(size=(5, 4, 3))).permute(2, 1, 0)
    ours, theirs = twins("gru", "layer", rng, x.shape)
    assert_close(ours(x), theirs(x), 2e-3)


@pytest.mark.parametrize("units", [8, 200])
def test_float64(units, x, rng):
    ours, theirs = twins("gru", "layer", rng, x.shape, units, {"rank": 1}, dtype="float64")
    assert_close(ours(x), theirs(x), 2e-3)


def test_an_input_is_moved_to_the_layers_device(x, rng):
    ours, theirs = twins("gru", "layer", rng, x.shape)
    with keras.device("meta"):
        assert ours(x.cpu()).is_meta
    assert_close(ours(x.cpu()), theirs(x), 2e-3)


def test_an_array_of_another_type_never_reaches_generated_code(x, rng, monkeypatch):
    ours, _ = twins("gru", "layer", rng, x.shape)
    monkeypatch.setattr(
        "keras_ttrnn.layers.engine.native.scan.ops.cast", lambda x, dtype: x.bfloat16()
    )
    with pytest.raises(ValueError, match=r"must all be float32.*bfloat16"):
        ours(x)


def test_the_manuals_training_loop():
    page = (ROOT / "docs/backends.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names := {})
    net, copy, x, y = (names[name] for name in ("net", "copy", "x", "y"))
    optimized = {id(each) for each in names["optimizer"].param_groups[0]["params"]}
    assert {id(weight.value) for weight in net.rnn.trainable_weights} <= optimized
    assert not torch.equal(net(x), net(x))  # Dropout is on.
    assert np.mean((net.eval()(x).argmax(1) == y).tolist()) > 0.9
    assert torch.equal(copy.eval()(x), net(x))
