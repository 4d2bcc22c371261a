"""The fast layers against Keras's, at fixed sizes."""

from collections.abc import Iterator
from dataclasses import replace

from keras_ttrnn.engine.native.setting import engine, set_engine
from keras_ttrnn.experiments.benchmarks import peers
from keras_ttrnn.experiments.benchmarks.cases import DENSE_FORMS, Case, Row
from keras_ttrnn.experiments.benchmarks.memory import training_peak_mb
from keras_ttrnn.output.timing import compared, race

_FORMS = ("tt", *DENSE_FORMS)


def speed(case: Case, seconds: float, with_peers: bool = True) -> Iterator[Row]:
    """Yield a row for the forward pass and one for training, against the faster Keras form."""
    for training in (False, True):
        rivals = {form: case.runner(form, training) for form in _FORMS}
        times = race(rivals, seconds)
        best = min(DENSE_FORMS, key=lambda form: times[form].ms)
        yield {
            "case": case.name,
            "cell": case.cell,
            "pass": "fwd+bwd" if training else "forward",
            "dense_form": best,
            **compared(times[best], times["tt"]),
            "dense_compile_s": times[best].compile_s,
            "tt_compile_s": times["tt"].compile_s,
            **(peers.against(rivals["tt"], case, training, seconds) if with_peers else {}),
        }


def without_c(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the same for the `tf.einsum` path, which a machine with no C compiler takes."""
    before = engine()
    set_engine("tensorflow")
    try:
        yield from speed(case, seconds, with_peers=False)
    finally:
        set_engine(before)


def memory(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the peak memory of a training step in each form."""
    peaks = {f"{form}_mb": training_peak_mb(case, form) for form in _FORMS}
    yield {"case": case.name, "cell": case.cell, **peaks}


def length(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the cost of a training step at the case's length, and at ten times that."""
    cases = (case, replace(case, steps=10 * case.steps))
    times = race({each: each.runner("tt", training=True) for each in cases}, seconds)
    for each in cases:
        yield {
            "case": case.name,
            "cell": case.cell,
            "steps": each.steps,
            "tt_ms": times[each].ms,
            "tt_mb": training_peak_mb(each, "tt"),
        }
