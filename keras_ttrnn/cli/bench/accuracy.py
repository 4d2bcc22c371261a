"""Test score against parameters: the best TT model, and the best dense one of its size."""

import contextlib
import itertools
import logging
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import pandas as pd

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.cli.bench.cases import Row, processes
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.metrics import ACCURACY, BITS, MAE
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.devices import usable_cores
from keras_ttrnn.models.training import DivergedError
from keras_ttrnn.reporting import Result
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.budget import Budget, Point, likeliest_first, points_within
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training import Recipe, train

BUDGETS = (1500, 3000, 6000, 12_000)
KINDS = ("tt", "dense")
SEEDS = (0, 1, 2)
TRIALS = 4

_STYLES = {"tt": ("best TT", "o-", "C0"), "dense": ("best dense", "s--", "C3")}
_METRICS = {metric.name: metric for metric in (ACCURACY, BITS, MAE)}


@dataclass(frozen=True)
class Problem:
    """A file, and how both kinds of model are trained on it."""

    file: str
    recipe: Recipe = field(default_factory=Recipe)
    question: Question = field(default_factory=Question)
    pools: bool = False


PROBLEMS = {
    "keywords": Problem("keywords.npz", Recipe(40, augment=True), pools=True),
    "Shakespeare": Problem("shakespeare.txt", Recipe(learning_rate=0.03)),
    "activity": Problem("activity.npz", Recipe(15), pools=True),
    # An hour ahead, or with the other columns, no model beat the last value on validation.
    "ETTh1": Problem(
        "ETTh1.csv",
        Recipe(3, learning_rate=0.005),
        Question(
            "OT", window=48, horizon=12, ignore=("HUFL", "HULL", "MUFL", "MULL", "LUFL", "LULL")
        ),
    ),
}


def run(folder: Path, out: Path, trials: int) -> Result:
    """Report a row for each budget and kind, of each task that has its file in `folder`."""
    present = {name: each for name, each in PROBLEMS.items() if (folder / each.file).is_file()}
    if not present:
        wanted = ", ".join(problem.file for problem in PROBLEMS.values())
        raise ValueError(f"{str(folder)!r} holds none of {wanted}. Name their folder with --data.")
    files.prepare_folder(out / "fits")
    jobs = [
        (name, problem, budget, kind, trials, folder, out / "fits")
        for (name, problem), budget, kind in itertools.product(present.items(), BUDGETS, KINDS)
    ]
    rows = []
    threads = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"}
    with progress.bar("accuracy", len(jobs)) as bar, processes(usable_cores(), **threads) as pool:
        for row in pool.map(best_of_kind, *zip(*jobs, strict=True)):
            rows.append(row)
            bar.note(f"{row['task']}, {row['budget']:,}, {row['kind']}: {row['score']:.4g}")
            bar.advance()
    _plot(rows, out / "accuracy.png")
    title = "Test score of the best model of each kind: the mean of three seeds, and their range"
    text = [*reporting.titled_tables({title: rows}), f"Saved in {str(out)!r}."]
    return Result({"accuracy": rows}, text)


def best_of_kind(
    name: str, problem: Problem, budget: int, kind: str, trials: int, folder: Path, store: Path
) -> Row:
    """Choose among the trials on validation with the first seed, and test that model with each."""
    logging.getLogger("tensorflow").setLevel(logging.ERROR)  # It warns of so many new models.
    data = learn(folder / problem.file, 0, question=problem.question)
    task = task_of(data.schema)
    metric, path = task.metric, store / f"{name}-{budget}-{kind}.json"
    settings = {"data": data.digest(data.train), **asdict(problem.recipe), "pools": problem.pools}
    stored = {"settings": settings, "fits": {}} | files.read_json(path)
    files.refuse_changed(store, stored["settings"], settings)

    def fit(point: Point, seed: int) -> Row:
        key = f"{_label(point)}, seed={seed}"
        if key not in stored["fits"]:
            architecture = Architecture(pools=problem.pools, **point)
            stored["fits"][key] = _fit(data, architecture, replace(problem.recipe, seed=seed))
            files.write_json(path, stored)
        return dict(stored["fits"][key])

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
        "naive": task.grade(task.baselines(data)[0], data.test).score,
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
    validation, test = (task.grade(model.predict_on_batch, x) for x in (data.validation, data.test))
    return {"params": model.count_params(), "validation": validation.score, "test": test.score}


def _label(point: Point) -> str:
    return ", ".join(f"{name}={value}" for name, value in point.items())


def _plot(rows: Sequence[Row], path: Path) -> None:
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    (panels,) = reporting.new_axes((0.4 + 2.9 * len(tasks), 3), len(tasks), squeeze=False)
    for axes, task in zip(panels, tasks, strict=True):
        own = pd.DataFrame(row for row in rows if row["task"] == task)
        for kind, (label, line, colour) in _STYLES.items():
            data = own[own["kind"] == kind]
            axes.plot("params", "score", line, data=data, color=colour, label=label)
            axes.fill_between("params", "lowest", "highest", data=data, fc=colour, alpha=0.15)
        metric, budgets = _METRICS[own["metric"][0]], own["budget"].unique()
        if metric is MAE:  # Elsewhere the naive answer is far off the scale.
            axes.axhline(own["naive"][0], color="0.4", linestyle=":", label="last value")
        if metric is ACCURACY:
            axes.yaxis.set_major_formatter(reporting.percentage)
        axes.set_ylabel(f"test {metric.title}, {'higher' if metric.sign > 0 else 'lower'} wins")
        figure = reporting.finished(axes, title=task, xscale="log", xlabel="parameters")
        axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
        axes.minorticks_off()
    reporting.save_figure(figure, path)
