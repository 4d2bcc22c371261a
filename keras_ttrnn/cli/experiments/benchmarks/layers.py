"""The fast layers against Keras's, at fixed sizes."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from keras_ttrnn.cli.experiments.benchmarks import peers
from keras_ttrnn.cli.experiments.benchmarks.cases import DENSE_FORMS, Case, Row, targets
from keras_ttrnn.cli.experiments.benchmarks.memory import training_peak_mb
from keras_ttrnn.layers.engine import engine, set_engine
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.layers.engine.native.bridge import bridge
from keras_ttrnn.progress import compared, duration, race

_FORMS = ("tt", *DENSE_FORMS)
_EPOCH_SECONDS, _MOST_STEPS = 0.4, 300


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
    """Yield the time of a step within `fit`, on one batch that is already on the device.

    That is what a long epoch takes more than one of a single step, for each step that it has more.
    """
    epochs: dict[tuple[str, int], Callable[[], object]] = {}
    firsts, steps = {}, {}
    with engines_used() as engines:
        for form in _FORMS:
            epoch = _epoch(case, form)
            firsts[form] = duration(functools.partial(epoch, 1))
            ten = duration(functools.partial(epoch, 10))
            steps[form] = int(np.clip(10 * _EPOCH_SECONDS / ten, 10, _MOST_STEPS))
            epochs |= {(form, n): functools.partial(epoch, 1 + n) for n in (0, steps[form])}
    times = race(epochs, seconds)
    ms = {form: (times[form, n].ms - times[form, 0].ms) / n for form, n in steps.items()}
    best = min(DENSE_FORMS, key=ms.__getitem__)
    yield {
        "case": case.name,
        "cell": case.cell,
        "dense_ms": ms[best],
        "tt_ms": ms["tt"],
        "speedup": ms[best] / ms["tt"],
        "dense_first_s": firsts[best],
        "tt_first_s": firsts["tt"],
        "engine": ", ".join(engines),
    }


def _epoch(case: Case, form: str) -> Callable[[int], object]:
    model, x = case.model_and_inputs(form)
    model.compile("adam", "mse", **({"jit_compile": True} if form == "xla" else {}))
    batch = x, targets(model, x)
    return lambda steps: model.fit(
        (batch for _ in range(steps)), steps_per_epoch=steps, shuffle=False, verbose=0
    )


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
