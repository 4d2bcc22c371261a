"""Test score against parameters: the best TT model, and the best plain one of its size."""

import contextlib
import itertools
import logging
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from keras_ttrnn import files, progress
from keras_ttrnn.cli.experiments.benchmarks.cases import Row
from keras_ttrnn.cli.experiments.benchmarks.processes import run_on_each_core
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.training import DivergedError
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.budget import Budget, Point, likeliest_first, points_within
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training.fitting import Recipe, train

BUDGETS = (1500, 3000, 6000, 12_000)
KINDS = ("tt", "dense")
SEEDS = (0, 1, 2)
TRIALS = 4


@dataclass(frozen=True)
class Case:
    """A file, and how both kinds of model are trained on it."""

    file: str
    recipe: Recipe = field(default_factory=Recipe)
    question: Question = field(default_factory=Question)
    pools: bool = False


CASES = {
    "keywords": Case("keywords.npz", Recipe(40, augment=True), pools=True),
    "Shakespeare": Case("shakespeare.txt", Recipe(learning_rate=0.03)),
    "activity": Case("activity.npz", Recipe(15), pools=True),
    # An hour ahead, or with the other columns, no model beat the last value on validation.
    "ETTh1": Case(
        "ETTh1.csv",
        Recipe(3, learning_rate=0.005),
        Question(
            "OT", window=48, horizon=12, ignore=("HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL")
        ),
    ),
}


def measure(folder: Path, out: Path, trials: int) -> list[Row]:
    """Return a row for each budget and kind, of each task that has its file in `folder`."""
    present = {name: case for name, case in CASES.items() if (folder / case.file).is_file()}
    if not present:
        wanted = ", ".join(case.file for case in CASES.values())
        raise ValueError(f"{str(folder)!r} holds none of {wanted}. Name their folder with --data.")
    files.prepare_folder(out / "fits")
    jobs = [
        (name, case, budget, kind, trials, folder, out / "fits")
        for (name, case), budget, kind in itertools.product(present.items(), BUDGETS, KINDS)
    ]
    rows = []
    with progress.bar("accuracy", len(jobs)) as bar:
        for row in run_on_each_core(best_of_kind, jobs):
            rows.append(row)
            bar.note(f"{row['task']}, {row['budget']:,}, {row['kind']}: {row['score']:.4g}")
            bar.advance()
    return rows


def best_of_kind(
    name: str, case: Case, budget: int, kind: str, trials: int, folder: Path, store: Path
) -> Row:
    """Choose among the trials on validation with the first seed, and test that model with each."""
    logging.getLogger("tensorflow").setLevel(logging.ERROR)  # It warns of so many new models.
    data = learn(folder / case.file, 0, question=case.question)
    task = task_of(data.schema)
    metric, path = task.metric, store / f"{name}-{budget}-{kind}.json"
    settings = {"data": data.digest(data.train), **asdict(case.recipe), "pools": case.pools}
    stored = {"settings": settings, "fits": {}} | files.read_json(path)
    files.refuse_changed(store, stored["settings"], settings)

    def fit(point: Point, seed: int) -> Any:
        key = f"{_label(point)}, seed={seed}"
        if key not in stored["fits"]:
            architecture = Architecture(pools=case.pools, **point)
            stored["fits"][key] = _fit(data, architecture, replace(case.recipe, seed=seed))
            files.write_json(path, stored)
        return stored["fits"][key]

    tried = list(itertools.islice(_candidates(data, budget, kind), trials))
    best = max(tried, key=lambda point: metric.sign * fit(point, SEEDS[0])["validation"])
    tests = [fit(best, seed)["test"] for seed in SEEDS]
    return {
        "task": name,
        "budget": budget,
        "kind": kind,
        "params": fit(best, SEEDS[0])["params"],
        "metric": metric.name,
        "score": statistics.mean(tests),
        "lowest": min(tests),
        "highest": max(tests),
        "naive": float(task.grade(task.baselines(data)[0], data.test).by_example.mean()),
        "trials": len(tried),
        "model": _label(best),
    }


def _candidates(data: Dataset, budget: int, kind: str) -> Iterator[Point]:
    """Yield GRUs and LSTMs in turn, in the order in which `search` would begin."""

    def of_cell(cell: str) -> Sequence[Point]:
        points = points_within(Budget(task_of(data.schema), budget), Architecture(cell))
        points = likeliest_first(points)
        return [{"cell": cell, **point} for point in points if point["kind"] == kind]

    pairs = itertools.zip_longest(of_cell("gru"), of_cell("lstm"))
    return (point for pair in pairs for point in pair if point)


def _fit(data: Dataset, architecture: Architecture, recipe: Recipe) -> dict[str, float]:
    keras.utils.set_random_seed(recipe.seed)
    task = task_of(data.schema)
    model = task.build(data, architecture)
    with contextlib.suppress(DivergedError):  # It then counts with its best epoch so far.
        train(model, data, recipe)
    validation = float(task.grade(model.predict_on_batch, data.validation).by_example.mean())
    test = float(task.grade(model.predict_on_batch, data.test).by_example.mean())
    return {"params": model.count_params(), "validation": validation, "test": test}


def _label(point: Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())
