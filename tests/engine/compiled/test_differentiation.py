import tensorflow as tf

from tests.oracle import assert_close, twins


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
