"""The layers on a GPU against Keras's own: in the CUDA kernels, and in Keras's fused layer.

With no GPU, the bridges take the CPU for one, and the kernels run in their emulation.
"""

import contextlib
import dataclasses
import functools

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, framework, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.engine import cudnn
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.layers.engine.native import scan
from keras_ttrnn.layers.engine.native.bridge import TensorDevice, bridge
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.maths.graph.passes import Buffer
from keras_ttrnn.targets.cuda import driver, schedule, writing
from keras_ttrnn.targets.cuda.launching import CudaPasses
from keras_ttrnn.tasks.layers import PermuteSteps
from tests.oracle import (
    IS_KERAS_3,
    assert_close,
    assert_same_function,
    keras_2_only,
    keras_3_only,
    outputs_and_gradients,
    randomize,
    recurrent,
    slow,
    tensor,
    tensorflow_only,
    twins,
)
from tests.targets.cuda.emulation import EmulatedGpu

FUSED_LOOP = cudnn.fused_loop
IS_REAL = bridge().device_of(tensor(0)).kind == "cuda"
CUDA, FUSED, OWN = "generated CUDA", "Keras's fused layer", "the back end's operations"
TOLERANCE = 2e-4 if IS_REAL else 2e-5  # cuDNN's own functions are that rough.


@pytest.fixture
def used(monkeypatch):
    """Put the layers on a GPU that does not round, and yield the engines that they take."""
    monkeypatch.setattr(scan, "_builds", {})
    monkeypatch.setattr(bridge(), "DEFAULT_KINDS", ("cpu", "cuda"))
    if not IS_REAL:
        _emulate(monkeypatch)
    with _tf32(not IS_REAL), engines_used() as lines:
        yield lambda: {line.partition(" on ")[0] for line in lines}


def _emulate(monkeypatch):
    monkeypatch.setattr(driver, "find_gpu", lambda index: EmulatedGpu(multiprocessors=100))
    moved, device_of = {TensorDevice("cpu"): TensorDevice("cuda")}, bridge().device_of
    monkeypatch.setattr(bridge(), "device_of", lambda x: moved.get(device_of(x), device_of(x)))
    monkeypatch.setattr(bridge(), "name_of", lambda device: "an emulation")
    if BACKEND == "tensorflow":
        monkeypatch.setattr(bridge(), "_GPU", "/device:CPU:0")
    elif BACKEND == "jax":
        monkeypatch.setattr(bridge(), "_stream_and_buffers", _in_host_memory)
    if not IS_KERAS_3:  # Its fused layer needs a graph.
        traced = framework.function(FUSED_LOOP, autograph=False)
        monkeypatch.setattr(cudnn, "fused_loop", traced)
    elif BACKEND != "torch":  # There, Keras has no fused layer for a CPU.
        cells = {"lstm": keras.layers.LSTMCell(1), "gru": keras.layers.GRUCell(1)}
        monkeypatch.setattr(cudnn, "fused_loop", functools.partial(_by_keras_cells, cells))


def _in_host_memory(device, context, buffers):
    return 0, [Buffer(x.ctypes.data, x.size) for x in map(np.asarray, buffers)]


def _by_keras_cells(cells, name, inputs, states, *weights):
    cell = cells[name]
    cell.units = states[0].shape[1]
    vars(cell).update(zip(("kernel", "recurrent_kernel", "bias"), weights, strict=True))
    outputs = []
    for x in ops.unstack(inputs, axis=1):
        output, states = cell.call(x, states)
        outputs.append(output)
    return states, ops.stack(outputs, 1)


@contextlib.contextmanager
def _tf32(is_allowed):
    if BACKEND == "jax":
        with framework.default_matmul_precision(None if is_allowed else "highest"):
            yield
    elif BACKEND == "torch":
        with framework.backends.cudnn.flags(enabled=True, allow_tf32=is_allowed):
            yield
    else:
        framework.config.experimental.enable_tensor_float_32_execution(is_allowed)
        yield
        framework.config.experimental.enable_tensor_float_32_execution(True)


@pytest.fixture
def without_kernels(used, monkeypatch):
    small = functools.partial(EmulatedGpu, shared_bytes=0)
    monkeypatch.setattr(driver, "find_gpu", small)


def assert_as_the_twin(kind, rng, trains, is_masked=True, units=20, **options):
    shape = 3, 5, 7
    options |= {"return_sequences": True, "return_state": True}
    ours, theirs = twins(kind, "layer", rng, shape, units, trains, **options)
    theirs.use_cudnn = theirs._could_use_gpu_kernel = False
    x, state = tensor(rng.normal(size=shape)), tensor(rng.normal(size=(3, units)))
    # The twin's outputs before the first real step differ between back ends.
    mask = np.array([[1, 0, 1, 1, 1], [1, 1, 0, 0, 1], [1, 1, 1, 1, 1]])
    mask = tensor(mask, "bool") if is_masked else None

    def call(layer, x, state):
        return layer(x, initial_state=[state] * ours.cell.state_count, mask=mask)

    assert_same_function(ours, theirs, rng, x, state, call=call, tolerance=TOLERANCE)


@pytest.mark.parametrize(
    ("kind", "trains", "options"),
    [
        pytest.param("lstm", {}, {"is_masked": False, "units": 144}, marks=slow),
        pytest.param(
            "lstm", {"cores": 3, "rank": (2, 3)}, {"go_backwards": True, "units": 97}, marks=slow
        ),
        pytest.param(
            "lstm",
            {"layout": "per_gate", "rank": 2},
            {"recurrent_activation": "hard_sigmoid"},
            marks=slow,
        ),
        ("gru", {"layout": "gate_core", "rank": 2}, {"use_bias": False}),
        pytest.param(
            "gru",
            {"factoring": "low_rank", "rank": 3},
            {"reset_after": False, "units": 130},
            marks=slow,
        ),
        pytest.param("rnn", {"cores": 1}, {"activation": "softmax"}, marks=slow),
    ],
)
def test_the_kernels_give_the_twins_results(kind, trains, options, used, set_engine, rng):
    set_engine("native")
    assert_as_the_twin(kind, rng, trains, **options)
    assert used() == {CUDA}


@pytest.mark.slow
def test_an_input_kernel_that_does_not_fit_is_multiplied_first(used, set_engine, monkeypatch, rng):
    set_engine("native")
    monkeypatch.setattr(schedule, "_MAX_SPILLED", 0)
    trains = {"cores": 1, "recurrent_cores": 2, "rank": 2, "layout": "per_gate"}
    ours, theirs = twins("gru", "layer", rng, (2, 3, 4000), 12, trains)
    assert_same_function(
        ours, theirs, rng, tensor(0.02 * rng.normal(size=(2, 3, 4000))), tolerance=TOLERANCE
    )
    (passes,) = (each for each in scan._builds if isinstance(each, CudaPasses))
    assert passes.loop.frames[0].size == 3 * 12


class LeakyEquations:
    sums_products = True

    def __call__(self, op, x, states):
        leak, candidate = op.of_both(x, states[0])
        return [states[0] + op.sigma(leak) * (op.activation(candidate) - states[0])]


class LeakyCell(TTCell):
    gate_count = 2

    def equations(self, shared=LeakyEquations()):  # noqa: B008
        return shared


class Leaky(TTSequenceLayer):
    cell_class = LeakyCell


@pytest.mark.backend
@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [Leaky, functools.partial(tt.TTSimpleRNN, orthogonal=True, rank=1)]
)
def test_both_dropouts_and_cells_that_keras_lacks(make, used, set_engine, rng):
    x, results = tensor(rng.normal(size=(3, 4, 6))), []
    for engine in ("native", "tensorflow"):
        set_engine(engine)
        keras.utils.set_random_seed(0)
        layer = make(36, dropout=0.25, recurrent_dropout=0.25, seed=1)
        layer.build(x.shape)
        randomize(layer, np.random.default_rng(1))
        results.append(outputs_and_gradients(layer, x, call=lambda f, x: f(x, training=True)))
    assert used() == {CUDA, OWN}
    assert_close(*results, TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_a_stateful_layer_in_mixed_precision(policy, used, set_engine, rng):
    set_engine("native")
    x = tensor(rng.normal(size=(2, 6, 5)))
    exact, twin = twins("lstm", "layer", rng, x.shape)
    layer = recurrent("lstm", "layer", stateful=True, dtype=policy)
    layer.build((2, 3, 5))
    layer.set_weights(exact.get_weights())
    layer(x[:, :3])
    y = layer(x[:, 3:])
    assert ops.dtype(y) == policy.removeprefix("mixed_")
    assert_close(ops.cast(y, "float32"), twin(x), 0.02)
    assert used() == {CUDA}


def fitted(make, rng_seed=0):
    rng = np.random.default_rng(rng_seed)
    model = keras.Sequential([keras.Input((None, 5)), make(12, return_sequences=True), make(12)])
    model.compile(keras.optimizers.SGD(0.1), "mse")
    x, y = rng.normal(size=(7, 3, 5)), rng.normal(size=(7, 12))
    randomize(model, rng).fit(x, y, batch_size=5, shuffle=False, verbose=0)
    return model.get_weights()


@pytest.mark.slow
def test_fit_takes_the_kernels_unasked_and_repeats_exactly(used, set_engine):
    first = fitted(tt.TTGRU)
    assert all(map(np.array_equal, fitted(tt.TTGRU), first))
    assert used() == {CUDA}
    set_engine("tensorflow")
    assert_close(fitted(tt.TTGRU), first, TOLERANCE)


@pytest.mark.skipif(not IS_REAL, reason="needs an NVIDIA GPU")
def test_tf32_is_used_only_where_the_framework_allows_it(used, set_engine, rng):
    set_engine("native")
    x = tensor(rng.normal(size=(200, 20, 40)))
    ours, theirs = twins("gru", "layer", rng, x.shape, 64, {"rank": 2})
    expected = as_array(theirs(x))
    assert abs(as_array(ours(x)) - expected).max() < 1e-4
    with _tf32(True):
        assert 1e-4 < abs(as_array(ours(x)) - expected).max() < 2e-2


@pytest.mark.backend
@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize(
    ("kind", "trains", "options"),
    [
        ("lstm", {}, {"is_masked": False, "go_backwards": True}),
        ("lstm", {"layout": "per_gate", "cores": 3}, {"units": 13, "use_bias": False}),
        ("gru", {"layout": "gate_core"}, {"go_backwards": True}),
        ("gru", {"cores": 1}, {"is_masked": False, "use_bias": False}),
    ],
)
def test_the_fused_layer_serves_where_the_kernels_do_not_fit(kind, trains, options, used, rng):
    assert_as_the_twin(kind, rng, trains, **options)
    assert used() == {FUSED}


@pytest.mark.backend
@pytest.mark.stack
@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize("kind", ["lstm", "gru"])
def test_the_fused_layer_takes_any_mask(kind, used, set_engine, rng):
    mask = np.array([[0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 1]], bool)
    x = tensor(np.where(mask[..., None], rng.normal(size=(4, 4, 3)), 1e6))
    layer, _ = twins(kind, "layer", rng, x.shape, return_sequences=True, return_state=True)
    states = [tensor(rng.normal(size=(4, 12)))] * layer.cell.state_count
    results = layer(x, initial_state=states, mask=tensor(mask, "bool"))
    assert used() == {FUSED}
    set_engine("tensorflow")
    assert_close(results, layer(x, initial_state=states, mask=tensor(mask, "bool")), TOLERANCE)


@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("rnn", {}),
        ("gru", {"reset_after": False}),
        ("lstm", {"activation": "relu"}),
        ("lstm", {"recurrent_dropout": 0.5}),
        ("lstm", {"use_cudnn": False}),
    ],
)
def test_where_neither_serves(kind, options, used, set_engine):
    layer, x = recurrent(kind, "layer", **options), tensor(np.ones((2, 3, 4)))
    assert np.isfinite(as_array(layer(x, training=True))).all()
    assert used() == {OWN}
    set_engine("native")
    with pytest.raises(RuntimeError, match="shared memory"):
        layer(x)


@pytest.mark.skipif(not IS_REAL, reason="needs an NVIDIA GPU")
@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize("make", [keras.layers.LSTM, tt.TTLSTM])
@pytest.mark.parametrize(
    "move", [functools.partial(PermuteSteps, 0), lambda: keras.layers.Permute((2, 1))]
)
def test_cudnn_between_layers_that_change_the_layout(make, move, used):
    def trained(use_cudnn):
        rng = np.random.default_rng(0)
        layers = [move(), make(16, return_sequences=True, use_cudnn=use_cudnn), move()]
        model = keras.Sequential([keras.Input((6, 3)), keras.layers.Dense(5), *layers])
        model.compile(keras.optimizers.SGD(1.0), "mse")
        x, y = rng.normal(size=(8, 6, 3)), rng.normal(size=(8, *model.output_shape[1:]))
        randomize(model, rng).train_on_batch(x, y)
        return model.predict_on_batch(x), model.get_weights()

    assert_close(trained("auto"), trained(False), TOLERANCE)


@pytest.mark.backend
@pytest.mark.slow
@pytest.mark.skipif(BACKEND == "jax", reason="JAX takes the kernels in Keras's own steps alone")
def test_a_batch_that_cudnn_runs_faster_goes_to_it(used, monkeypatch):
    """Here it spends no time on a sequence but that of its products."""
    gpu = dataclasses.replace(driver.find_gpu(0), multiprocessors=1)
    monkeypatch.setattr(driver, "find_gpu", lambda index: gpu)
    monkeypatch.setattr(scan, "_CUDNN_TURN", 0)
    layer = tt.TTGRU(32, cores=1)
    layer(tensor(np.ones((2, 1, 4))))
    assert used() == {CUDA}
    layer(tensor(np.ones((200, 1, 4))))
    assert used() == {CUDA, FUSED}


@pytest.mark.slow
def test_kernels_that_are_wrong_are_reported_and_not_used(used, set_engine, monkeypatch):
    header = writing.fixed_c("block.cuh", "keras_ttrnn.targets.cuda")
    monkeypatch.setattr(writing, "fixed_c", lambda *_: header.replace("return a - b", "return a"))
    with pytest.warns(RuntimeWarning, match="differ from the reference"):
        weights = fitted(tt.TTLSTM)
    assert used() == {FUSED}
    set_engine("tensorflow")
    assert_close(weights, fitted(tt.TTLSTM), TOLERANCE)


@pytest.mark.stack
@keras_2_only
def test_keras_2_has_no_fused_layer_for_an_eager_call(used, monkeypatch, rng):
    monkeypatch.setattr(bridge(), "DEFAULT_KINDS", ("cpu",))
    monkeypatch.setattr(cudnn, "fused_loop", FUSED_LOOP)
    assert_as_the_twin("lstm", rng, {})
    assert used() == {OWN}


@tensorflow_only
@keras_3_only
def test_xla_is_off_on_a_gpu_only_for_a_layer_that_may_take_cudnn(monkeypatch):
    monkeypatch.setattr(framework.config, "get_visible_devices", lambda kind: ["GPU:0"])
    layers = tt.TTGRU(4), tt.TTGRU(4, use_cudnn=False), tt.TTSimpleRNN(4)
    assert [layer.supports_jit for layer in layers] == [False, True, True]


@pytest.mark.slow
@tensorflow_only
@keras_3_only
@pytest.mark.parametrize("make", [tt.TTLSTM, tt.TTGRU])
def test_tensorflow_traces_cudnn_unasked_but_not_for_export(make, used, monkeypatch):
    """The graph is traced, and not run: a CPU has no such operation."""
    monkeypatch.setattr(bridge(), "DEFAULT_KINDS", ("cpu",))
    monkeypatch.setattr(cudnn, "fused_loop", FUSED_LOOP)
    monkeypatch.setattr("keras.src.backend.tensorflow.rnn._is_gpu_available", lambda: True)
    layer, spec = make(12), framework.TensorSpec((None, None, 5))
    layer.build(spec.shape)

    def gradients(x):
        with framework.GradientTape() as tape:
            y = layer(x, mask=x[:, :, 0] > 0)
        return tape.gradient(y, layer.trainable_weights)

    def operations():
        graph = framework.function(gradients).get_concrete_function(spec).graph
        return {operation.type for operation in graph.get_operations()}

    assert "CudnnRNNV3" not in operations()
    monkeypatch.setattr(bridge(), "is_for_export", lambda: False)
    assert {"CudnnRNNV3", "CudnnRNNBackpropV3"} <= operations()
