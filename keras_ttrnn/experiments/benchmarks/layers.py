"""The fast layers against Keras's, at fixed sizes."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from keras_ttrnn.engine.loop import engines_used
from keras_ttrnn.engine.native.bridge import bridge
from keras_ttrnn.engine.native.setting import engine, set_engine
from keras_ttrnn.experiments.benchmarks import peers
from keras_ttrnn.experiments.benchmarks.cases import DENSE_FORMS, Case, Row, targets
from keras_ttrnn.experiments.benchmarks.memory import training_peak_mb
from keras_ttrnn.output.timing import Timing, compared, duration, race

_FORMS = ("tt", *DENSE_FORMS)
_EPOCH_SECONDS, _MOST_STEPS = 2, 300  # Long enough that the start of `fit` hardly counts.


def speed(case: Case, seconds: float, with_peers: bool = True) -> Iterator[Row]:
    """Yield a row for the forward pass and one for training, against the faster Keras form."""
    for training in (False, True):
        rivals = {form: case.runner(form, training) for form in _FORMS}
        with engines_used() as engines:
            times = race(rivals, seconds)
        has_peers = with_peers and bridge().device_of(case.sequences()).kind == "cpu"
        best = min(DENSE_FORMS, key=lambda form: times[form].ms)
        yield {
            "case": case.name,
            "cell": case.cell,
            "pass": "fwd+bwd" if training else "forward",
            "dense_form": best,
            **compared(times[best], times["tt"]),
            "dense_compile_s": times[best].compile_s,
            "tt_compile_s": times["tt"].compile_s,
            **(peers.against(rivals["tt"], case, training, seconds) if has_peers else {}),
            "engine": ", ".join(engines),
        }


def fit(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of a step within `fit`, on one batch that is already on the device."""

    def epoch_of(form: str) -> tuple[Callable[[], object], int]:
        model, x = case.model_and_inputs(form)
        model.compile("adam", "mse", jit_compile=form == "xla" or "auto")
        batch = x, targets(model, x)

        def epoch(steps: int) -> None:
            model.fit(
                (batch for _ in range(steps)), steps_per_epoch=steps, shuffle=False, verbose=0
            )

        starts[form] = duration(lambda: epoch(2))
        steps = int(np.clip(2 * _EPOCH_SECONDS / duration(lambda: epoch(2)), 2, _MOST_STEPS))
        return functools.partial(epoch, steps), steps

    starts: dict[str, float] = {}
    with engines_used() as engines:
        epochs = {form: epoch_of(form) for form in _FORMS}
    times = race({form: epoch for form, (epoch, _) in epochs.items()}, seconds)
    each = {form: Timing(times[form].ms / epochs[form][1], starts[form]) for form in _FORMS}
    dense = min((each[form] for form in DENSE_FORMS), key=lambda timing: timing.ms)
    yield {
        "case": case.name,
        "cell": case.cell,
        **compared(dense, each["tt"]),
        "dense_start_s": dense.compile_s,
        "tt_start_s": each["tt"].compile_s,
        "engine": ", ".join(engines),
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
