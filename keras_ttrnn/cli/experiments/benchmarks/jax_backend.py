"""The sequence layers against Keras's on its JAX back end."""

import importlib.util
from collections.abc import Iterator

from keras_ttrnn.cli.experiments.benchmarks import layers
from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.cli.experiments.benchmarks.processes import run_apart


def lacks() -> str | None:
    return None if importlib.util.find_spec("jax") else "JAX. Run: pip install jax"


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Keras chooses its back end once, when it is imported."""
    yield from run_apart(_rows, case, seconds, KERAS_BACKEND="jax")


def _rows(case: Case, seconds: float) -> list[Row]:
    return list(layers.speed(case, seconds, with_peers=False))
