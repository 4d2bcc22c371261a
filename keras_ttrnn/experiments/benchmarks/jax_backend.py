"""The sequence layers against Keras's, both under `jax.jit`."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import framework
from keras_ttrnn.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.experiments.benchmarks.processes import run_apart
from keras_ttrnn.experiments.benchmarks.timing import compared, race


def lacks() -> str | None:
    return None if importlib.util.find_spec("jax") else "JAX. Run: pip install jax"


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Yield a row for the forward pass and one for training."""
    for training in (False, True):  # Keras chooses its back end once, when it is imported.
        yield run_apart(_row, case, training, seconds, KERAS_BACKEND="jax")


def _row(case: Case, training: bool, seconds: float) -> Row:
    layers = {"tt": case.tt_layer(), "dense": case.dense_layer()}
    times = race({name: _runner(layer, case, training) for name, layer in layers.items()}, seconds)
    return {
        "case": case.name,
        "cell": case.cell,
        "pass": "fwd+bwd" if training else "forward",
        **compared(times["dense"], times["tt"]),
        "dense_compile_s": times["dense"].compile_s,
        "tt_compile_s": times["tt"].compile_s,
    }


def _runner(layer: Any, case: Case, training: bool) -> Callable[[], Any]:
    jax = framework
    shape = (case.batch, case.steps, case.inputs)
    x = jax.numpy.asarray(np.random.default_rng(0).normal(size=shape), "float32")
    layer.build(shape)
    weights, others = (
        [variable.value for variable in variables]
        for variables in (layer.trainable_variables, layer.non_trainable_variables)
    )

    def forward(weights: list[Any], x: Any) -> Any:
        return layer.stateless_call(weights, others, x, training=training)[0]

    gradient = jax.grad(lambda weights, x: (forward(weights, x) ** 2).sum())
    function = jax.jit(gradient if training else forward)
    return lambda: jax.block_until_ready(function(weights, x))
