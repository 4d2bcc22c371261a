"""Each benchmark, with the sizes that it runs by default."""

import importlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from keras_ttrnn.cli.experiments.benchmarks import (
    jax_backend,
    kernels,
    layers,
    native,
    peak,
    speed_map,
)
from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.layers.backend.compat import BACKEND

SPEAKER = Case("speaker", inputs=40, units=768, steps=160, batch=64, rank=2)
_UTTERANCE = Case("one utterance", inputs=40, units=768, steps=160, batch=1, rank=2)
_MIXED: dict[str, Any] = {
    "factoring": "low_rank",
    "recurrent_factoring": "balanced",
    "recurrent_rank": 2,
}
_STANDARD = (
    SPEAKER,
    Case("MNIST", inputs=1, units=256, steps=784, batch=64, rank=4),
    Case("Table 1", inputs=4096, units=512, steps=160, batch=32, rank=2),
    _UTTERANCE,
    Case("small", inputs=16, units=64, steps=50, batch=32, rank=4),
)
_KINDS = (
    replace(SPEAKER, name="low rank, 16", factoring="low_rank", rank=16),
    Case("mixed, 64 units", 40, 64, 50, 32, 8, **_MIXED),
    replace(SPEAKER, name="mixed", rank=8, **_MIXED),
)
_VARIANTS = (
    *_KINDS,
    replace(SPEAKER, name="3 cores", cores=3),
    replace(SPEAKER, name="gate_core", layout="gate_core"),
    replace(SPEAKER, name="per_gate", layout="per_gate"),
    replace(SPEAKER, name="masked", is_masked=True),
    replace(SPEAKER, name="return_sequences", returns_sequences=True),
)
_MAP = tuple(
    Case(f"{units} units, rank {rank}", inputs=40, units=units, steps=64, batch=32, rank=rank)
    for units, rank in itertools.product((64, 128, 256, 512, 1024), (2, 4, 8, 16))
)
_ON_A_DEVICE = tuple(
    Case(f"{units} units, rank {rank}, batch {batch}", 40, units, steps, batch, rank)
    for batch, steps in ((1, 1000), (64, 160))
    for units, rank in ((64, 4), (256, 4), (768, 2))
)
_VARYING = Case("varying", inputs=40, units=512, steps=240, batch=64, rank=4)
_PLAN_GRID = tuple(
    Case("grid", inputs=40, units=units, steps=32, batch=batch, rank=rank)
    for units, rank, batch in itertools.product((64, 256, 1024), (1, 4, 16), (1, 16, 256))
)


@dataclass(frozen=True)
class Suite:
    """A measurement, which takes a case and the seconds to spend on each race."""

    title: str
    measure: Callable[[Case, float], Iterator[Row]]
    cases: tuple[Case, ...]
    cells: tuple[str, ...] = ("lstm",)
    lacks: Callable[[], str | None] = lambda: None  # What it needs, if that is not installed.


def _on_tensorflow(title: str, module: str, function: str, cases: tuple[Case, ...]) -> Suite:
    def measure(case: Case, seconds: float) -> Iterator[Row]:
        yield from getattr(importlib.import_module(f".{module}", __package__), function)(
            case, seconds
        )

    lacks = None if BACKEND == "tensorflow" else "TensorFlow: set KERAS_BACKEND=tensorflow."
    return Suite(title, measure, cases, lacks=lambda: lacks)


SUITES = {
    "speed": Suite(
        "Against the faster of plain Keras and XLA", layers.speed, _STANDARD, ("lstm", "gru")
    ),
    "fit": Suite(
        "A step of `fit`, with the data on the device", layers.fit, _STANDARD, ("lstm", "gru")
    ),
    "kernels": Suite(
        "Forward and backward as CUDA graphs, against cuDNN",
        kernels.measure,
        (*_STANDARD, replace(SPEAKER, name="speaker, batch 640", batch=640)),
        ("lstm", "gru"),
        kernels.lacks,
    ),
    "einsum": Suite("The same with no C compiler", layers.without_c, _STANDARD),
    "peak": Suite(
        "A training step's share of the processor's peak",
        peak.training,
        _STANDARD,
        ("lstm", "gru"),
        peak.lacks,
    ),
    "jax": Suite(
        "On Keras's JAX back end",
        jax_backend.speed,
        _STANDARD + _KINDS,
        ("lstm", "gru"),
        jax_backend.lacks,
    ),
    "variants": Suite("Other kernels, layouts and options", layers.speed, _VARIANTS),
    "map": Suite("Speed over units and rank", speed_map.measure, _MAP),
    "memory": Suite("Peak memory of a training step", layers.memory, _STANDARD),
    "litert": _on_tensorflow(
        "LiteRT on one thread, with a 256-wide projection", "litert", "litert", (_UTTERANCE,)
    ),
    "native": Suite(
        "tt.native against the dense layer in ONNX Runtime, in microseconds a step",
        native.speed,
        _ON_A_DEVICE,
        ("lstm", "gru"),
        native.lacks,
    ),
    "cell": _on_tensorflow(
        "A training step of RNN(cell), default compile", "training", "cell", (SPEAKER,)
    ),
    "varying": _on_tensorflow(
        "150 batches of varying shape, with compilation", "training", "varying", (_VARYING,)
    ),
    "length": Suite("A training step at ten times the length", layers.length, (SPEAKER,)),
    "plans": _on_tensorflow(
        "The einsum planner's choice against every other plan", "plans", "plans", _PLAN_GRID
    ),
}
