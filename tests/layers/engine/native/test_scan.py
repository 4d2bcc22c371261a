"""The native engine against the einsum path, and where each one is taken."""

import os

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.layers.engine.native import scan
from keras_ttrnn.layers.engine.native.bridge import Job
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.lanes.passes import LanePasses
from tests.oracle import (
    assert_close,
    mirrored,
    outputs_and_gradients,
    randomize,
    recurrent,
    slow,
    tensor,
    tensorflow_only,
)
from tests.processes import run_forked

OPERATION = b"KerasTtrnnPass"


@pytest.fixture
def passes(monkeypatch):
    """The names of the native passes that have been called or traced."""
    called = []
    for name in ("forward", "backward"):

        def spy(*args, name=name, method=getattr(Job, name), **kwargs):  # noqa: B008
            called.append(name)
            return method(*args, **kwargs)

        monkeypatch.setattr(Job, name, spy)
    return called


@pytest.fixture
def data(rng):
    return [rng.normal(size=shape).astype("float32") for shape in ((21, 6, 5), (21, 12))]


def compiled(layer, **options):
    model = keras.Sequential([keras.Input((None, 5)), layer])
    model.compile(keras.optimizers.SGD(0.1), "mse", **options)
    return model


def fitted(layer, x, y, **options):
    model = compiled(layer, **options)
    randomize(model, np.random.default_rng(0))
    model.fit(x, y, batch_size=16, epochs=2, shuffle=False, verbose=0)
    return model


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("kind", "batch", "options"),
    [
        ("lstm", 37, {"cores": 3, "rank": (2, 3), "go_backwards": True}),
        ("lstm", 1, {"layout": "gate_core", "rank": 2}),
        ("gru", 37, {"factoring": "low_rank", "recurrent_factoring": "balanced", "rank": 2}),
        ("gru", 1, {"layout": "per_gate", "reset_after": False, "rank": 1}),
        ("rnn", 37, {"orthogonal": True, "rank": 1, "activation": "modrelu"}),
    ],
)
def test_it_agrees_with_the_einsum_path(kind, batch, options, set_engine, passes, rng):
    dropout = {"dropout": 0.25, "recurrent_dropout": 0.25, "seed": 1}
    x, state = tensor(rng.normal(size=(batch, 9, 17))), tensor(rng.normal(size=(batch, 144)))
    mask, results = tensor(rng.random((batch, 9)) < 0.8, "bool"), []

    def call(layer, x, state):
        return layer(x, initial_state=[state] * layer.cell.state_count, mask=mask, training=True)

    for engine in ("tensorflow", "native"):
        assert not passes
        set_engine(engine)
        keras.utils.set_random_seed(0)
        layer = recurrent(
            kind, "layer", 144, return_sequences=True, return_state=True, **dropout, **options
        )
        layer.build(x.shape)
        randomize(layer, np.random.default_rng(1), 0.2)
        results.append(outputs_and_gradients(layer, x, state, call=call))
    assert set(passes) == {"forward", "backward"}
    assert_close(results[1], results[0])


@pytest.mark.backend
@pytest.mark.parametrize(
    "wrap", [lambda layer: layer, pytest.param(keras.layers.Bidirectional, marks=slow)]
)
def test_fit_takes_it_by_default_and_repeats_exactly(wrap, data, set_engine, passes):
    def weights():
        layer = tt.TTLSTM(12 if wrap is not keras.layers.Bidirectional else 6)
        return fitted(wrap(layer), *data).get_weights()

    first = weights()
    assert "backward" in passes
    assert all(map(np.array_equal, weights(), first))
    passes.clear()
    set_engine("tensorflow")
    assert_close(weights(), first)
    assert not passes


@pytest.mark.slow
@tensorflow_only
def test_one_build_takes_any_batch_and_length(set_engine, monkeypatch, rng):
    set_engine("native")
    layer, twin = tt.TTGRU(12, return_sequences=True), keras.layers.GRU(12, return_sequences=True)
    layer.build((None, None, 5)), twin.build((None, None, 5))
    twin.set_weights(randomize(layer, rng).dense_weights())
    traced = tf.function(lambda x: layer(x), input_signature=[tf.TensorSpec((None, None, 5))])
    assert traced(tf.zeros((0, 3, 5))).shape == (0, 3, 12)
    monkeypatch.delattr(compiler, "load")
    for shape in ((1, 1, 5), (16, 2, 5), (131, 300, 5)):
        x = tensor(rng.normal(size=shape))
        assert_close(traced(x), twin(x))


@pytest.mark.backend
def test_states_of_another_batch_are_refused(set_engine):
    set_engine("native")
    x, state = tensor(np.ones((9, 2, 5))), tensor(np.ones((8, 12)))
    with pytest.raises(Exception, match="differ in batch size"):
        as_array(tt.TTGRU(12)(x, initial_state=[state]))


OBSTACLES = [
    pytest.param({"dtype": "float64"}, {}, "float64", marks=tensorflow_only),
    ({"activation": lambda x: 0.1 * x}, {}, "no C form"),
    pytest.param({}, {"jit_compile": True}, "XLA", marks=tensorflow_only),
]


@pytest.mark.slow
@pytest.mark.parametrize(("arguments", "options", "reason"), OBSTACLES)
def test_where_it_cannot_serve(arguments, options, reason, data, set_engine, passes):
    model = fitted(tt.TTGRU(12, **arguments), *data, **options)
    assert np.isfinite(model.history.history["loss"]).all()
    assert not passes
    set_engine("native")
    with pytest.raises(RuntimeError, match=reason):
        fitted(tt.TTGRU(12, **arguments), *data, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "reason"),
    [("no-such-cc", "No C compiler"), ("false", "failed"), ("arm-none-eabi-gcc", "No C compiler")],
)
def test_without_a_compiler_that_works(command, reason, data, set_engine, passes, monkeypatch):
    monkeypatch.setenv("CC", command)
    monkeypatch.setattr(scan, "_builds", {})
    fitted(tt.TTGRU(12), *data)
    assert not passes
    set_engine("native")
    with pytest.raises(RuntimeError, match=reason):
        fitted(tt.TTGRU(12), *data)


@pytest.mark.backend
@pytest.mark.slow
def test_a_backward_pass_that_fails_to_compile(data, monkeypatch):
    def fail(passes):
        raise compiler.CompilerError("The disk is full.")

    expected = fitted(tt.TTGRU(12), *data).get_weights()
    monkeypatch.setattr(LanePasses, "backward_pass", property(fail))
    assert_close(fitted(tt.TTGRU(12), *data).get_weights(), expected)


@pytest.mark.slow
@tensorflow_only
@pytest.mark.optimized
def test_large_records_that_live_together_or_in_turn_stay_apart(rng):
    """From 32 MB on, a record lies in memory that an earlier one has used."""
    layer = tt.TTLSTM(32, cores=1)

    def taped(x):
        with tf.GradientTape() as tape:
            return tape, layer(x)

    def gradients(tape, y):
        return tape.gradient(y, layer.trainable_weights)

    def in_small_parts(x):
        parts = [gradients(*taped(part)) for part in np.split(x, 8)]
        return list(map(sum, zip(*parts, strict=True)))

    for lengths in ((130, 150), (140, 120), (200, 110)):
        inputs = [rng.normal(size=(512, steps, 9)).astype("float32") for steps in lengths]
        for x, run in zip(inputs, list(map(taped, inputs)), strict=True):
            assert_close(gradients(*run), in_small_parts(x), 1e-4)


@pytest.mark.slow
@tensorflow_only
def test_an_eager_calls_gradient_can_be_compiled_by_xla(data):
    x = tf.constant(data[0])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        y = tt.TTGRU(12)(x)
    assert_close(tf.function(lambda: tape.gradient(y, x), jit_compile=True)(), tape.gradient(y, x))


@pytest.mark.slow
@tensorflow_only
def test_threads_may_be_the_first_to_use_it(tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import keras_ttrnn as tt
tt.set_engine("native")
layers = [tt.TTGRU(4) for _ in range(3)]
for layer in layers:
    layer.build((1, 2, 3))
print(np.shape(list(ThreadPoolExecutor(3).map(lambda f: f(np.ones((1, 2, 3))), layers * 2))))
"""
    printed = run_forked(code, env={**os.environ, "KERAS_TTRNN_CACHE": str(tmp_path)})
    assert "(6, 1, 4)" in printed


@tensorflow_only
def test_forced_it_has_no_second_derivative(data, set_engine):
    set_engine("native")
    x, layer = tf.constant(data[0]), tt.TTGRU(12)
    with tf.GradientTape() as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch(x)
            y = layer(x)
        slope = inner.gradient(y, x)
    with pytest.raises(RuntimeError, match="first derivatives"):
        outer.gradient(slope, x)


def test_an_unknown_engine_is_refused():
    with pytest.raises(ValueError, match=r"'native'.*'c'"):
        tt.set_engine("c")


@pytest.mark.slow
@tensorflow_only
def test_forced_it_serves_under_a_strategy(data, set_engine, passes):
    set_engine("native")
    x, y = (each[:16] for each in data)
    with mirrored().scope():
        model = compiled(tt.TTLSTM(12))
    randomize(model, np.random.default_rng(0)).fit(x, y, 16, 2, verbose=0)
    assert "backward" in passes
    assert_close(model.get_weights(), fitted(tt.TTLSTM(12), x, y).get_weights())


@pytest.mark.stack
@tensorflow_only
@pytest.mark.parametrize("engine", ["auto", pytest.param("native", marks=slow)])
def test_no_graph_that_leaves_the_process_calls_it(engine, data, set_engine, passes, tmp_path):
    set_engine(engine)
    model, specs = compiled(tt.TTGRU(12)), [tf.TensorSpec((None, 6, 5)), tf.TensorSpec((None, 12))]
    export = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: model.export(str(tmp_path / "during_fit"))
    )
    model.fit(*data, callbacks=[export], verbose=0)
    model.predict(data[0], verbose=0)
    assert "backward" in passes

    module = tf.Module()
    module.weights = [getattr(v, "_value", v) for v in tf.nest.flatten(model.variables)]

    @tf.function(input_signature=specs)
    def train(x, y):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean((model(x, training=True) - y) ** 2)
        return tape.gradient(loss, model.trainable_weights)[0]

    tf.saved_model.save(module, str(tmp_path / "training"), {"train": train})
    concrete = tf.function(lambda x: model(x)).get_concrete_function(specs[0])
    graphs = [path.read_bytes() for path in tmp_path.glob("*/saved_model.pb")]
    graphs.append(concrete.graph.as_graph_def().SerializeToString())
    assert len(graphs) == 3
    assert not any(OPERATION in graph for graph in graphs)


@pytest.mark.stack
@tensorflow_only
def test_a_local_function_gets_it_unless_it_is_called_from_another(data, passes):
    from keras_ttrnn.layers.engine.native.on_tensorflow import local_function

    layer, signature = tt.TTGRU(12), [tf.TensorSpec((None, 6, 5))]
    layer.build(data[0].shape)
    inner = local_function(layer, signature)
    nested = tf.function(lambda x: inner(x))(data[0])
    assert not passes
    assert_close(local_function(layer, signature)(data[0]), nested)
    assert passes == ["forward"]


@pytest.mark.stack
@tensorflow_only
def test_a_users_own_function_holds_it_only_if_forced(data, set_engine, tmp_path):
    layer = tt.TTGRU(12)
    layer.build(data[0].shape)
    for engine in ("auto", "native"):
        set_engine(engine)
        module = tf.Module()
        module.weights = [getattr(v, "_value", v) for v in layer.variables]
        module.run = tf.function(lambda x: layer(x))
        module.run(data[0])
        graph = module.run.get_concrete_function(data[0]).graph.as_graph_def()
        assert (OPERATION in graph.SerializeToString()) == (engine == "native")
    tf.saved_model.save(module, str(tmp_path))  # It traces the function afresh.
    assert OPERATION not in (tmp_path / "saved_model.pb").read_bytes()
    with pytest.raises(ValueError, match="set_engine"):
        tf.saved_model.save(module, str(tmp_path), module.run.get_concrete_function(data[0]))


@pytest.mark.backend
@pytest.mark.skipif(BACKEND != "jax", reason="a feature of JAX")
def test_an_export_from_jax_does_not_call_it(data, set_engine, passes):
    import jax

    set_engine("native")
    layer = tt.TTGRU(12)
    layer.build(data[0].shape)
    assert "keras_ttrnn_pass" not in jax.export.export(jax.jit(layer))(data[0]).mlir_module()
