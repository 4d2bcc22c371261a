"""Table 1: the time of a step of an encoder with 4,096 inputs."""

from collections.abc import Iterator

import tensorflow as tf

from keras_ttrnn import progress
from keras_ttrnn.cli.experiments.benchmarks.cases import DENSE_FORMS, runner
from keras_ttrnn.cli.experiments.paper import plots
from keras_ttrnn.cli.experiments.paper.rows import TABLE_1, Row
from keras_ttrnn.cli.experiments.paper.setting import Figures, Setting
from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.progress import race

_INPUTS, _UNITS, _OUTPUTS, _STEPS = 4096, 512, 256, 160
_PASSES = ("train", "eval")


def table_1(setting: Setting) -> Iterator[Figures]:
    """Time each cell's rows side by side. The dense row is the faster of plain Keras and XLA."""
    shape = (512 if setting.is_full else 32, setting.steps(_STEPS), _INPUTS)
    x = tf.random.stateless_normal(shape, seed=(0, 0))
    models = {
        row: keras.Sequential([keras.Input(shape[1:]), *row.layers(_UNITS, _OUTPUTS, None)])
        for row in TABLE_1
    }
    figures = {row: {"row": row.name, "params": models[row].count_params()} for row in TABLE_1}
    with progress.bar("table1", len(GATED_LAYERS) * len(_PASSES)) as bar:
        for cell in GATED_LAYERS:
            rows, dense = [row for row in TABLE_1 if row.cell == cell], Row(cell)
            for column, name in enumerate(_PASSES):
                rivals = {
                    (row, form): runner(models[row], x, name == "train", form == "xla")
                    for row in rows
                    for form in (DENSE_FORMS if row == dense else ("tt",))
                }
                times = race(rivals, seconds=0)
                ms = {row: min(t.ms for key, t in times.items() if key[0] == row) for row in rows}
                for row in rows:
                    figures[row] |= {
                        f"{name}_ms": ms[row],
                        f"{name}_speedup": ms[dense] / ms[row],
                        f"paper_{name}_speedup": TABLE_1[dense][column] / TABLE_1[row][column],
                    }
                bar.advance()
    tt_rows = [figures[row] for row in TABLE_1 if row.cores is not None]
    plots.speedups(tt_rows, setting.out / "table1.png")
    yield from figures.values()
