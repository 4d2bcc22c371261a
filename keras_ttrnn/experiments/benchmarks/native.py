"""The C of a TT layer, against the dense layer of its width in ONNX Runtime."""

import ctypes
import functools
from collections.abc import Iterator

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.backend.cores import usable_cores
from keras_ttrnn.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.experiments.benchmarks.peers import has_onnx, onnx_runner
from keras_ttrnn.experiments.benchmarks.timing import race
from keras_ttrnn.export.c import compiler, kernels
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.export.lowering.walk import lower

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
    if not has_onnx():
        return 'ONNX Runtime. Run: pip install ".[onnx]"'
    return None if compiler.find() else "a C compiler. Install gcc or clang."


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Yield microseconds a step. ONNX Runtime runs on one thread, and on all the cores."""
    model = keras.Sequential([keras.Input((None, case.inputs)), case.tt_layer()])
    x, cores = np.asarray(case.sequences()), usable_cores()
    peak = functools.partial(compiler.load(_PEAK, {}).multiply_add, ctypes.c_int(_ROUNDS))
    ours = functools.partial(native(model), x)
    times = race({"tt": ours, "one": onnx_runner(case, 1), "peak": peak}, seconds)
    # Its idle threads spin, which would slow a rival that ran between its calls.
    times |= race({"all": onnx_runner(case, cores)}, seconds / 2)
    steps = case.steps * case.batch
    rate = lower(model)[0].multiplications * steps / times["tt"].ms / min(case.batch, cores)
    yield {
        "case": case.name,
        "cell": case.cell,
        "tt_us": 1000 * times["tt"].ms / steps,
        "onnx_us": 1000 * times["one"].ms / steps,
        "speedup": times["one"].ms / times["tt"].ms,
        "over_all_cores": times["all"].ms / times["tt"].ms,
        "share_of_peak": rate / (peak() * _SUMS * _ROUNDS / times["peak"].ms),
    }
