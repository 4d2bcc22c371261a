"""Whole models under a default `model.compile`, as most people train them."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.progress import compared, duration, race

_VARYING_BATCHES = 150


def cell(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of `train_on_batch` with the TT cell inside `keras.layers.RNN`."""
    layers = {"dense": case.dense_layer(), "tt": keras.layers.RNN(case.tt_layer().cell)}
    batch = case.sequences(), tf.zeros((case.batch, 1))
    times = race(
        {
            name: functools.partial(_model(layer, case).train_on_batch, *batch)
            for name, layer in layers.items()
        },
        seconds,
    )
    yield {"case": case.name, "cell": case.cell, **compared(times["dense"], times["tt"])}


def varying(case: Case, seconds: float) -> Iterator[Row]:
    """Yield the time of a first epoch in which every batch has its own size and length.

    Sizes run from 1 to the case's, and lengths from a sixth of the case's to all of it. The dense
    layer runs without XLA, which would compile again for every batch.
    """
    generator = np.random.default_rng(0)
    sizes = generator.integers(1, case.batch + 1, _VARYING_BATCHES)
    lengths = generator.integers(max(1, case.steps // 6), case.steps + 1, _VARYING_BATCHES)
    batches = tf.data.Dataset.from_tensor_slices((sizes, lengths)).map(
        lambda size, steps: (tf.random.normal((size, steps, case.inputs)), tf.zeros((size, 1)))
    )
    dense, tt = (
        duration(functools.partial(_model(layer, case).fit, batches, shuffle=False, verbose=0))
        for layer in (case.dense_layer(), case.tt_layer())
    )
    yield {
        "case": case.name,
        "cell": case.cell,
        "dense_s": dense,
        "tt_s": tt,
        "speedup": dense / tt,
    }


def _model(layer: Any, case: Case) -> Any:
    model = keras.Sequential([keras.Input((None, case.inputs)), layer, keras.layers.Dense(1)])
    model.compile("adam", "mse")
    return model
