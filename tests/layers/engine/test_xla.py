import os

import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.engine import xla
from tests.oracle import (
    assert_close,
    assert_same_function,
    assert_same_slopes,
    outputs_and_gradients,
    randomize,
    twins,
)
from tests.processes import run_forked

pytestmark = pytest.mark.optimized


@pytest.fixture(autouse=True)
def _on_the_einsum_path(set_engine):
    set_engine("tensorflow")


@pytest.fixture
def x(rng):
    return rng.normal(size=(7, 10, 5)).astype("float32")


@pytest.mark.slow
@pytest.mark.stack
def test_one_trace_serves_every_batch_size_and_length(rng):
    ours, theirs = twins("gru", "layer", rng, (None, None, 5), return_sequences=True)
    traced = tf.function(lambda x: ours(x), input_signature=[tf.TensorSpec((None, None, 5))])
    assert traced.get_concrete_function().structured_outputs.shape.as_list() == [None, None, 12]
    for batch, steps in ((1, 1), (2, 32), (7, 33), (131, 70)):
        x = tf.constant(rng.normal(size=(batch, steps, 5)), "float32")
        assert_close(traced(x), theirs(x))
    assert traced(tf.zeros((0, 3, 5))).shape == (0, 3, 12)


def test_the_fast_layer_is_compiled_with_no_flag(x):
    def is_compiled(layer):
        graph = tf.function(lambda x: layer(x)).get_concrete_function(x).graph.as_graph_def()
        return any(f.attr["_XlaMustCompile"].b for f in graph.library.function)

    assert is_compiled(tt.TTLSTM(4))
    assert not is_compiled(tt.TTLSTM(4, unroll=True))


def test_functions_can_run_eagerly_for_debugging(x, rng):
    ours, theirs = twins("gru", "layer", rng, x.shape, return_sequences=True)
    tf.config.run_functions_eagerly(True)
    try:
        assert_close(ours(x), theirs(x))
    finally:
        tf.config.run_functions_eagerly(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape", "trains", "options"),
    [
        ("lstm", (6, 20, 17), {}, {}),
        ("lstm", (None, 131, 17), {"factoring": "low_rank", "rank": 33}, {"go_backwards": True}),
        ("gru", (None, 70, 17), {"layout": "per_gate"}, {"reset_after": False}),
    ],
)
def test_gradients_in_a_graph_of_fixed_length(kind, shape, trains, options, rng):
    """The sums are long enough to be recorded."""
    ours, theirs = twins(kind, "layer", rng, shape, 36, trains, return_sequences=True, **options)
    theirs.set_weights(randomize(ours, rng, 0.1).cell.dense_weights())
    x = tf.constant(rng.normal(size=(6, *shape[1:])), "float32")
    in_graph = tf.function(lambda x: outputs_and_gradients(ours, x), [tf.TensorSpec(shape)])
    outputs, d_x, d_weights = in_graph(x)
    *expected, dense_gradients = outputs_and_gradients(theirs, x)
    assert_close([outputs, d_x], expected, 1e-4)
    assert_same_slopes(ours, d_weights, dense_gradients, rng, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("has_avx_512", [False, True])
def test_the_loop_for_either_kind_of_processor(has_avx_512, monkeypatch, rng):
    monkeypatch.setattr(xla, "has_avx_512", lambda: has_avx_512)
    xla.forget_programs()
    x = tf.constant(rng.normal(size=(8, 3, 16)), "float32")
    ours, theirs = twins("lstm", "layer", rng, x.shape, 256, {"rank": 2})
    theirs.set_weights(randomize(ours, rng, 0.1).cell.dense_weights())
    graph = tf.function(lambda x: ours(x)).get_concrete_function(x).graph.as_graph_def()
    assert ("XlaOptimizationBarrier" in str(graph)) == has_avx_512
    assert_same_function(ours, theirs, rng, x)
    xla.forget_programs()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_process_held_to_one_core_cuts_one_shard():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
os.cpu_count = lambda: 64
import tensorflow as tf
import keras_ttrnn as tt
from keras_ttrnn.layers.engine.xla import BatchTiling, workers
cell = tt.TTLSTMCell(8)
cell.build((None, 3))
print(workers(), BatchTiling(tf.zeros((32, 5, 3)), cell.kernel_shape).shards)
"""
    assert run_forked(code).split()[-2:] == ["1", "1"]
