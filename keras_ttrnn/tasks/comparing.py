"""Train a wide dense model, a TT model and a dense one of its size with one recipe."""

import os
import statistics
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.metrics import ACCURACY, BALANCED_ACCURACY
from keras_ttrnn.data.question import Question
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.reporting import BaseReport, engine_lines
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.by_class import accuracy_of, class_blocks, class_scores
from keras_ttrnn.tasks.copies import calibrated, coverage
from keras_ttrnn.tasks.kinds import Task, task_of
from keras_ttrnn.tasks.results import (
    about_data,
    about_stream,
    interval_lines,
    naming_engines,
    next_commands,
)
from keras_ttrnn.tasks.streams import judging
from keras_ttrnn.tasks.training.fitting import Candidate, Recipe, train
from keras_ttrnn.tasks.training.verdict import Outcome, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {"dense": "dense", "tt": "TT", "small_dense": "small dense"}
_PLOT = "learning_curves.png"
_MAX_DENSE_UNITS = 8192
_TT_SIZES = (
    *("cores", "rank", "layout", "factoring"),
    *("recurrent_factoring", "recurrent_cores", "recurrent_rank"),
)


@naming_engines
def compare(
    data: Any = None,
    *,
    target: str | None = None,
    window: int | None = None,
    horizon: int | Sequence[int] | None = None,
    group: str | Sequence[str] = (),
    time: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    known: str | Sequence[str] = (),
    interval: float | None = None,
    target_is: str | None = None,
    stream: bool | None = None,
    front_end: Mapping[str, Any] | None = None,
    negatives: str | os.PathLike[str] | None = None,
    false_alarms: float | None = None,
    cell: str = "lstm",
    reading: str = "rows",
    units: int = 256,
    cores: int = 2,
    rank: int = 4,
    layout: str = "merged",
    factoring: str | None = None,
    recurrent_factoring: str | None = None,
    recurrent_cores: int | None = None,
    recurrent_rank: int | None = None,
    epochs: int | None = None,
    batch_size: int = 64,
    learning_rate: float = 0.01,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
) -> "Comparison":
    """Train a TT model, and dense ones of its width and of its size, and say which to use.

    The arguments are the flags of `keras-ttrnn compare`. Those from `units` to `recurrent_rank` are
    the TT layer's, and the others are as for `find`.

    Args:
        data: A path, a DataFrame or `(x, y)`. Default: scikit-learn's handwritten digits.
        out: A folder for the three models and their learning curves.
    """
    sizes = Architecture(
        cell,
        units,
        cores,
        rank,
        layout,
        reading,
        factoring=factoring,
        recurrent_factoring=recurrent_factoring,
        recurrent_cores=recurrent_cores,
        recurrent_rank=recurrent_rank,
    )
    recipe = Recipe(epochs, batch_size, learning_rate, seed)
    asked: Any = target, window, horizon, group, target_is, time, ignore
    asked += stream, front_end, negatives, known, interval
    question = Question(*asked)
    dataset = sources.learn(data, seed, question=question)
    task, folder = task_of(dataset.schema), None if out is None else Path(out)
    task.check_reading(reading)
    rate = judging.checked_rate(false_alarms, dataset.schema)
    tt = Candidate(sizes, recipe).changed(**task.defaults())
    rivals = _rivals(task, dataset, tt.architecture)
    if folder:
        files.prepare([folder / name for name in _file_names(rivals)], inputs=[data, negatives])

    baselines, models, outcomes = task.baselines(dataset), {}, {}
    batches = len(rivals) * tt.recipe.batches_for(dataset)
    with progress.bar("training", batches) as bar, tempfile.TemporaryDirectory() as scratch:
        for name, architecture in rivals.items():
            watch = _Watch(_TITLES[name], task, bar)
            path = (folder or Path(scratch)) / f"{name}.keras"
            candidate = replace(tt, architecture=architecture)
            models[name], outcomes[name] = _try(candidate, dataset, baselines, watch, path, rate)
    simple = {each.name: task.grade(each, dataset.test).by_example for each in baselines}
    report = Comparison(dataset, tt, models, outcomes, simple, folder, data is not None)
    if folder:
        reporting.save_figure(report.figure(), folder / _PLOT)
    judging.require_words_found(report.model, report, folder)
    return report


@dataclass(repr=False)
class Comparison(BaseReport):
    """What `compare` found. Scores are those of the test set."""

    _data: Dataset
    _tt: Candidate
    models: dict[str, keras.Model]
    """Under "dense", "tt" and, if one is that small, "small_dense"."""
    _outcomes: dict[str, Outcome]
    _simple: dict[str, Values]
    _folder: Path | None
    _has_own_data: bool

    def __post_init__(self) -> None:
        self._task = task_of(self._data.schema)
        self._advised, sentence = verdict(self._task, self._outcomes, self._simple)
        self.verdict: str = sentence
        """A sentence that says which model to use, and why."""
        self.model: keras.Model = self.models[self._advised]
        """The one that `verdict` advises, or else the best of the small ones."""
        self.scores = {name: each.score for name, each in self._outcomes.items()}
        """Of each of `models`."""
        self.score = self.scores[self._advised]
        """Of `model`."""
        self.baselines = {name: float(each.mean()) for name, each in self._simple.items()}
        """The score of each simple answer, by name."""
        self.naive = next(iter(self.baselines.values()))
        """The first of `baselines`."""
        self.by_class = self._outcomes[self._advised].by_class
        """For each `class`: its test `examples`, and `model`'s `recall` and `precision`."""
        self.coverage: float | None = None
        """With `interval`: the share of the targets that lie within `model`'s bounds."""
        if self._data.schema.target.interval:
            outputs = self._task.grade(self.model.predict_on_batch, self._data.test).answers
            self.coverage = coverage(self._data.test.y, outputs)

    def blocks(self) -> list[str | Table]:
        blocks: list[str | Table] = [*self._data.notes, self._setting(), self._table()]
        blocks += [*engine_lines(self.engines), self._ratios()]
        if self.by_class:
            blocks.append(f"By class, for the {_TITLES[self._advised]} model:")
            blocks += class_blocks(self.by_class, "test examples")
        blocks += [self.verdict, *self._outcomes[self._advised].notes]
        blocks += interval_lines(self._data.schema, self.coverage)
        if self._folder:
            blocks.append(f"Saved {', '.join(_file_names(self.models))} in {str(self._folder)!r}.")
            path = self._folder / f"{self._advised}.keras"
            blocks.append(next_commands(self._data, path, self._has_own_data))
        return blocks

    def as_json(self) -> dict[str, Any]:
        def figures(outcome: Outcome) -> dict[str, Any]:
            names = ("units", "params", "score", "step_ms", "file_bytes", "validation")
            found = {name: getattr(outcome, name) for name in names}
            if outcome.by_class:
                accuracy = accuracy_of(outcome.by_class, self._data.test.y.size)
                found |= {"accuracy": accuracy, "by_class": outcome.by_class}
            if self._task.metric is ACCURACY:
                found["validation_accuracy"] = outcome.validation
            return found

        return {
            **dict.fromkeys(_TITLES),
            **{name: figures(outcome) for name, outcome in self._outcomes.items()},
            "naive": {"answer": next(iter(self.baselines)), "params": 0, "score": self.naive},
            "baselines": self.baselines,
            "metric": self._task.metric.name,
            "coverage": self.coverage,
            "verdict": self.verdict,
            "engines": self.engines,
            "stream": about_stream(self.model),
            **about_data(self._data),
        }

    def figure(self) -> "Figure":
        """Return the learning curves."""
        figure, epochs = reporting.figure(), self._tt.recipe.epochs_for(self._data)
        axes = figure.subplots()
        for name, outcome in self._outcomes.items():
            curve, label = outcome.validation, f"{_TITLES[name]}, {outcome.params:,} parameters"
            axes.plot(range(epochs + 1)[-len(curve) :], curve, marker=".", label=label)
        axes.set(xlabel="epoch", ylabel=f"validation {self._task.metric.title}")
        axes.locator_params("x", integer=True, min_n_ticks=1)
        if self._task.metric in (ACCURACY, BALANCED_ACCURACY):
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axes.grid(alpha=0.3)
        axes.legend()
        return figure

    def _setting(self) -> str:
        data, tt, classes = self._data, self._tt.architecture, self._data.schema.target.classes
        sizes = ", ".join(f"{name} {getattr(tt, name)}" for name in _TT_SIZES if getattr(tt, name))
        return (
            f"{tt.cell.upper()}; TT with {sizes}. Epochs: {self._tt.recipe.epochs_for(data)}.\n"
            f"{len(data.train.y):,} training, {len(data.validation.y):,} validation and "
            f"{len(data.test.y):,} test examples{f' in {len(classes)} classes' * bool(classes)}."
        )

    def _table(self) -> Table:
        models, metric = self._outcomes.values(), self._task.metric
        scores = map(metric.form.format, [*self.scores.values(), *self.baselines.values()])
        return reporting.table(
            ["", *(_TITLES[name] for name in self._outcomes), *self.baselines],
            [
                ["units", *(f"{each.units:,}" for each in models)],
                ["parameters", *(f"{each.params:,}" for each in models)],
                [f"test {metric.title}", *scores],
                ["training step", *(f"{each.step_ms:.1f} ms" for each in models)],
                ["file size", *(f"{each.file_bytes / 1000:,.0f} KB" for each in models)],
            ],
        )

    def _ratios(self) -> str:
        dense, tt = self._outcomes["dense"], self._outcomes["tt"]
        return (
            f"Against the dense model of its width, TT has {tt.params / dense.params:.1%} of the "
            f"parameters, and trains {dense.step_ms / tt.step_ms:.1f}x as fast."
        )


def _file_names(models: dict[str, Any]) -> list[str]:
    return [*(f"{name}.keras" for name in models), _PLOT]


def _rivals(task: Task, data: Dataset, tt: Architecture) -> dict[str, Architecture]:
    """Return the models of `_TITLES`. With very wide inputs, no dense model is as small as TT."""
    if tt.units > _MAX_DENSE_UNITS:
        raise ValueError(f"The dense model is limited to {_MAX_DENSE_UNITS:,} units.")
    dense = replace(tt, kind="dense")
    budget = task.build(data, tt).count_params()  # Building it refuses a bad size.
    small = dense.widest(range(1, _MAX_DENSE_UNITS), lambda each: task.parameters(each) <= budget)
    return {"dense": dense, "tt": tt} | ({"small_dense": small} if small else {})


class _Watch(keras.callbacks.Callback):
    """Times each step, and shows progress."""

    def __init__(self, title: str, task: Task, bar: progress.Bar) -> None:
        super().__init__()
        self.durations: list[float] = []
        self._title, self._metric, self._bar = title, task.metric, bar

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.durations.append(time.perf_counter() - self._start)
        self._bar.advance()

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        score = self._metric.form.format(logs[f"val_{self._metric.name}"])
        epochs = self.params["epochs"]
        note = f"{self._title}: epoch {epoch + 1}/{epochs}, validation {score}"
        self._bar.note(note, is_minor=0 < epoch < epochs - 1)


def _try(
    candidate: Candidate,
    data: Dataset,
    baselines: Sequence[Baseline],
    watch: _Watch,
    path: Path,
    false_alarms: float,
) -> tuple[keras.Model, Outcome]:
    """Train a model, test it, and save it."""
    task, recipe = task_of(data.schema), candidate.recipe
    keras.utils.set_random_seed(recipe.seed)
    trained = task.build(data, candidate.architecture)
    keras.utils.set_random_seed(recipe.seed)
    curve = train(trained, data, recipe, [watch], steps_at_once=1)
    model = task.build(data, candidate.architecture, baselines)  # This one has no optimizer.
    model.set_weights(trained.get_weights())
    model = calibrated(model, data)
    notes = judging.judge(model, data, false_alarms) if data.schema.is_stream else []
    with files.replacing(path) as draft:
        model.save(str(draft))
    graded = task.grade(model.predict_on_batch, data.test)
    by_class = class_scores(data.schema, data.test.y, graded.answers)
    step_ms, size = 1000 * statistics.median(watch.durations), path.stat().st_size
    sizes = candidate.architecture.units, model.count_params()
    return model, Outcome(*sizes, graded.by_example, step_ms, size, curve, tuple(notes), by_class)
