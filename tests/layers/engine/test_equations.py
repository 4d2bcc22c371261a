"""A target that is NumPy alone runs every cell, and knows none of them."""

import numpy as np
import pytest
from scipy.special import expit

from tests.oracle import assert_close, twins


class ByNumPy:
    sigma, activation = staticmethod(expit), staticmethod(np.tanh)

    def __init__(self, kernel, recurrent_kernel, bias):
        self.kernels = kernel.astype("float64"), recurrent_kernel.astype("float64")
        self.biases = [*np.atleast_2d(bias), 0]
        self.gates = kernel.shape[1] // len(recurrent_kernel)

    def of_input(self, x):
        return np.split(x @ self.kernels[0] + self.biases[0], self.gates, 1)

    def of_state(self, h):
        return np.split(h @ self.kernels[1] + self.biases[1], self.gates, 1)

    def of_both(self, x, h):
        return np.add(self.of_input(x), self.of_state(h))


@pytest.mark.parametrize(
    ("kind", "options"), [("lstm", {}), ("gru", {}), ("gru", {"reset_after": False}), ("rnn", {})]
)
def test_the_equations_are_those_of_keras(kind, options, rng):
    x = rng.normal(size=(3, 6, 5))
    ours, theirs = twins(kind, "cell", rng, x.shape, return_state=True, **options)
    equations, op = ours.cell.equations(), ByNumPy(*theirs.get_weights())
    states = [np.zeros((3, 12))] * ours.cell.state_count
    for step in x.swapaxes(0, 1):
        states = equations(op, step, states)
    assert_close(states, list(theirs(x.astype("float32"))[1:]))
