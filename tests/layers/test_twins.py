"""Outputs and gradients equal the Keras twin's."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.contraction import ScanInputs, prepared
from keras_ttrnn.layers.engine.loop import einsum_scan
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from tests.oracle import (
    EXACT,
    KINDS,
    PRECISE,
    assert_close,
    assert_same_function,
    on_forms,
    randomize,
    slow,
    tensor,
    tensorflow_only,
    twins,
)


def with_states(layer, x, *states):
    return layer(x, initial_state=list(states))


@pytest.mark.backend
@pytest.mark.optimized
@on_forms(
    "form kind layout dtype options",
    ("native", "lstm", "merged", "float32", {}),
    ("einsum", "lstm", "gate_core", PRECISE, {"go_backwards": True}, slow),
    ("cell", "lstm", "per_gate", "float32", {"use_bias": False}, slow),
    ("cell", "gru", "merged", PRECISE, {"reset_after": False}, slow),
    ("native", "gru", "gate_core", "float32", {"recurrent_activation": "hard_sigmoid"}, slow),
    ("einsum", "gru", "per_gate", PRECISE, {"activation": "softmax"}, slow),
    ("native", "rnn", "per_gate", "float32", {"activation": "softsign", "use_bias": False}, slow),
    ("einsum", "rnn", "merged", "float32", {"activation": "softsign"}),
    ("cell", "rnn", "gate_core", "float32", {}),
)
def test_recurrent_layers(kind, form, layout, dtype, options, rng):
    """Both widths are padded, and the batch spans two shards and two chunks, neither full."""
    shape = (6, 35, 17)
    trains = {"layout": layout, "rank": 2}
    options = {"return_sequences": True, "return_state": True, "dtype": dtype, **options}
    ours, theirs = twins(kind, form, rng, shape, 23, trains, **options)
    theirs.set_weights(randomize(ours, rng, 0.25).cell.dense_weights())
    sizes = [shape, *[(6, 23)] * (2 if kind == "lstm" else 1)]
    sources = [tensor(rng.normal(size=size), dtype) for size in sizes]
    tolerance = 2e-5 if dtype == "float32" else EXACT
    assert_same_function(ours, theirs, rng, *sources, call=with_states, tolerance=tolerance)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.sampled_from(list(KINDS)),
    st.sampled_from(LAYOUTS),
    st.integers(1, 40),
    st.integers(1, 40),
    st.lists(st.integers(1, 3), max_size=4),
)
def test_any_widths_cores_and_ranks(kind, layout, inputs, units, ranks):
    rng = np.random.default_rng(0)
    trains = {"layout": layout, "cores": len(ranks) + 1, "rank": ranks}
    ours, theirs = twins(kind, "cell", rng, (3, 2, inputs), units, trains, dtype=PRECISE)
    x = tensor(rng.normal(size=(3, 2, inputs)), PRECISE)
    assert_close(ours(x), theirs(x), EXACT)


@pytest.mark.slow
def test_every_pair_of_plans_on_the_einsum_path(rng):
    """Each plan of either kernel meets a batch of one and a batch of two."""
    ours, theirs = twins("lstm", "layer", rng, (None, 3, 6), 12, {"rank": 2})
    cell, joined = ours.cell, 0
    pairs = itertools.product(
        all_plans(cell.kernel_shape.train), all_plans(cell.recurrent_shape.train)
    )
    for batch, (plan, recurrent_plan) in zip(itertools.cycle([1, 2]), pairs):
        each = replace(cell.sequence_recurrence(batch, 3), plan=plan, recurrent_plan=recurrent_plan)
        x, zeros = tensor(rng.normal(size=(batch, 3, 6))), tensor(np.zeros((batch, 12)))
        weights = prepared(each, cell.read_weights())
        states, _ = einsum_scan(each, weights, ScanInputs(x, [zeros, zeros]))
        assert_close(states[0], theirs(x))
        joined += each.is_joined
    assert joined == 3


@pytest.mark.slow
@pytest.mark.optimized
@on_forms(
    "form kind cores",
    ("einsum", "lstm", 2),
    ("native", "gru", 3),
    ("einsum", "rnn", 8),
    ("native", "rnn", 8),
)
def test_at_a_size_where_cores_stay_apart(form, kind, cores, rng):
    ours, theirs = twins(kind, form, rng, (20, 5, 40), 512, {"cores": cores, "rank": 2})
    theirs.set_weights(randomize(ours, rng, 0.2 if cores < 8 else 0.4).cell.dense_weights())
    assert len(ours.cell.sequence_recurrence(20, 5).recurrent_plan.steps) > 1
    x = tensor(rng.normal(size=(20, 5, 40)))
    assert_same_function(ours, theirs, rng, x, call=lambda layer, x: layer(x, training=True))


@pytest.mark.backend
@pytest.mark.stack
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), (PRECISE, EXACT)])
@pytest.mark.parametrize("shape", [(5, 97), (2, 3, 4, 24)])
def test_dense(shape, dtype, tolerance, rng):
    ours = tt.TTDense(19, cores=3, rank=(2, 3), activation="softmax", dtype=dtype)
    theirs = keras.layers.Dense(19, activation="softmax", dtype=dtype)
    x = tensor(rng.normal(size=shape), dtype)
    ours(x), theirs(x)
    theirs.set_weights(randomize(ours, rng).dense_weights())
    assert_same_function(ours, theirs, rng, x, tolerance=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), (PRECISE, EXACT)])
@pytest.mark.parametrize("cores", [1, 2, 4])
@pytest.mark.backend
def test_embedding(cores, dtype, tolerance, rng):
    ours = tt.TTEmbedding(97, 19, cores=cores, rank=3, dtype=dtype)
    theirs = keras.layers.Embedding(97, 19, dtype=dtype)
    indices = tensor([np.arange(97)] * 2, "int32")
    ours(indices), theirs(indices)
    theirs.set_weights(randomize(ours, rng).dense_weights())
    assert_same_function(ours, theirs, rng, call=lambda layer: layer(indices), tolerance=tolerance)


def test_embedding_never_builds_its_table():
    """This table would take 4 TB."""
    layer = tt.TTEmbedding(10**9, 1024, cores=3, rank=2)
    row = layer(tensor([10**9 - 1], "int32"))
    first, second, third = (
        weight.reshape(left, 1000, -1, right)[:, -1]
        for weight, left, right in zip(layer.get_weights(), (1, 2, 2), (2, 2, 1), strict=True)
    )
    assert_close(row[0], np.einsum("aib,bjc,ckd->ijk", first, second, third).ravel(), 1e-7)


@tensorflow_only
@pytest.mark.parametrize("index", [-1, 97, 100])
def test_embedding_refuses_an_index_outside_the_table(index):
    with pytest.raises(tf.errors.InvalidArgumentError):
        tt.TTEmbedding(97, 4)(tf.constant([index]))


@pytest.mark.stack
def test_embedding_starts_from_given_weights(rng):
    table = rng.normal(size=(7, 4))
    assert_close(tt.TTEmbedding(7, 4, rank=8, weights=[table])(np.arange(7)), table)
    with pytest.raises(ValueError, match=r"\(7, 5\)"):
        tt.TTEmbedding(7, 5, weights=table)
