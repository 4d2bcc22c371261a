"""Run `keras-ttrnn bench`: each suite, and the sizes that it runs by default."""

import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.cli.bench import accuracy
from keras_ttrnn.cli.bench import measurements as measure
from keras_ttrnn.cli.bench.cases import Case, Row, has_onnx
from keras_ttrnn.layers.backend.compat import BACKEND, framework
from keras_ttrnn.reporting import Result
from keras_ttrnn.targets.c import compiler

SPEAKER = Case("speaker", inputs=40, units=768, steps=160, batch=64, rank=2)
_UTTERANCE = Case("one utterance", inputs=40, units=768, steps=160, batch=1, rank=2)
_MIXED = functools.partial(
    Case, rank=8, factoring="low_rank", recurrent_factoring="balanced", recurrent_rank=2
)
_STANDARD = (
    SPEAKER,
    Case("MNIST", inputs=1, units=256, steps=784, batch=64, rank=4),
    Case("Table 1", inputs=4096, units=512, steps=160, batch=32, rank=2),
    _UTTERANCE,
    Case("small", inputs=16, units=64, steps=50, batch=32, rank=4),
)
_KINDS = (
    replace(SPEAKER, name="low rank, 16", factoring="low_rank", rank=16),
    _MIXED("mixed, 64 units", inputs=40, units=64, steps=50, batch=32),
    _MIXED("mixed", inputs=40, units=768, steps=160, batch=64),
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

_DEFAULT_SUITES = ("speed", "memory", "litert")
_BOTH = ("lstm", "gru")

# What a suite may need, in the words of the error, and how to tell that it is present.
_TENSORFLOW = "TensorFlow: set KERAS_BACKEND=tensorflow.", lambda: BACKEND == "tensorflow"
_GPU = (
    "an NVIDIA GPU, and KERAS_BACKEND=torch.",
    lambda: BACKEND == "torch" and framework.cuda.is_available(),
)
_JAX = "JAX. Run: pip install jax", lambda: importlib.util.find_spec("jax")
_ONNX = 'ONNX Runtime. Run: pip install ".[onnx]"', has_onnx
_COMPILER = "a C compiler. Install gcc or clang.", compiler.find


class Suite(NamedTuple):
    """A measurement, which takes a case and the seconds to spend on timing it."""

    title: str
    rows: Callable[[Case, float], Iterable[Row]]
    cases: tuple[Case, ...] = _STANDARD
    cells: tuple[str, ...] = ("lstm",)
    needs: tuple[tuple[str, Callable[[], object]], ...] = ()

    def missing(self) -> str | None:
        return next((need for need, is_present in self.needs if not is_present()), None)


SUITES = {
    "speed": Suite("Against the faster of plain Keras and XLA", measure.speed, cells=_BOTH),
    "fit": Suite("A step of `fit`, with the data on the device", measure.fit, cells=_BOTH),
    "kernels": Suite(
        "Forward and backward as CUDA graphs, against cuDNN",
        measure.kernels,
        (*_STANDARD, replace(SPEAKER, name="speaker, batch 640", batch=640)),
        _BOTH,
        (_GPU,),
    ),
    "einsum": Suite("Against Keras, with no C compiler", measure.without_c),
    "peak": Suite(
        "A training step's share of the CPU's peak", measure.peak, _STANDARD, _BOTH, (_COMPILER,)
    ),
    "jax": Suite("On Keras's JAX back end", measure.on_jax, _STANDARD + _KINDS, _BOTH, (_JAX,)),
    "variants": Suite("Other kernels, layouts and options", measure.speed, _VARIANTS),
    "map": Suite("Speed over units and rank", measure.speed_map, _MAP),
    "memory": Suite("Peak memory of a training step", measure.memory),
    "litert": Suite(
        "LiteRT on one thread, with a 256-wide projection",
        measure.litert,
        (_UTTERANCE,),
        needs=(_TENSORFLOW,),
    ),
    "native": Suite(
        "tt.native against the dense layer in ONNX Runtime, in microseconds a step",
        measure.native_c,
        _ON_A_DEVICE,
        _BOTH,
        (_ONNX, _COMPILER),
    ),
    "cell": Suite("A training step of RNN(cell)", measure.cell, (SPEAKER,), needs=(_TENSORFLOW,)),
    "varying": Suite(
        "150 batches of varying shape, with compilation",
        measure.varying,
        (_VARYING,),
        needs=(_TENSORFLOW,),
    ),
    "length": Suite("A training step at ten times the length", measure.length, (SPEAKER,)),
    "plans": Suite(
        "The einsum planner's choice against all plans",
        measure.plans,
        _PLAN_GRID,
        needs=(_TENSORFLOW,),
    ),
}


def run(
    suites: list[str],
    seconds: float,
    cell: str | None = None,
    out: Path | None = None,
    data: Path | None = None,
    trials: int | None = None,
    **sizes: Any,
) -> Result:
    if "accuracy" in suites:
        if len(suites) > 1 or sizes or cell:
            raise ValueError("The suite `accuracy` runs alone, and sets its own cells and sizes.")
        return accuracy.run(data or Path(), out or Path("accuracy"), trials or accuracy.TRIALS)
    if data or trials:
        raise ValueError("--data and --trials are for the suite `accuracy`.")
    if not suites or "all" in suites:
        suites = [x for x in (SUITES if suites else _DEFAULT_SUITES) if not SUITES[x].missing()]
    for name in suites:
        if name not in SUITES:
            known = ", ".join([*SUITES, "all", "accuracy"])
            raise ValueError(f"There is no suite {name!r}. Choose from {known}.")
        if need := SUITES[name].missing():
            raise ValueError(f"The suite `{name}` needs {need}")
    own = replace(SPEAKER, name="yours", **sizes)
    own.check()
    if out:
        if "map" not in suites:
            raise ValueError("--out is for the plot of the suite `map`. Name that suite too.")
        files.prepare_folder(out)
    work = [
        (name, replace(case, cell=each))
        for name in dict.fromkeys(suites)
        for each in ([cell] if cell else SUITES[name].cells)
        for case in ([own] if sizes else SUITES[name].cases)
    ]
    results: dict[str, list[Row]] = {}
    with progress.bar("bench", len(work)) as bar:
        for number, (name, case) in enumerate(work, 1):
            bar.note(f"{number}/{len(work)} {name}: {case.name}, {case.cell}")
            results.setdefault(name, []).extend(SUITES[name].rows(case, seconds))
            bar.advance()
    if out:
        measure.plot_speed_map(results["map"], out / "map.png")
    titled = {SUITES[name].title: rows for name, rows in results.items()}
    return Result(results, reporting.titled_tables(titled))
