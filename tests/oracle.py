"""Keras's own layers as the oracle for ours."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.backend.compat import keras

IS_KERAS_3 = hasattr(keras, "ops")
keras_3_only = pytest.mark.skipif(not IS_KERAS_3, reason="a feature of Keras 3")
keras_2_only = pytest.mark.skipif(IS_KERAS_3, reason="a feature of Keras 2")

KINDS = {
    "lstm": (tt.TTLSTM, tt.TTLSTMCell, keras.layers.LSTM),
    "gru": (tt.TTGRU, tt.TTGRUCell, keras.layers.GRU),
    "rnn": (tt.TTSimpleRNN, tt.TTSimpleRNNCell, keras.layers.SimpleRNN),
}
FORMS = ("layer", "cell")
_LOOP_ARGUMENTS = (
    *("return_sequences", "return_state", "go_backwards", "stateful", "unroll"),
    "zero_output_for_mask",
)


def recurrent(kind, form, units=12, **kwargs):
    """Return the fast layer, or its cell inside `keras.layers.RNN`."""
    layer_class, cell_class, _ = KINDS[kind]
    if form == "layer":
        return layer_class(units, **kwargs)
    loop = {name: kwargs.pop(name) for name in _LOOP_ARGUMENTS if name in kwargs}
    return keras.layers.RNN(cell_class(units, **kwargs), dtype=kwargs.get("dtype"), **loop)


def randomize(layer, rng, scale=0.4):
    """Replace every weight, so that no zero bias or symmetry can hide a wrong index."""
    layer.set_weights([scale * rng.normal(size=w.shape) for w in layer.get_weights()])
    return layer


def twins(kind, form, rng, shape, units=12, trains=None, **kwargs):
    """Return a TT layer with random weights, and the Keras layer with the same matrices."""
    ours = recurrent(kind, form, units, **(trains or {}), **kwargs)
    theirs = KINDS[kind][2](units, **kwargs)
    ours.build(shape)
    theirs.build(shape)
    theirs.set_weights(randomize(ours, rng).cell.dense_weights())
    return ours, theirs


def assert_close(actual, expected, tolerance=2e-5):
    """Compare nests of arrays, relative to the largest expected value of each."""
    for a, b in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        a, b = np.asarray(a, "float64"), np.asarray(b, "float64")
        assert a.shape == b.shape
        atol = tolerance * max(1, np.abs(b).max(initial=0))
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, equal_nan=False)


def outputs_and_gradients(layer, *sources, call=None):
    """Return the outputs, and the gradients of a fixed irregular loss by sources and by weights."""
    with tf.GradientTape() as tape:
        tape.watch(sources)
        outputs = tf.nest.flatten(call(layer, *sources) if call else layer(*sources))
        loss = 0
        for index, y in enumerate(outputs):
            coefficients = tf.sin(tf.cast(index + 7 * tf.range(tf.size(y)), y.dtype))
            loss += tf.reduce_sum(coefficients * tf.reshape(y, [-1]))
    gradients = tape.gradient(loss, [list(sources), layer.trainable_weights])
    return outputs, *tf.nest.map_structure(tf.convert_to_tensor, gradients)


def chain_rule(layer, dense_gradients, rng):
    """Return random directions for the TT weights, and the loss's slope along each by the twin.

    The dense weights are linear in each single variable, so a finite difference is exact.
    """
    weights, before = layer.get_weights(), layer.dense_weights()
    directions, slopes = [rng.normal(size=weight.shape) for weight in weights], []
    for index, direction in enumerate(directions):
        layer.set_weights([w + direction if i == index else w for i, w in enumerate(weights)])
        changes = zip(layer.dense_weights(), before, dense_gradients, strict=True)
        slopes.append(sum(np.sum((new - old) * np.asarray(g)) for new, old, g in changes))
    layer.set_weights(weights)
    return directions, slopes


def assert_same_function(ours, theirs, rng, *sources, call=None, tolerance=2e-5):
    """Outputs, input gradients and weight gradients all agree with the twin's."""
    *actual, gradients = outputs_and_gradients(ours, *sources, call=call)
    *expected, dense_gradients = outputs_and_gradients(theirs, *sources, call=call)
    assert_close(actual, expected, tolerance)
    directions, slopes = chain_rule(getattr(ours, "cell", ours), dense_gradients, rng)
    along = [np.sum(g * d) for g, d in zip(gradients, directions, strict=True)]
    assert_close(np.array(along), np.array(slopes), 10 * tolerance)


def run_python(code, *arguments, **options):
    """Run code in a new process, and return what it prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@functools.cache
def mirrored():
    """One for all tests: two strategies in a process would number their collectives alike."""
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
