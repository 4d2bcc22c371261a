"""The C of a TT layer, against the dense layer of its width in ONNX Runtime."""

import functools
from collections.abc import Iterator

import numpy as np

from keras_ttrnn.cli.experiments.benchmarks import peak
from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.cli.experiments.benchmarks.peers import has_onnx, onnx_runner
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.maths.graph.schedule import multiplications
from keras_ttrnn.progress import race


def lacks() -> str | None:
    if not has_onnx():
        return 'ONNX Runtime. Run: pip install ".[onnx]"'
    return peak.lacks()


def speed(case: Case, seconds: float) -> Iterator[Row]:
    """Yield microseconds a step. ONNX Runtime runs on one thread, and on all the cores."""
    model = keras.Sequential([keras.Input((None, case.inputs)), case.tt_layer()])
    x, cores = np.asarray(case.sequences()), usable_cores()
    ours = functools.partial(native(model), x)
    times = race({"tt": ours, "one": onnx_runner(case, 1)}, seconds)
    # Its idle threads spin, which would slow a rival that ran between its calls.
    times |= race({"all": onnx_runner(case, cores)}, seconds / 2)
    steps = case.steps * case.batch
    multiply_adds = multiplications(lower(model)[0].nodes) * steps
    yield {
        "case": case.name,
        "cell": case.cell,
        "tt_us": 1000 * times["tt"].ms / steps,
        "onnx_us": 1000 * times["one"].ms / steps,
        "speedup": times["one"].ms / times["tt"].ms,
        "over_all_cores": times["all"].ms / times["tt"].ms,
        "share_of_peak": peak.share(ours, multiply_adds, case.batch, seconds / 2),
    }
