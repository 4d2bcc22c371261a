"""Test score against parameters: the best TT model, and the best plain one of its size."""

import contextlib
import itertools
import logging
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import load_dataset
from keras_ttrnn.experiments.benchmarks.cases import Row
from keras_ttrnn.experiments.benchmarks.processes import run_on_each_core
from keras_ttrnn.output import files, progress
from keras_ttrnn.tasks.model import promise, space
from keras_ttrnn.tasks.model.architecture import Architecture
from keras_ttrnn.tasks.model.building import build_model
from keras_ttrnn.tasks.training.fitting import DivergedError, Recipe, train
from keras_ttrnn.tasks.training.metrics import metric_of, naive_scores, scores

BUDGETS = (1500, 3000, 6000, 12_000)
KINDS = ("tt", "dense")
SEEDS = (0, 1, 2)
TRIALS = 4


@dataclass(frozen=True)
class Task:
    """A file, and how both kinds of model are trained on it."""

    file: str
    recipe: Recipe = field(default_factory=Recipe)
    question: Question = field(default_factory=Question)
    pools: bool = False
    columns: tuple[str, ...] = ()  # Of a table: the only ones to read.

    def load(self, folder: Path) -> Dataset:
        with tempfile.TemporaryDirectory() as scratch:
            path = folder / self.file
            if self.columns:
                table = pd.read_csv(path, usecols=self.columns, dtype=str)
                table.to_csv(path := Path(scratch, self.file), index=False)
            return load_dataset(str(path), 0, question=self.question)


TASKS = {
    "keywords": Task("keywords.npz", Recipe(40, augment=True), pools=True),
    "Shakespeare": Task("shakespeare.txt", Recipe(learning_rate=0.03)),
    "activity": Task("activity.npz", Recipe(15), pools=True),
    # An hour ahead, or with the other columns, no model beat the last value on validation.
    "ETTh1": Task(
        "ETTh1.csv",
        Recipe(3, learning_rate=0.005),
        Question("OT", window=48, horizon=12),
        columns=("date", "OT"),
    ),
}


def measure(folder: Path, out: Path, trials: int) -> list[Row]:
    """Return a row for each budget and kind, of each task that has its file in `folder`."""
    present = {name: task for name, task in TASKS.items() if (folder / task.file).is_file()}
    if not present:
        wanted = ", ".join(task.file for task in TASKS.values())
        raise ValueError(f"{str(folder)!r} holds none of {wanted}. Name their folder with --data.")
    files.prepare_folder(out / "fits")
    jobs = [
        (name, task, budget, kind, trials, folder, out / "fits")
        for (name, task), budget, kind in itertools.product(present.items(), BUDGETS, KINDS)
    ]
    rows = []
    with progress.bar("accuracy", len(jobs)) as bar:
        for row in run_on_each_core(best_of_kind, jobs):
            rows.append(row)
            bar.note(f"{row['task']}, {row['budget']:,}, {row['kind']}: {row['score']:.4g}")
            bar.advance()
    return rows


def best_of_kind(
    name: str, task: Task, budget: int, kind: str, trials: int, folder: Path, store: Path
) -> Row:
    """Choose among the trials on validation with the first seed, and test that model with each."""
    logging.getLogger("tensorflow").setLevel(logging.ERROR)  # It warns of so many new models.
    data = task.load(folder)
    metric, path = metric_of(data), store / f"{name}-{budget}-{kind}.json"
    settings = {"data": data.digest(), **asdict(task.recipe), "pools": task.pools}
    stored = {"settings": settings, "fits": {}} | files.read_json(path)
    files.refuse_changed(store, stored["settings"], settings)

    def fit(point: space.Point, seed: int) -> Any:
        key = f"{_label(point)}, seed={seed}"
        if key not in stored["fits"]:
            architecture = Architecture(pools=task.pools, **point)
            stored["fits"][key] = _fit(data, architecture, replace(task.recipe, seed=seed))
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
        "naive": float(naive_scores(data, data.test).mean()),
        "trials": len(tried),
        "model": _label(best),
    }


def _candidates(data: Dataset, budget: int, kind: str) -> Iterator[space.Point]:
    """Yield GRUs and LSTMs in turn, in the order in which `search` would begin."""

    def of_cell(cell: str) -> Sequence[space.Point]:
        points = promise.by_promise(space.points(data, Architecture(cell), budget))
        return [{"cell": cell, **point} for point in points if point["kind"] == kind]

    pairs = itertools.zip_longest(of_cell("gru"), of_cell("lstm"))
    return (point for pair in pairs for point in pair if point)


def _fit(data: Dataset, architecture: Architecture, recipe: Recipe) -> dict[str, float]:
    keras.utils.set_random_seed(recipe.seed)
    model = build_model(data, architecture)
    with contextlib.suppress(DivergedError):  # It then counts with its best epoch so far.
        train(model, data, recipe, is_small=True)
    validation = float(scores(model, data, data.validation).mean())
    test = float(scores(model, data, data.test).mean())
    return {"params": model.count_params(), "validation": validation, "test": test}


def _label(point: space.Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())
