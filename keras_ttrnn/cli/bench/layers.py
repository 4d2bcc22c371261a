"""The time and memory of TT layers against Keras's own, as a user of Keras runs them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.cli.bench.cases import (
    DENSE_FORMS,
    Case,
    Row,
    against_peers,
    compared,
    compiled,
    processes,
    runner,
    targets,
)
from keras_ttrnn.layers.backend.compat import keras, tensorflow
from keras_ttrnn.layers.engine import engine, set_engine
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.layers.engine.native.bridge import bridge
from keras_ttrnn.progress import duration, race

_FORMS = ("tt", *DENSE_FORMS)
_EPOCH_SECONDS, _MOST_STEPS = 0.4, 300
_TITLES = {"forward": "Forward", "fwd+bwd": "Forward and backward"}
_DOUBLINGS = 3.5  # From white to the full colour.
_VARYING_BATCHES = 150
_STATUS = Path("/proc/self/status")

Result = TypeVar("Result")


def speed(case: Case, seconds: float, with_peers: bool = True) -> Iterator[Row]:
    """Yield a row for the forward pass and one for training, against the faster Keras form."""
    for training in (False, True):
        rivals = {form: case.runner(form, training) for form in _FORMS}
        with engines_used() as engines:
            times = race(rivals, seconds)
        has_peers = with_peers and bridge().device_of(case.sequences()).kind == "cpu"
        best = min(DENSE_FORMS, key=lambda form: times[form].ms)
        yield case.row(
            **{"pass": "fwd+bwd" if training else "forward"},
            dense_form=best,
            **compared(times[best].ms, times["tt"].ms),
            dense_compile_s=times[best].compile_s,
            tt_compile_s=times["tt"].compile_s,
            **(against_peers(rivals["tt"], case, training, seconds) if has_peers else {}),
            engine=", ".join(engines),
        )


def fit(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of a step within `fit`, on one batch that is already on the device.

    It is the difference between a long epoch and an epoch of one step, divided by the extra steps.
    """
    epochs: dict[tuple[str, int], Callable[[], object]] = {}
    firsts, steps = {}, {}
    with engines_used() as engines:
        for form in _FORMS:
            epoch = _epoch(case, form)
            firsts[form] = duration(partial(epoch, 1))
            ten = duration(partial(epoch, 10))
            steps[form] = int(np.clip(10 * _EPOCH_SECONDS / ten, 10, _MOST_STEPS))
            epochs |= {(form, n): partial(epoch, 1 + n) for n in (0, steps[form])}
    times = race(epochs, seconds)
    ms = {form: (times[form, n].ms - times[form, 0].ms) / n for form, n in steps.items()}
    best = min(DENSE_FORMS, key=ms.__getitem__)
    yield case.row(
        **compared(ms[best], ms["tt"]),
        dense_first_s=firsts[best],
        tt_first_s=firsts["tt"],
        engine=", ".join(engines),
    )


def _epoch(case: Case, form: str) -> Callable[[int], object]:
    model, x = case.model_and_inputs(form)
    model = compiled(model, jit_compile=form == "xla")
    batch = x, targets(model, x)
    return lambda steps: model.fit(
        (batch for _ in range(steps)), steps_per_epoch=steps, shuffle=False, verbose=0
    )


def without_c(case: Case, seconds: float) -> Iterator[Row]:
    """Run `speed` on the einsum engine, which a machine with no C compiler uses."""
    before = engine()
    set_engine("tensorflow")
    try:
        yield from speed(case, seconds, with_peers=False)
    finally:
        set_engine(before)


def on_jax(case: Case, seconds: float) -> list[Row]:
    """Run `speed` in a new process, since Keras chooses its back end when it is imported."""
    return _in_new_process(_speed_rows, case, seconds, KERAS_BACKEND="jax")


def _speed_rows(case: Case, seconds: float) -> list[Row]:
    return list(speed(case, seconds, with_peers=False))


def speed_map(case: Case, seconds: float) -> Iterator[Row]:
    for row in _speed_rows(case, seconds):
        figures = {key: row[key] for key in ("pass", "dense_ms", "tt_ms", "speedup", "engine")}
        yield {"cell": case.cell, "units": case.units, "rank": case.rank, **figures}


def plot_speed_map(rows: Sequence[Row], path: Path) -> None:
    units, ranks = (sorted({row[key] for row in rows}) for key in ("units", "rank"))
    speedups = {(row["pass"], row["rank"], row["units"]): row["speedup"] for row in rows}
    with reporting.axes(path, (8, 3), columns=2) as both:
        for axes, (name, title) in zip(both, _TITLES.items(), strict=True):
            grid = np.array([[speedups[name, rank, size] for size in units] for rank in ranks])
            axes.imshow(np.log2(grid), "RdBu", aspect="auto", vmin=-_DOUBLINGS, vmax=_DOUBLINGS)
            for (y, x), value in np.ndenumerate(grid):
                colour = "white" if abs(np.log2(value)) > 0.6 * _DOUBLINGS else "black"
                axes.text(x, y, f"{value:.1f}x", ha="center", va="center", color=colour)
            axes.set_xticks(range(len(units)), units)
            axes.set_yticks(range(len(ranks)), ranks)
            axes.set(title=title, xlabel="units", ylabel="rank")
        cell = rows[0]["cell"].upper()
        both[0].figure.suptitle(f"Speed of TT{cell} over Keras's {cell}. In blue, TT is faster.")


def cell(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of `train_on_batch` with the TT cell inside `keras.layers.RNN`."""
    layers = {"dense": case.dense_layer(), "tt": keras.layers.RNN(case.tt_layer().cell)}
    x = case.sequences()
    rivals = {name: runner(_regressor(each, case), x, True) for name, each in layers.items()}
    times = race(rivals, seconds)
    yield case.row(**compared(times["dense"].ms, times["tt"].ms))


def varying(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of a first epoch in which every batch has its own size and length.

    Sizes run from 1 to the case's, and lengths from a sixth of the case's to all of it. The dense
    layer runs without XLA, which would compile again for every batch.
    """
    tf, generator = tensorflow(), np.random.default_rng(0)
    sizes = generator.integers(1, case.batch + 1, _VARYING_BATCHES)
    lengths = generator.integers(max(1, case.steps // 6), case.steps + 1, _VARYING_BATCHES)
    batches = tf.data.Dataset.from_tensor_slices((sizes, lengths)).map(
        lambda size, steps: (tf.random.normal((size, steps, case.inputs)), tf.zeros((size, 1)))
    )
    models = (compiled(_regressor(layer, case)) for layer in (case.dense_layer(), case.tt_layer()))
    dense, tt = (duration(partial(x.fit, batches, shuffle=False, verbose=0)) for x in models)
    yield case.row(dense_s=dense, tt_s=tt, speedup=dense / tt)


def _regressor(layer: keras.layers.Layer, case: Case) -> keras.Model:
    return keras.Sequential([keras.Input((None, case.inputs)), layer, keras.layers.Dense(1)])


def memory(case: Case, seconds: float) -> Iterator[Row]:
    yield case.row(**{f"{form}_mb": _training_peak_mb(case, form) for form in _FORMS})


def length(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the cost of a training step at the case's length, and at ten times that."""
    cases = (case, replace(case, steps=10 * case.steps))
    times = race({each: each.runner("tt", training=True) for each in cases}, seconds)
    for each in cases:
        yield case.row(steps=each.steps, tt_ms=times[each].ms, tt_mb=_training_peak_mb(each, "tt"))


def peak_mb(work: Callable[..., object], *arguments: object) -> float:
    """Return how far `work` raises the resident memory of a new process above its imports."""
    return _in_new_process(_growth_mb, work, *arguments)


def _training_peak_mb(case: Case, form: str) -> float | None:
    """Return the peak of a step with its weights, inputs and compilation, or None outside Linux."""
    return peak_mb(_train_one_step, case, form) if _STATUS.exists() else None


def _train_one_step(case: Case, form: str) -> None:
    case.runner(form, training=True)()


def _growth_mb(work: Callable[..., object], *arguments: object) -> float:
    before = _resident_mb("VmRSS")
    work(*arguments)
    return _resident_mb("VmHWM") - before


def _resident_mb(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())
    return int(kilobytes) * 1024 / 1e6


def _in_new_process(work: Callable[..., Result], *arguments: object, **environment: str) -> Result:
    with processes(1, **environment) as pool:
        return pool.submit(work, *arguments).result()
