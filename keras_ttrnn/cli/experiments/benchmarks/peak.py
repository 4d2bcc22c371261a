"""How much of the processor's greatest rate of multiply-adds a case reaches."""

import ctypes
import functools
from collections.abc import Callable, Iterator

from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.layers.engine.native import for_cpu
from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.recurrence import LoopOptions
from keras_ttrnn.maths.graph.schedule import multiplications, needed
from keras_ttrnn.progress import race
from keras_ttrnn.targets.c import compiler, kernels
from keras_ttrnn.targets.c.lanes.tiles import ONE_LANE

_ROUNDS = 100_000
_SUMS = 12

# Independent multiply-adds on full vectors, with no memory to wait for.
_PEAK = f"""{kernels.PREAMBLE}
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


def lacks() -> str | None:
    return None if compiler.find() else "a C compiler. Install gcc or clang."


def training(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the share for a whole step through Keras. A product that is repeated counts once."""
    layer = case.tt_layer()
    layer.build((case.batch, case.steps, case.inputs))
    recurrence = layer.cell.sequence_recurrence(case.batch, case.steps)
    loop = for_cpu.build(recurrence, LoopOptions(layer.cell.state_count, biases=0), ONE_LANE)[
        1
    ].loop
    d = StepGradients.of(loop)
    each = multiplications(needed([*loop.nexts, *d.states, *d.weights], known=loop.arguments))
    total = each * case.steps * case.batch
    step = case.runner("tt", training=True)
    yield {
        "case": case.name,
        "cell": case.cell,
        "million_multiply_adds": total / 1e6,
        "share_of_peak": share(step, total, case.batch, seconds),
    }


def share(work: Callable[[], object], multiply_adds: int, sequences: int, seconds: float) -> float:
    """The peak is that of one core, times the cores that so many sequences can keep busy."""
    peak = functools.partial(compiler.load(_PEAK, {}).multiply_add, ctypes.c_int(_ROUNDS))
    ours, best = race({"work": work, "peak": peak}, seconds).values()
    best_rate = peak() * _SUMS * _ROUNDS / best.ms * min(sequences, usable_cores())
    return float(multiply_adds / ours.ms / best_rate)
