"""The C of a TT layer, against the dense layer of its width in ONNX Runtime."""

import ctypes
import functools
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.backend.compat import keras
from keras_ttrnn.backend.cores import usable_cores
from keras_ttrnn.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.experiments.benchmarks.timing import race
from keras_ttrnn.export.c import compiler, kernels
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.onnx.exporting import session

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
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        return 'ONNX Runtime. Run: pip install ".[onnx]"'
    return None if compiler.find() else "a C compiler. Install gcc or clang."


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Yield microseconds a step. ONNX Runtime runs on one thread, and on all the cores."""
    model = keras.Sequential([keras.Input((None, case.inputs)), case.tt_layer()])
    x, cores, dense = np.asarray(case.sequences()), usable_cores(), dense_onnx(case)
    feed = {"x": np.ascontiguousarray(x.swapaxes(0, 1))}
    peak = functools.partial(compiler.load(_PEAK, {}).multiply_add, ctypes.c_int(_ROUNDS))
    ours = functools.partial(native(model), x)
    one = functools.partial(session(dense).run, None, feed)
    times = race({"tt": ours, "one": one, "peak": peak}, seconds)
    # Its idle threads spin, which would slow a rival that ran between its calls.
    times |= race({"all": functools.partial(session(dense, cores).run, None, feed)}, seconds / 2)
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


def dense_onnx(case: Case) -> Any:
    """Return a file of ONNX's own LSTM or GRU operator, which is ONNX Runtime's fastest form."""
    onnx, generator = extras.require("onnx", "onnx"), np.random.default_rng(0)
    rows = case.units * (4 if case.cell == "lstm" else 3)
    shapes = {"w": (1, rows, case.inputs), "r": (1, rows, case.units), "b": (1, 2 * rows)}
    weights = [
        onnx.numpy_helper.from_array(generator.normal(0, 0.03, shape).astype("float32"), name)
        for name, shape in shapes.items()
    ]
    form = {"linear_before_reset": 1} if case.cell == "gru" else {}
    outputs = ["y"] if case.returns_sequences else ["", "y"]
    node = onnx.helper.make_node(
        case.cell.upper(), ["x", *shapes], outputs, hidden_size=case.units, **form
    )
    x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in "xy")
    graph = onnx.helper.make_graph([node], "dense", [x], [y], weights)
    versions = {"ir_version": 8, "opset_imports": [onnx.helper.make_opsetid("", 17)]}
    return onnx.helper.make_model(graph, **versions).SerializeToString()
