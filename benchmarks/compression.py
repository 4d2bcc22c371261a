"""What compression keeps of trained models, beside two rivals of the same size.

    python -m benchmarks.compression DATA OUT [CASE ...]

DATA holds mnist.npz, published/ and LibriSpeech/. For RNNoise 0.1.1 it also holds rnn_data.c, and
librnnoise.so: a shared library of its sources, with no symbol hidden. OUT keeps each finished row
and each checkpoint, so the same command resumes.
"""

import argparse
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from benchmarks.trained import CASES, Trained
from keras_ttrnn import files, reporting
from keras_ttrnn.cli.bench.cases import Row
from keras_ttrnn.compression.batches import DataBatches, read_examples
from keras_ttrnn.compression.compress import Compressor, compress_and_report
from keras_ttrnn.compression.distillation import distil
from keras_ttrnn.compression.planner import Goal, Option, Plan, Planner
from keras_ttrnn.compression.report import ModelScorer
from keras_ttrnn.compression.runner import ModelRunner
from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.designs import Design
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.progress import race

_SECONDS = 3


def plain_svd(case: Trained, compressor: Compressor, budget: int, steps: int) -> keras.Model:
    """Keep the singular values that hold the largest share of their matrix for their cost."""
    layers = Planner(case.model, compressor.replaceable, None, 2).layers
    worth = [[_worth(kernel.matrix) for kernel in layer.kernels] for layer in layers]

    def plan(least: float) -> Plan:
        found = []
        for layer, kernels in zip(layers, worth, strict=True):
            ranks = [max(1, int(np.sum(values >= least))) for values in kernels]
            recurrent = ranks[1] if ranks[1:] else None
            design = Design(2, ranks[0], factoring="low_rank", recurrent_rank=recurrent)
            options = (
                Option(None, layer.matrices.parameters),
                Option(design, design.parameters(layer.matrices)),
            )
            found.append((layer, min(options, key=lambda each: each.parameters)))
        return found

    plans = map(plan, np.sort(np.concatenate(list(itertools.chain(*worth)))))
    return compressor.best_of([_first_within(compressor, plans, budget)], steps)[0]


def narrower(case: Trained, compressor: Compressor, budget: int, steps: int) -> keras.Model:
    """The most useful units, refitted. Where none can be dropped, a new model of fewer units."""
    if case.of_width is None:
        if (plan := compressor.planner.narrower(budget)) is None:
            raise ValueError(f"No narrower model fits in {budget:,} parameters.")
        return compressor.best_of([plan], steps)[0]
    keras.utils.set_random_seed(0)
    model = next(x for x in map(case.of_width, range(80, 0, -1)) if x.count_params() <= budget)
    if (teacher := compressor.teacher) is not None:
        student = ModelRunner(
            model, teacher.examples, [model.get_layer(x.name) for x in teacher.layers]
        )
        distil(
            teacher,
            student,
            model.trainable_weights,
            steps,
            path=compressor.checkpoint_path(f"{budget} {steps}"),
        )
    return model


def without_data(case: Trained, compressor: Compressor, budget: int, steps: int) -> keras.Model:
    return Compressor(case.model).compress(Goal(max_params=budget), 0)[0]


RIVALS = {"plain SVD": plain_svd, "narrower": narrower, "no data": without_data}
WAYS = ["compress", *RIVALS]


def measure(name: str, options: argparse.Namespace) -> Iterator[Row]:
    load, ratios = CASES[name]
    case_of = functools.cache(lambda: load(options.data, options.out))

    def train(way: str, ratio: int, path: Path) -> Row:
        case, folder = case_of(), options.out / "checkpoints"
        batches = DataBatches(read_examples(case.inputs, case.model)[0], case.model)
        compressor = Compressor(case.model, batches, folder=folder)
        budget = case.model.count_params() // ratio
        steps = options.steps or compressor.default_steps()
        if way in RIVALS:
            small = RIVALS[way](case, compressor, budget, steps)
            scores = ModelScorer(case.model, case.score).compare(small)
        else:
            goal = Goal(max_params=budget)
            small, report = compress_and_report(
                case.model, goal, case.inputs, steps=steps, folder=folder, score=case.score
            )
            scores = report.scores
        with files.replacing(path) as draft:
            small.save(str(draft))
        sizes = {"params": small.count_params(), "examples": len(case.inputs), "steps": steps}
        return {"model": name, "ratio": ratio, "way": way, **sizes, "scores": scores}

    for way, ratio in itertools.product(options.ways, options.ratios or ratios):
        stem = "-".join(str(each) for each in (name, ratio, way, options.steps) if each)
        path, model_path = (options.out / "rows" / f"{stem}.{end}" for end in ("json", "keras"))
        row = files.json_made_once(path, functools.partial(train, way, ratio, model_path))
        times = _step_times(case_of(), load_model(model_path)) if options.time else {}
        for score, values in row.pop("scores").items():
            yield row | {"score": score} | values | times


def _step_times(case: Trained, small: keras.Model) -> Row:
    """Return microseconds for a step of one sequence. Keras runs with and without XLA."""
    x, runs = case.example, {}
    for when, model in (("before", case.model), ("after", small)):
        for jit in (False, True):
            runs[f"keras_us_{when}", jit] = tf.function(model, autograph=False, jit_compile=jit)
        runs[f"c_us_{when}", False] = native(case.in_c(model))
    times = race({name: functools.partial(run, x) for name, run in runs.items()}, _SECONDS)
    slowest_first = sorted(times.items(), key=lambda each: -each[1].ms)
    return {name: 1000 * each.ms / x.shape[1] for (name, _), each in slowest_first}


def _worth(matrix: Any) -> Any:
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    return squares / squares.sum() / sum(matrix.shape)


def _first_within(compressor: Compressor, plans: Iterator[Plan], budget: int) -> Plan:
    spare = budget - compressor.planner.fixed
    return next(plan for plan in plans if sum(option.parameters for _, option in plan) <= spare)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path)
    add("out", type=Path)
    add("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (all)")
    add("--ways", nargs="+", choices=WAYS, default=WAYS)
    add("--ratios", nargs="+", type=int, help="how many times smaller, in place of the case's own")
    add("--time", action="store_true", help="also time a step, in Keras and in C")
    add("--steps", type=int, help="in place of the default")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"There is no case {min(unknown)!r}.")
    rows = [row for name in options.cases or CASES for row in measure(name, options)]
    reporting.show([reporting.table_of_rows(rows)])


if __name__ == "__main__":
    main()
