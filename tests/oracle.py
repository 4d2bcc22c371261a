"""Keras's own layers as the oracle for ours."""

import functools
import importlib
import subprocess
import sys

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import BACKEND, framework, keras, tree
from keras_ttrnn.layers.backend.ops import as_array, ops

IS_KERAS_3 = hasattr(keras, "ops")
slow = pytest.mark.slow  # For one case of a test.
keras_3_only = pytest.mark.skipif(not IS_KERAS_3, reason="a feature of Keras 3")
keras_2_only = pytest.mark.skipif(IS_KERAS_3, reason="a feature of Keras 2")
tensorflow_only = pytest.mark.skipif(BACKEND != "tensorflow", reason="a feature of TensorFlow")
# On the other back ends, `keras.ops` rounds many results to single precision.
PRECISE, EXACT = ("float64", 1e-11) if BACKEND == "tensorflow" else ("float32", 2e-5)

KINDS = {
    "lstm": (tt.TTLSTM, tt.TTLSTMCell, keras.layers.LSTM),
    "gru": (tt.TTGRU, tt.TTGRUCell, keras.layers.GRU),
    "rnn": (tt.TTSimpleRNN, tt.TTSimpleRNNCell, keras.layers.SimpleRNN),
}
FORMS = {"native": ("layer", "auto"), "einsum": ("layer", "tensorflow"), "cell": ("cell", "auto")}
_LOOP_ARGUMENTS = (
    *("return_sequences", "return_state", "go_backwards", "stateful", "unroll"),
    "zero_output_for_mask",
)


def on_forms(names, *cases):
    """Parametrize a test by cases that each start with the one of `FORMS` to run it on.

    That covers forms and options in pairs, where the fixture `form` alone would cross them all.
    A case may end with marks.
    """
    params = []
    for index, case in enumerate(cases):
        form, *rest = case if isinstance(case, tuple) else (case,)
        marks = [each for each in rest if isinstance(each, pytest.MarkDecorator)]
        values = FORMS[form], *rest[: len(rest) - len(marks)]
        params.append(pytest.param(*values, marks=marks, id=f"{form}-{index}"))
    return pytest.mark.parametrize(names.split(), params, indirect=["form"])


def tensor(values, dtype="float32"):
    return ops.convert_to_tensor(np.asarray(values, dtype))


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
    for a, b in zip(tree.flatten(actual), tree.flatten(expected), strict=True):
        a, b = as_array(a), as_array(b)
        assert a.shape == b.shape
        atol = tolerance * max(1, np.abs(b).max(initial=0))
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, equal_nan=False)


def outputs_and_gradients(layer, *sources, call=None):
    """Return the outputs, and the gradients of a fixed irregular loss by sources and by weights."""

    def loss(*sources):
        outputs = tree.flatten(call(layer, *sources) if call else layer(*sources))
        total = 0
        for index, y in enumerate(outputs):
            y = ops.reshape(y, [-1])
            total += ops.sum(y * ops.sin(index + 7 * (ops.cumsum(ops.ones_like(y)) - 1)))
        return total, outputs

    return _DIFFERENTIATE[BACKEND](loss, list(sources), layer.trainable_weights)


def _by_tensorflow(loss, sources, weights):
    with framework.GradientTape() as tape:
        tape.watch(sources)
        total, outputs = loss(*sources)
    return outputs, *tree.map_structure(
        framework.convert_to_tensor, tape.gradient(total, [sources, weights])
    )


def _by_jax(loss, sources, weights):
    def pure(sources, values):
        with keras.StatelessScope(list(zip(weights, values, strict=True))):
            return loss(*sources)

    differentiated = importlib.import_module("jax").grad(pure, (0, 1), has_aux=True)
    gradients, outputs = differentiated(sources, [weight.value for weight in weights])
    return outputs, *gradients


def _by_torch(loss, sources, weights):
    sources = [source.detach().requires_grad_() for source in sources]
    total, outputs = loss(*sources)
    leaves = [*sources, *(weight.value for weight in weights)]
    gradients = list(importlib.import_module("torch").autograd.grad(total, leaves))
    return outputs, gradients[: len(sources)], gradients[len(sources) :]


_DIFFERENTIATE = {"tensorflow": _by_tensorflow, "jax": _by_jax, "torch": _by_torch}


def chain_rule(layer, dense_gradients, rng):
    """Return random directions for the TT weights, and the loss's slope along each by the twin.

    The dense weights are linear in each single variable, so a finite difference is exact.
    """
    weights, before = layer.get_weights(), layer.dense_weights()
    directions, slopes = [rng.normal(size=weight.shape) for weight in weights], []
    for index, direction in enumerate(directions):
        layer.set_weights([w + direction if i == index else w for i, w in enumerate(weights)])
        changes = zip(layer.dense_weights(), before, dense_gradients, strict=True)
        slopes.append(sum(np.sum((new - old) * as_array(g)) for new, old, g in changes))
    layer.set_weights(weights)
    return directions, slopes


def assert_same_function(ours, theirs, rng, *sources, call=None, tolerance=2e-5):
    """Outputs, input gradients and weight gradients all agree with the twin's."""
    *actual, gradients = outputs_and_gradients(ours, *sources, call=call)
    *expected, dense_gradients = outputs_and_gradients(theirs, *sources, call=call)
    assert_close(actual, expected, tolerance)
    assert_same_slopes(ours, gradients, dense_gradients, rng, 10 * tolerance)


def assert_same_slopes(ours, gradients, dense_gradients, rng, tolerance):
    directions, slopes = chain_rule(getattr(ours, "cell", ours), dense_gradients, rng)
    along = [np.sum(as_array(g) * d) for g, d in zip(gradients, directions, strict=True)]
    assert_close(np.array(along), np.array(slopes), tolerance)


def run_python(code, *arguments, **options):
    """Run code in a new process, and return what it prints."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@functools.cache
def mirrored():
    """One for all tests: two strategies in a process would number their collectives alike."""
    return framework.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
