"""The sequence layers against Keras's on its JAX back end."""

import importlib.util
from collections.abc import Iterator

from keras_ttrnn.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.experiments.benchmarks.processes import run_apart
from keras_ttrnn.output.timing import compared, race


def lacks() -> str | None:
    return None if importlib.util.find_spec("jax") else "JAX. Run: pip install jax"


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Yield a row for the forward pass and one for training."""
    for training in (False, True):  # Keras chooses its back end once, when it is imported.
        yield run_apart(_row, case, training, seconds, KERAS_BACKEND="jax")


def _row(case: Case, training: bool, seconds: float) -> Row:
    times = race({form: case.runner(form, training) for form in ("tt", "xla")}, seconds)
    return {
        "case": case.name,
        "cell": case.cell,
        "pass": "fwd+bwd" if training else "forward",
        **compared(times["xla"], times["tt"]),
        "dense_compile_s": times["xla"].compile_s,
        "tt_compile_s": times["tt"].compile_s,
    }
