"""The planner's choice against the other plans."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import tensorflow as tf

from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row
from keras_ttrnn.layers.engine.contraction import prepared
from keras_ttrnn.layers.engine.xla.scan import scan
from keras_ttrnn.maths.graph.recurrence import Recurrence
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.progress import race

_MAX_CORES = 3
_FINALIST_SLACK = 1.5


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
    # A short heat leaves the time for the close rivals.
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


def _forward(cell: Any, recurrence: Recurrence) -> Any:
    @tf.function(autograph=False)
    def run(x: Any) -> Any:
        weights = prepared(recurrence, cell.read_weights())
        states = cell.get_initial_state(x, dtype=x.dtype)
        return scan(recurrence, weights, x, states)[0][0]

    return lambda x: run(x).numpy()


def _orders(pair: Recurrence) -> str:
    return f"W {pair.plan.order}, U {pair.recurrent_plan.order}"
