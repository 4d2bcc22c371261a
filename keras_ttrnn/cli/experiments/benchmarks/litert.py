"""Exported models in the LiteRT interpreter, on one thread."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.export.litert.exporting import export_litert, interpreter
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.models.expansion import expand
from keras_ttrnn.progress import compared, race

_PROJECTION = 256


def litert(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the size, error and time of the layer with a projection, beside its expansion."""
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
        **compared(times["dense"], times["tt"]),
    }
