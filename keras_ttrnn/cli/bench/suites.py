"""Run `keras-ttrnn bench`. A suite is a function that measures one case, and yields rows."""

import ctypes
import importlib.util
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.cli.bench import accuracy, cases
from keras_ttrnn.cli.bench.cases import DENSE_FORMS, SPEAKER, STANDARD, Case, Row, compared
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, keras, tensorflow, tree
from keras_ttrnn.layers.backend.compat import framework as torch
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.engine import engine, set_engine
from keras_ttrnn.layers.engine.activations import in_graph_form
from keras_ttrnn.layers.engine.contraction import ScanInputs, prepared
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.layers.engine.native.bridge import bridge
from keras_ttrnn.layers.engine.native.scan import planned_for_cpu
from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, loop_of
from keras_ttrnn.maths.graph.schedule import multiplications, needed
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.models.expansion import expand
from keras_ttrnn.progress import duration, race
from keras_ttrnn.reporting import Result
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.library import PREAMBLE

_FORMS = ("tt", *DENSE_FORMS)
_EPOCH_SECONDS, _MOST_STEPS = 0.4, 300
_TITLES = {"forward": "Forward", "fwd+bwd": "Forward and backward"}
_DOUBLINGS = 3.5  # From white to the full colour.
_VARYING_BATCHES = 150
_STATUS = Path("/proc/self/status")

_ROUNDS = 100_000
_SUMS = 12

# Independent multiply-adds on full vectors, with no memory to wait for.
_PEAK = f"""{PREAMBLE}
typedef float lanes LANES(16);
volatile lanes seed;
int multiply_add(int rounds)
{{
    const lanes a = seed, b = seed;
    {" ".join(f"lanes s{i} = seed;" for i in range(_SUMS))}
    for (int i = 0; i < rounds; ++i) {{
        {" ".join(f"s{i} = s{i} * a + b;" for i in range(_SUMS))}
    }}
    {" ".join(f"seed = s{i};" for i in range(_SUMS))}
    return sizeof(lanes) / sizeof(float);
}}
"""

_REPLAYS = 10  # Of a CUDA graph, between two synchronisations.
_PROJECTION = 256
_MAX_CORES = 3
_FINALIST_SLACK = 1.5

_DEFAULT_SUITES = ("speed", "memory", "litert")
_BOTH = ("lstm", "gru")

# What a suite may need, in the words of the error, and how to tell that it is present.
_TENSORFLOW = "TensorFlow: set KERAS_BACKEND=tensorflow.", lambda: BACKEND == "tensorflow"
_TORCH = "an NVIDIA GPU, and KERAS_BACKEND=torch.", lambda: BACKEND == "torch"
_GPU = "an NVIDIA GPU.", lambda: torch.cuda.is_available()
_JAX = "JAX. Run: pip install jax", lambda: importlib.util.find_spec("jax")
_ONNX = 'ONNX Runtime. Run: pip install ".[onnx]"', cases.has_onnx
_COMPILER = "a C compiler. Install gcc or clang.", compiler.find

Value = TypeVar("Value")
Measure = TypeVar("Measure", bound=Callable[[Case, float], Iterable[Row]])


class Suite(NamedTuple):
    """Decorates a measurement, which takes a case and the seconds to spend on timing it."""

    name: str
    title: str
    cases: Sequence[Case] = STANDARD
    cells: Sequence[str] = ("lstm",)
    needs: Sequence[tuple[str, Callable[[], object]]] = ()

    def __call__(self, measure: Measure) -> Measure:
        SUITES[self.name], _MEASURES[self.name] = self, measure
        return measure

    def missing(self) -> str | None:
        return next((need for need, is_present in self.needs if not is_present()), None)


SUITES: dict[str, Suite] = {}
_MEASURES: dict[str, Callable[[Case, float], Iterable[Row]]] = {}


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
            results.setdefault(name, []).extend(_MEASURES[name](case, seconds))
            bar.advance()
    if out:
        _plot_speed_map(results["map"], out / "map.png")
    titled = {SUITES[name].title: rows for name, rows in results.items()}
    return Result(results, reporting.titled_tables(titled))


@Suite("variants", "Other kernels, layouts and options", cases.VARIANTS)
@Suite("speed", "Against the faster of plain Keras and XLA", cells=_BOTH)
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
            **(cases.against_peers(rivals["tt"], case, training, seconds) if has_peers else {}),
            engine=", ".join(engines),
        )


@Suite("fit", "A step of `fit`, with the data on the device", cells=_BOTH)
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
    model = cases.compiled(model, jit_compile=form == "xla")
    batch = x, cases.targets(model, x)
    return lambda steps: model.fit(
        (batch for _ in range(steps)), steps_per_epoch=steps, shuffle=False, verbose=0
    )


@Suite("einsum", "Against Keras, with no C compiler")
def without_c(case: Case, seconds: float) -> Iterator[Row]:
    """Run `speed` on the einsum engine, which a machine with no C compiler uses."""
    before = engine()
    set_engine("tensorflow")
    try:
        yield from speed(case, seconds, with_peers=False)
    finally:
        set_engine(before)


@Suite("jax", "On Keras's JAX back end", STANDARD + cases.KINDS, _BOTH, [_JAX])
def on_jax(case: Case, seconds: float) -> list[Row]:
    """Run `speed` in a new process, since Keras chooses its back end when it is imported."""
    return _in_new_process(_speed_rows, case, seconds, KERAS_BACKEND="jax")


def _speed_rows(case: Case, seconds: float) -> list[Row]:
    return list(speed(case, seconds, with_peers=False))


@Suite("map", "Speed over units and rank", cases.MAP)
def speed_map(case: Case, seconds: float) -> Iterator[Row]:
    for row in _speed_rows(case, seconds):
        figures = {key: row[key] for key in ("pass", "dense_ms", "tt_ms", "speedup", "engine")}
        yield {"cell": case.cell, "units": case.units, "rank": case.rank, **figures}


def _plot_speed_map(rows: Sequence[Row], path: Path) -> None:
    units, ranks = (sorted({row[key] for row in rows}) for key in ("units", "rank"))
    speedups = {(row["pass"], row["rank"], row["units"]): row["speedup"] for row in rows}
    both = reporting.new_axes((8, 3), columns=2)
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
    reporting.save_figure(both[0].figure, path)


@Suite("cell", "A training step of RNN(cell)", [SPEAKER], needs=[_TENSORFLOW])
def cell(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of `train_on_batch` with the TT cell inside `keras.layers.RNN`."""
    layers = {"dense": case.dense_layer(), "tt": keras.layers.RNN(case.tt_layer().cell)}
    x = case.sequences()
    rivals = {name: cases.runner(_regressor(each, case), x, True) for name, each in layers.items()}
    times = race(rivals, seconds)
    yield case.row(**compared(times["dense"].ms, times["tt"].ms))


@Suite("varying", "Compiling and running 150 batch shapes", [cases.VARYING], needs=[_TENSORFLOW])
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
    models = (
        cases.compiled(_regressor(layer, case)) for layer in (case.dense_layer(), case.tt_layer())
    )
    dense, tt = (duration(partial(x.fit, batches, shuffle=False, verbose=0)) for x in models)
    yield case.row(dense_s=dense, tt_s=tt, speedup=dense / tt)


def _regressor(layer: keras.layers.Layer, case: Case) -> keras.Model:
    return keras.Sequential([keras.Input((None, case.inputs)), layer, keras.layers.Dense(1)])


@Suite("memory", "Peak memory of a training step")
def memory(case: Case, seconds: float) -> Iterator[Row]:
    yield case.row(**{f"{form}_mb": peak_mb(_train_one_step, case, form) for form in _FORMS})


@Suite("length", "A training step at ten times the length", [SPEAKER])
def length(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the cost of a training step at the case's length, and at ten times that."""
    both = case, replace(case, steps=10 * case.steps)
    times = race({each: each.runner("tt", training=True) for each in both}, seconds)
    for each in both:
        megabytes = peak_mb(_train_one_step, each, "tt")
        yield case.row(steps=each.steps, tt_ms=times[each].ms, tt_mb=megabytes)


def peak_mb(work: Callable[..., object], *arguments: object) -> float | None:
    """Return how far `work` raises a new process's memory above its imports. It needs Linux."""
    return _in_new_process(_growth_mb, work, *arguments) if _STATUS.exists() else None


def _train_one_step(case: Case, form: str) -> None:
    case.runner(form, training=True)()


def _growth_mb(work: Callable[..., object], *arguments: object) -> float:
    before = _resident_mb("VmRSS")
    work(*arguments)
    return _resident_mb("VmHWM") - before


def _resident_mb(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", _STATUS.read_text())
    return int(kilobytes) * 1024 / 1e6


def _in_new_process(work: Callable[..., Value], *arguments: object, **environment: str) -> Value:
    with cases.processes(1, **environment) as pool:
        return pool.submit(work, *arguments).result()


@Suite("peak", "A training step's share of the CPU's peak", STANDARD, _BOTH, [_COMPILER])
def peak(case: Case, seconds: float) -> Iterator[Row]:
    """Yield a training step's share of the CPU's peak rate. A recomputed product counts once."""
    layer = case.tt_layer()
    layer.build((case.batch, case.steps, case.inputs))
    recurrence = layer.cell.sequence_recurrence(case.batch, case.steps)
    options = LoopOptions(layer.cell.state_count, biases=0)
    loop = loop_of(in_graph_form(planned_for_cpu(recurrence)), options)
    d = StepGradients.of(loop)
    each = multiplications(needed([*loop.nexts, *d.states, *d.weights], known=loop.arguments))
    total = each * case.steps * case.batch
    step = case.runner("tt", training=True)
    yield case.row(
        million_multiply_adds=total / 1e6,
        share_of_peak=_share_of_peak(step, total, case.batch, seconds),
    )


def _share_of_peak(
    work: Callable[[], object], multiply_adds: int, sequences: int, seconds: float
) -> float:
    """The peak is that of one CPU core, times the cores that this many sequences can keep busy."""
    burst = partial(compiler.load(_PEAK, {}).multiply_add, ctypes.c_int(_ROUNDS))
    ours, best = race({"work": work, "peak": burst}, seconds).values()
    best_rate = burst() * _SUMS * _ROUNDS / best.ms * min(sequences, usable_cores())
    return float(multiply_adds / ours.ms / best_rate)


@Suite("native", "tt.native against ONNX Runtime", cases.ON_A_DEVICE, _BOTH, [_ONNX, _COMPILER])
def native_c(case: Case, seconds: float) -> Iterator[Row]:
    """Yield microseconds a step of `tt.native`, and of ONNX Runtime on one thread and on all."""
    model = keras.Sequential([keras.Input((None, case.inputs)), case.tt_layer()])
    x, cores = np.asarray(case.sequences()), usable_cores()
    ours = partial(native(model), x)
    times = race({"tt": ours, "one": cases.onnx_runner(case, 1)}, seconds)
    # Its idle threads spin, which would slow a rival that ran between its calls.
    times |= race({"all": cases.onnx_runner(case, cores)}, seconds / 2)
    steps = case.steps * case.batch
    multiply_adds = multiplications(lower(model)[0].nodes) * steps
    yield case.row(
        tt_us=1000 * times["tt"].ms / steps,
        onnx_us=1000 * times["one"].ms / steps,
        speedup=times["one"].ms / times["tt"].ms,
        over_all_cores=times["all"].ms / times["tt"].ms,
        share_of_peak=_share_of_peak(ours, multiply_adds, case.batch, seconds / 2),
    )


@Suite("kernels", "Forward and backward, against cuDNN", cases.ON_A_GPU, _BOTH, [_TORCH, _GPU])
def kernels(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the GPU's time for a forward and backward pass against cuDNN's, as CUDA graphs."""
    x, layer = case.sequences(), replace(case, returns_sequences=True).tt_layer()
    layer.build(x.shape)
    with engines_used() as engines:
        rivals = {"tt": _replaying(layer, x, [weight.value for weight in layer.trainable_weights])}
    for name in ("float16", "float32"):
        dtype = getattr(torch, name)
        dense = getattr(torch.nn, case.cell.upper())(case.inputs, case.units).to(x.device, dtype)
        time_first = x.transpose(0, 1).contiguous().to(dtype)
        rivals[name] = _replaying(lambda x, f=dense: f(x)[0], time_first, list(dense.parameters()))
    ms = {name: timing.ms / _REPLAYS for name, timing in race(rivals, seconds).items()}
    yield case.row(
        **{f"{name}_ms": value for name, value in ms.items()},
        **{f"{name}_speedup": ms[name] / ms["tt"] for name in ("float16", "float32")},
        engine=", ".join(engines),
    )


def _replaying(
    layer: Callable[..., Tensor], x: Tensor, weights: Sequence[Tensor]
) -> Callable[[], None]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        d_outputs = torch.randn_like(layer(x))
        torch.autograd.grad(layer(x), weights, d_outputs)
    with torch.cuda.graph(graph, stream=stream):
        torch.autograd.grad(layer(x), weights, d_outputs)

    def replay(held: object = (layer, x, d_outputs)) -> None:  # The graph has only their addresses.
        for _ in range(_REPLAYS):
            graph.replay()
        torch.cuda.synchronize()

    return replay


@Suite("litert", "LiteRT on one thread, with a projection", [cases.UTTERANCE], needs=[_TENSORFLOW])
def litert(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the size, error and time of the layer with a projection, beside its dense twin."""
    from keras_ttrnn.export.litert import export_litert, interpreter  # Needs TensorFlow.

    projection = TTDense(_PROJECTION, cores=case.cores, rank=case.rank)
    model = keras.Sequential([keras.Input((case.steps, case.inputs)), case.tt_layer(), projection])
    x, reports, rivals = np.asarray(case.sequences()), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name, each in (("dense", expand(model)), ("tt", model)):
            reports[name] = export_litert(each, Path(folder, f"{name}.tflite"), case.batch)
            runner = interpreter(reports[name].path.read_bytes()).get_signature_runner()
            rivals[name] = partial(runner, input=x)
    times = race(rivals, seconds)
    yield {
        "cell": case.cell,
        "dense_kb": reports["dense"].size_bytes / 1000,
        "tt_kb": reports["tt"].size_bytes / 1000,
        "tt_error": reports["tt"].max_error,
        **compared(times["dense"].ms, times["tt"].ms),
    }


@Suite("plans", "The planner's choice against all plans", cases.PLAN_GRID, needs=[_TENSORFLOW])
def plans(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the forward time of the chosen pair of plans, and of the best of all pairs."""
    if case.cores > _MAX_CORES:
        raise ValueError(f"Beyond {_MAX_CORES} cores there are too many plans to time them all.")
    layer, x = case.tt_layer(), case.sequences()
    layer.build(x.shape)
    chosen = layer.cell.sequence_recurrence(case.batch, case.steps)
    rivals = {
        pair: partial(_forward(layer.cell, pair), x)
        for pair in (
            replace(chosen, plan=plan, recurrent_plan=recurrent_plan)
            for plan in all_plans(chosen.kernel.train)
            for recurrent_plan in all_plans(chosen.recurrent_kernel.train)
        )
    }
    # A quick first round drops the slow plans, which leaves more time for the close ones.
    heat = race(rivals, 0)
    limit = _FINALIST_SLACK * min(timing.ms for timing in heat.values())
    times = race({p: rivals[p] for p in rivals if p == chosen or heat[p].ms <= limit}, seconds)
    best = min(times, key=lambda pair: times[pair].ms)
    yield {
        "units": case.units,
        "rank": case.rank,
        "batch": case.batch,
        "chosen": _orders(chosen),
        "best": _orders(best),
        "chosen_ms": times[chosen].ms,
        "best_ms": times[best].ms,
        "ratio": times[chosen].ms / times[best].ms,
    }


def _forward(cell: keras.layers.Layer, recurrence: Recurrence) -> Callable[[Tensor], object]:
    from keras_ttrnn.layers.engine.xla import scan  # Needs TensorFlow.

    def run(x: Tensor) -> Tensor:
        weights = prepared(recurrence, cell.read_weights())
        states = tree.flatten(cell.get_initial_state(x, dtype=x.dtype))  # Keras 2 may give one.
        return scan(recurrence, weights, ScanInputs(x, states))[0][0]

    traced = tensorflow().function(run, autograph=False)
    return lambda x: traced(x).numpy()


def _orders(pair: Recurrence) -> str:
    return f"W {pair.plan.order}, U {pair.recurrent_plan.order}"
