from functools import partial

import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.layers.backend.compat import watchable
from tests.oracle import assert_close, on_forms, twins

# Forward mode takes the same portable loop on either engine, so its tests run on one.
on_both_engines = pytest.mark.usefixtures("engine")


@pytest.mark.slow
@pytest.mark.stack
@on_both_engines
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


@on_both_engines
def test_persistent_tape_around_a_traced_model(rng):
    """TensorFlow then prepares derivatives of every order in advance."""
    ours, theirs = twins("rnn", "layer", rng, (2, 3, 4))
    x = tf.constant(rng.normal(size=(2, 3, 4)), "float32")
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        actual, expected = tf.function(lambda x: ours(x))(x), theirs(x)
    assert_close(tape.gradient(actual, x), tape.gradient(expected, x))


def along(function, value, direction):
    with tf.autodiff.ForwardAccumulator(value, direction) as accumulator:
        result = function(value)
    return accumulator.jvp(result)


def gradient_of(layer, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        total = tf.reduce_sum(layer(x) ** 2)
    return tape.gradient(total, x)


@pytest.fixture
def x(rng):
    return tf.constant(rng.normal(size=(2, 5, 3)), "float32")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gru", "lstm"])
def test_forward_mode(kind, x, rng):
    """By the inputs, and then over a gradient, which is a product with the Hessian."""
    ours, theirs = twins(kind, "layer", rng, x.shape, 4, return_sequences=True)
    direction = tf.cos(7 * x)
    expected = along(theirs, x, direction)
    assert np.abs(expected).max() > 0.01
    assert_close(along(ours, x, direction), expected)
    assert_close(tf.function(along)(ours, x, direction), expected)
    products = [along(partial(gradient_of, layer), x, direction) for layer in (ours, theirs)]
    assert_close(*products)


@pytest.mark.stack
def test_forward_mode_by_a_weight(x, rng):
    ours, theirs = twins("gru", "layer", rng, x.shape, 4)
    biases = [watchable(layer.cell.bias) for layer in (ours, theirs)]
    direction = tf.constant(rng.normal(size=biases[0].shape), "float32")
    assert_close(
        along(lambda _: ours(x), biases[0], direction),
        along(lambda _: theirs(x), biases[1], direction),
    )


@pytest.mark.slow
@on_both_engines
def test_jacobians(x, rng):
    def jacobian(layer):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = layer(x)
        return tape.batch_jacobian(y, x)

    ours, theirs = twins("lstm", "layer", rng, x.shape, 16)
    assert_close(jacobian(ours), jacobian(theirs))


@pytest.mark.slow
@on_both_engines
def test_gradients_for_each_example(x, rng):
    ours, theirs = twins("lstm", "layer", rng, x.shape, 16)
    each = tf.vectorized_map(lambda row: gradient_of(ours, row[None])[0], x)
    assert_close(each, gradient_of(theirs, x))


@pytest.mark.slow
@pytest.mark.stack
@on_forms("form wrap", ("native", lambda function: function), ("einsum", tf.function))
def test_a_gradient_from_outside_vectorized_map_is_an_error_and_not_zero(form, wrap, x, rng):
    def mapped(layer):
        return lambda x: tf.vectorized_map(wrap(lambda row: layer(row[None])[0]), x)

    ours, theirs = twins("gru", form, rng, x.shape)
    assert_close(mapped(ours)(x), theirs(x))
    with pytest.raises(tf.errors.InvalidArgumentError, match="unroll=True"):
        gradient_of(mapped(ours), x)
    aside = gradient_of(lambda x: x + tf.reduce_sum(tf.stop_gradient(mapped(ours)(x))), x)
    assert_close(aside, 2 * (x + tf.reduce_sum(theirs(x))))
    ours, theirs = twins("gru", form, rng, x.shape, unroll=True)
    assert_close(gradient_of(mapped(ours), x), gradient_of(theirs, x))


@pytest.mark.slow
@on_both_engines
def test_so_is_a_gradient_of_a_vectorized_jacobian(x, rng):
    def jacobian(layer, is_vectorized, x):
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            y = layer(x)
        return tape.batch_jacobian(y, x, experimental_use_pfor=is_vectorized)

    ours, theirs = twins("rnn", "layer", rng, x.shape, 2)
    with pytest.raises(tf.errors.InvalidArgumentError, match="experimental_use_pfor=False"):
        gradient_of(partial(jacobian, ours, True), x)
    assert_close(*(gradient_of(partial(jacobian, each, False), x) for each in (ours, theirs)))


def test_a_gpu_with_no_xla(x, rng, monkeypatch, set_engine):
    """As under tensorflow-metal."""
    ours, theirs = twins("rnn", "layer", rng, x.shape)
    gradient_of(ours, x)  # The bridge looks for devices once, and must not see the next one.
    set_engine("tensorflow")
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.test, "is_built_with_gpu_support", lambda: False)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind=None: [gpu])
    traced = tf.function(partial(gradient_of, ours)).get_concrete_function(x)
    assert "_XlaMustCompile" not in str(traced.graph.as_graph_def())
    assert_close(traced(x), gradient_of(theirs, x))
