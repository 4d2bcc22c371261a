"""The speed of each engine and export by itself: generated C and CUDA, LiteRT and einsum."""

import ctypes
import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_ttrnn.cli.bench.cases import Case, Row, compared, onnx_runner
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import Tensor, keras, tensorflow, tree
from keras_ttrnn.layers.backend.compat import framework as torch
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.engine.activations import in_graph_form
from keras_ttrnn.layers.engine.contraction import ScanInputs, prepared
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.layers.engine.native.scan import planned_for_cpu
from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, loop_of
from keras_ttrnn.maths.graph.schedule import multiplications, needed
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.models.expansion import expand
from keras_ttrnn.progress import race
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.targets.c.kernels import PREAMBLE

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
    burst = functools.partial(compiler.load(_PEAK, {}).multiply_add, ctypes.c_int(_ROUNDS))
    ours, best = race({"work": work, "peak": burst}, seconds).values()
    best_rate = burst() * _SUMS * _ROUNDS / best.ms * min(sequences, usable_cores())
    return float(multiply_adds / ours.ms / best_rate)


def native_c(case: Case, seconds: float) -> Iterator[Row]:
    """Yield microseconds a step of `tt.native`, and of ONNX Runtime on one thread and on all."""
    model = keras.Sequential([keras.Input((None, case.inputs)), case.tt_layer()])
    x, cores = np.asarray(case.sequences()), usable_cores()
    ours = functools.partial(native(model), x)
    times = race({"tt": ours, "one": onnx_runner(case, 1)}, seconds)
    # Its idle threads spin, which would slow a rival that ran between its calls.
    times |= race({"all": onnx_runner(case, cores)}, seconds / 2)
    steps = case.steps * case.batch
    multiply_adds = multiplications(lower(model)[0].nodes) * steps
    yield case.row(
        tt_us=1000 * times["tt"].ms / steps,
        onnx_us=1000 * times["one"].ms / steps,
        speedup=times["one"].ms / times["tt"].ms,
        over_all_cores=times["all"].ms / times["tt"].ms,
        share_of_peak=_share_of_peak(ours, multiply_adds, case.batch, seconds / 2),
    )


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


def litert(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the size, error and time of the layer with a projection, beside its dense twin."""
    from keras_ttrnn.export.litert.exporting import export_litert, interpreter  # Needs TensorFlow.

    projection = TTDense(_PROJECTION, cores=case.cores, rank=case.rank)
    model = keras.Sequential([keras.Input((case.steps, case.inputs)), case.tt_layer(), projection])
    x, reports, rivals = np.asarray(case.sequences()), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name, each in (("dense", expand(model)), ("tt", model)):
            reports[name] = export_litert(each, Path(folder, f"{name}.tflite"), case.batch)
            runner = interpreter(reports[name].path.read_bytes()).get_signature_runner()
            rivals[name] = functools.partial(runner, input=x)
    times = race(rivals, seconds)
    yield {
        "cell": case.cell,
        "dense_kb": reports["dense"].size_bytes / 1000,
        "tt_kb": reports["tt"].size_bytes / 1000,
        "tt_error": reports["tt"].max_error,
        **compared(times["dense"].ms, times["tt"].ms),
    }


def plans(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the forward time of the chosen pair of plans, and of the best of all pairs."""
    if case.cores > _MAX_CORES:
        raise ValueError(f"Beyond {_MAX_CORES} cores there are too many plans to time them all.")
    layer, x = case.tt_layer(), case.sequences()
    layer.build(x.shape)
    chosen = layer.cell.sequence_recurrence(case.batch, case.steps)
    rivals = {
        pair: functools.partial(_forward(layer.cell, pair), x)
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
    from keras_ttrnn.layers.engine.xla.scan import scan  # Needs TensorFlow.

    def run(x: Tensor) -> Tensor:
        weights = prepared(recurrence, cell.read_weights())
        states = tree.flatten(cell.get_initial_state(x, dtype=x.dtype))  # Keras 2 may give one.
        return scan(recurrence, weights, ScanInputs(x, states))[0][0]

    traced = tensorflow().function(run, autograph=False)
    return lambda x: traced(x).numpy()


def _orders(pair: Recurrence) -> str:
    return f"W {pair.plan.order}, U {pair.recurrent_plan.order}"
