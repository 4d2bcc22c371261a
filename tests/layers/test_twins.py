"""Outputs and gradients equal the Keras twin's."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.backend.compat import keras
from keras_ttrnn.engine.compiled.scan import scan
from keras_ttrnn.tt.layouts import LAYOUTS
from keras_ttrnn.tt.plan import all_plans
from tests.oracle import FORMS, KINDS, assert_close, assert_same_function, randomize, twins


def with_states(layer, x, *states):
    return layer(x, initial_state=list(states))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("kind", "layout", "dtype", "options"),
    [
        ("lstm", "merged", "float32", {}),
        ("lstm", "gate_core", "float64", {"go_backwards": True}),
        ("lstm", "per_gate", "float32", {"use_bias": False}),
        ("gru", "merged", "float64", {"reset_after": False}),
        ("gru", "gate_core", "float32", {"recurrent_activation": "hard_sigmoid"}),
        ("gru", "per_gate", "float64", {"activation": "softmax"}),
        ("rnn", "merged", "float32", {"activation": "softsign"}),
    ],
)
def test_recurrent_layers(kind, form, layout, dtype, options, rng):
    """Both widths are padded, and the batch spans two shards and two chunks, neither full."""
    shape = (6, 35, 17)
    trains = {"layout": layout, "rank": 2}
    options = {"return_sequences": True, "return_state": True, "dtype": dtype, **options}
    ours, theirs = twins(kind, form, rng, shape, 23, trains, **options)
    theirs.set_weights(randomize(ours, rng, 0.25).cell.dense_weights())
    sizes = [shape, *[(6, 23)] * (2 if kind == "lstm" else 1)]
    sources = [tf.constant(rng.normal(size=size), dtype) for size in sizes]
    tolerance = 2e-5 if dtype == "float32" else 1e-11
    assert_same_function(ours, theirs, rng, *sources, call=with_states, tolerance=tolerance)


@settings(max_examples=25)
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
    ours, theirs = twins(kind, "cell", rng, (3, 2, inputs), units, trains, dtype="float64")
    x = tf.constant(rng.normal(size=(3, 2, inputs)))
    assert_close(ours(x), theirs(x), 1e-12)


@pytest.mark.parametrize("batch", [1, 2])
def test_every_pair_of_plans_on_the_fast_path(batch, rng):
    ours, theirs = twins("lstm", "layer", rng, (batch, 3, 6), 12, {"rank": 2})
    cell, x = ours.cell, tf.constant(rng.normal(size=(batch, 3, 6)), "float32")
    chosen, joined = cell.sequence_recurrence(batch, 3), 0
    for plan in all_plans(chosen.kernel.train):
        for recurrent_plan in all_plans(chosen.recurrent_kernel.train):
            each = replace(chosen, plan=plan, recurrent_plan=recurrent_plan)
            states, _ = scan(each, cell.step_weights(each), x, [tf.zeros((batch, 12))] * 2)
            assert_close(states[0], theirs(x))
            joined += each.is_joined
    assert joined == 3


@pytest.mark.parametrize(("kind", "cores"), [("lstm", 2), ("gru", 3), ("rnn", 8)])
def test_at_a_size_where_cores_stay_apart(kind, cores, rng):
    ours, theirs = twins(kind, "layer", rng, (20, 5, 40), 512, {"cores": cores, "rank": 2})
    theirs.set_weights(randomize(ours, rng, 0.2 if cores < 8 else 0.4).cell.dense_weights())
    assert len(ours.cell.sequence_recurrence(20, 5).recurrent_plan.steps) > 1
    x = tf.constant(rng.normal(size=(20, 5, 40)), "float32")
    assert_same_function(ours, theirs, rng, x, call=lambda layer, x: layer(x, training=True))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-11)])
@pytest.mark.parametrize("shape", [(5, 97), (2, 3, 4, 24)])
def test_dense(shape, dtype, tolerance, rng):
    ours = tt.TTDense(19, cores=3, rank=(2, 3), activation="softmax", dtype=dtype)
    theirs = keras.layers.Dense(19, activation="softmax", dtype=dtype)
    x = tf.constant(rng.normal(size=shape), dtype)
    ours(x), theirs(x)
    theirs.set_weights(randomize(ours, rng).dense_weights())
    assert_same_function(ours, theirs, rng, x, tolerance=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-11)])
@pytest.mark.parametrize("cores", [1, 2, 4])
def test_embedding(cores, dtype, tolerance, rng):
    ours = tt.TTEmbedding(97, 19, cores=cores, rank=3, dtype=dtype)
    theirs = keras.layers.Embedding(97, 19, dtype=dtype)
    indices = tf.reshape(tf.range(97 * 2) % 97, (2, 97))
    ours(indices), theirs(indices)
    theirs.set_weights(randomize(ours, rng).dense_weights())
    assert_same_function(ours, theirs, rng, call=lambda layer: layer(indices), tolerance=tolerance)


def test_embedding_never_builds_its_table():
    """This table would take 4 TB."""
    layer = tt.TTEmbedding(10**9, 1024, cores=3, rank=2)
    row = layer(tf.constant([10**9 - 1]))
    first, second, third = (
        weight.reshape(left, 1000, -1, right)[:, -1]
        for weight, left, right in zip(layer.get_weights(), (1, 2, 2), (2, 2, 1), strict=True)
    )
    assert_close(row[0], np.einsum("aib,bjc,ckd->ijk", first, second, third).ravel(), 1e-7)


@pytest.mark.parametrize("index", [-1, 97, 100])
def test_embedding_refuses_an_index_outside_the_table(index):
    with pytest.raises(tf.errors.InvalidArgumentError):
        tt.TTEmbedding(97, 4)(tf.constant([index]))


def test_embedding_starts_from_given_weights(rng):
    table = rng.normal(size=(7, 4))
    assert_close(tt.TTEmbedding(7, 4, rank=8, weights=[table])(tf.range(7)), table)
    with pytest.raises(ValueError, match=r"\(7, 5\)"):
        tt.TTEmbedding(7, 5, weights=table)


@pytest.mark.parametrize("kind", ["lstm", "gru"])
def test_one_sequence_of_fixed_length_in_a_graph(kind, rng):
    ours, theirs = twins(
        kind, "layer", rng, (1, 35, 6), trains={"layout": "per_gate"}, return_sequences=True
    )
    x = tf.constant(rng.normal(size=(1, 35, 6)), "float32")
    assert_same_function(ours, theirs, rng, x, call=tf.function(lambda layer, x: layer(x)))


def test_second_derivatives(rng):
    def penalty_gradient(layer, x):
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                total = tf.reduce_sum(layer(x, mask=tf.constant([[True, False, True]] * 2)) ** 2)
            penalty = tf.reduce_sum(inner.gradient(total, x) ** 2)
        return outer.gradient(penalty, x)

    ours, theirs = twins("rnn", "layer", rng, (2, 3, 4), return_sequences=True)
    x = tf.constant(rng.normal(size=(2, 3, 4)), "float32")
    expected = penalty_gradient(theirs, x)
    assert_close(penalty_gradient(ours, x), expected)
    assert_close(tf.function(penalty_gradient)(ours, x), expected)


def test_persistent_tape_around_a_traced_model(rng):
    """TensorFlow then prepares derivatives of every order in advance."""
    ours, theirs = twins("rnn", "layer", rng, (2, 3, 4))
    x = tf.constant(rng.normal(size=(2, 3, 4)), "float32")
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        actual, expected = tf.function(lambda x: ours(x))(x), theirs(x)
    assert_close(tape.gradient(actual, x), tape.gradient(expected, x))
