"""Train a wide dense model, a TT model and a dense one of its size with one recipe."""

import math
import os
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import numpy as np

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.metrics import ACCURACY, BALANCED_ACCURACY
from keras_ttrnn.data.question import Question
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.reporting import engine_lines
from keras_ttrnn.tasks import judging
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.evaluating import ScoredReport, about_training, class_blocks, saved_lines
from keras_ttrnn.tasks.kinds import Task, task_of
from keras_ttrnn.tasks.kinds.task import Graded
from keras_ttrnn.tasks.training import Candidate, calibrated, train

_TITLES = {"dense": "dense", "tt": "TT", "small_dense": "small dense"}
_PLOT = "learning_curves.png"
_MAX_DENSE_UNITS = 8192
_TT_SIZES = (
    *("cores", "rank", "layout", "factoring"),
    *("recurrent_factoring", "recurrent_cores", "recurrent_rank"),
)
_NAMES = {"dense": "the wide dense model", "tt": "TT", "small_dense": "the small dense model"}
_MIN_EXAMPLES = 20
_BLOCKS = 20
_STANDARD_ERRORS = 2.1  # 95% of Student's t with 19 degrees of freedom, which is the fewest here.
_MANY_EXAMPLES = 200
_NARROW = 0.02  # Of a model's lead over the naive answer.


def compare(
    data: object = None,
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
    front_end: Mapping[str, object] | None = None,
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
    given = locals().copy()
    tt = Candidate(**{name: given[name] for name in vars(Candidate()) if name in given})
    question = Question(**{name: given[name] for name in vars(Question()) if name in given})
    dataset = sources.learn(data, seed, question=question)
    task, folder = task_of(dataset.schema), None if out is None else Path(out)
    task.check_reading(reading)
    rate = judging.checked_rate(false_alarms, dataset.schema)
    rivals = _rivals(task, dataset, tt := replace(tt, **task.defaults()))
    if folder:
        files.prepare([folder / name for name in _file_names(rivals)], inputs=[data, negatives])

    baselines, entrants = task.baselines(dataset), {}
    with (
        engines_used() as engines,
        progress.bar("training", len(rivals) * tt.batches_for(dataset)) as bar,
        tempfile.TemporaryDirectory() as scratch,
    ):
        for name, candidate in rivals.items():
            watch = _Watch(_TITLES[name], task, bar)
            path = (folder or Path(scratch)) / f"{name}.keras"
            entrants[name] = _trained(candidate, dataset, baselines, watch, path, rate)
    simple = task.grade_baselines(baselines, dataset.test)
    report = Comparison(dataset, tt, entrants, simple, folder, data is not None)
    report.engines = engines
    if folder:
        reporting.save_figure(report.figure(), folder / _PLOT)
    judging.require_words_found(report.model, report, folder)
    return report


@dataclass(frozen=True)
class Entrant:
    """One of the trained models, and how it did.

    Attributes:
        validation: The score after each epoch.
        step_ms: The median time of a training step.
        file_bytes: The size of the `.keras` file, which holds no optimizer.
        notes: On how it does in a stream, if it is for one.
    """

    model: keras.Model
    units: int
    params: int
    test: Graded
    validation: list[float]
    step_ms: float
    file_bytes: int
    notes: list[str]


class Comparison(ScoredReport):
    """What `compare` found. Scores are those of the test set.

    Attributes:
        models: Under "dense", "tt" and, if one is that small, "small_dense".
        scores: The score of each of `models`.
        verdict: A sentence that says which model to use, and why.
        model: The one that `verdict` advises, or else the best of the small ones.
        score: The score of `model`.
        baselines: The score of each simple answer, by name.
        naive: The first of `baselines`.
        by_class: For each `class`: its test `examples`, and `model`'s `recall` and `precision`.
        coverage: With `interval`: the share of the targets that lie within `model`'s bounds.
    """

    def __init__(
        self,
        data: Dataset,
        tt: Candidate,
        entrants: dict[str, Entrant],
        baselines: dict[str, Graded],
        folder: Path | None,
        has_own_data: bool,
    ) -> None:
        self._data, self._tt, self._entrants = data, tt, entrants
        self._folder, self._has_own_data = folder, has_own_data
        task = task_of(data.schema)
        self._advised, self.verdict = verdict(task, entrants, baselines)
        super().__init__(task, entrants[self._advised].test, baselines)
        self.models = {name: each.model for name, each in entrants.items()}
        self.scores = {name: each.test.score for name, each in entrants.items()}
        self.model = self.models[self._advised]

    def blocks(self) -> list[reporting.Block]:
        dense, tt = self._entrants["dense"], self._entrants["tt"]
        blocks: list[reporting.Block] = [
            *self._data.notes,
            self._setting(),
            self._table(),
            *engine_lines(self.engines),
            f"Against the dense model of its width, TT has {tt.params / dense.params:.1%} of the "
            f"parameters, and trains {dense.step_ms / tt.step_ms:.1f}x as fast.",
        ]
        if self.by_class:
            blocks.append(f"By class, for the {_TITLES[self._advised]} model:")
            blocks += class_blocks(self.by_class, "test examples")
        blocks += [self.verdict, *self._entrants[self._advised].notes, *self._interval_lines()]
        if self._folder:
            path = self._folder / f"{self._advised}.keras"
            blocks += saved_lines(self._data, _file_names(self.models), path, self._has_own_data)
        return blocks

    def as_json(self) -> dict[str, object]:
        def figures(entrant: Entrant) -> dict[str, object]:
            names = ("units", "params", "step_ms", "file_bytes", "validation")
            found = {name: getattr(entrant, name) for name in names} | {"score": entrant.test.score}
            if by_class := entrant.test.by_class(self._data.schema):
                found |= {"accuracy": entrant.test.accuracy, "by_class": by_class}
            if self._task.metric is ACCURACY:
                found["validation_accuracy"] = entrant.validation
            return found

        return {
            **dict.fromkeys(_TITLES),
            **{name: figures(entrant) for name, entrant in self._entrants.items()},
            **super().as_json(),
            "verdict": self.verdict,
            **about_training(self._data, self.model),
        }

    def figure(self) -> "reporting.Figure":
        """Return the learning curves."""
        axes, epochs = reporting.new_axes(), self._tt.epochs_for(self._data)
        for name, each in self._entrants.items():
            curve, label = each.validation, f"{_TITLES[name]}, {each.params:,} parameters"
            axes.plot(range(epochs + 1)[-len(curve) :], curve, marker=".", label=label)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        if self._task.metric in (ACCURACY, BALANCED_ACCURACY):
            axes.yaxis.set_major_formatter(reporting.percentage)
        title = f"validation {self._task.metric.title}"
        return reporting.finished(axes, xlabel="epoch", ylabel=title)

    def _setting(self) -> str:
        data, tt, classes = self._data, self._tt, self._data.schema.target.classes
        sizes = ", ".join(f"{name} {getattr(tt, name)}" for name in _TT_SIZES if getattr(tt, name))
        return (
            f"{tt.cell.upper()}; TT with {sizes}. Epochs: {self._tt.epochs_for(data)}.\n"
            f"{len(data.train.y):,} training, {len(data.validation.y):,} validation and "
            f"{len(data.test.y):,} test examples{f' in {len(classes)} classes' * bool(classes)}."
        )

    def _table(self) -> reporting.Block:
        models, metric = self._entrants.values(), self._task.metric
        scores = map(metric.form.format, [*self.scores.values(), *self.baselines.values()])
        return reporting.table(
            ["", *(_TITLES[name] for name in self._entrants), *self.baselines],
            [
                ["units", *(f"{each.units:,}" for each in models)],
                ["parameters", *(f"{each.params:,}" for each in models)],
                [f"test {metric.title}", *scores],
                ["training step", *(f"{each.step_ms:.1f} ms" for each in models)],
                ["file size", *(f"{each.file_bytes / 1000:,.0f} KB" for each in models)],
            ],
        )


def _file_names(models: Iterable[str]) -> list[str]:
    return [*(f"{name}.keras" for name in models), _PLOT]


def _rivals(task: Task, data: Dataset, tt: Candidate) -> dict[str, Candidate]:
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

    def on_train_batch_begin(self, batch: int, logs: object = None) -> None:
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: object = None) -> None:
        self.durations.append(time.perf_counter() - self._start)
        self._bar.advance()

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        score = self._metric.form.format(logs[f"val_{self._metric.name}"])
        epochs = self.params["epochs"]
        note = f"{self._title}: epoch {epoch + 1}/{epochs}, validation {score}"
        self._bar.note(note, is_minor=0 < epoch < epochs - 1)


def _trained(
    candidate: Candidate,
    data: Dataset,
    baselines: Sequence[Baseline],
    watch: _Watch,
    path: Path,
    false_alarms: float,
) -> Entrant:
    """Train a model, test it, and save it."""
    task = task_of(data.schema)
    keras.utils.set_random_seed(candidate.seed)
    trained = task.build(data, candidate)
    keras.utils.set_random_seed(candidate.seed)
    curve = train(trained, data, candidate, [watch], steps_at_once=1)
    model = task.build(data, candidate, baselines)  # This one has no optimizer.
    model.set_weights(trained.get_weights())
    model = calibrated(model, data)
    notes = judging.judge(model, data, false_alarms) if data.schema.is_stream else []
    with files.replacing(path) as draft:
        model.save(str(draft))
    test, step_ms = task.grade(model.predict_on_batch, data.test), 1000 * median(watch.durations)
    sizes = candidate.units, model.count_params()
    return Entrant(model, *sizes, test, curve, step_ms, path.stat().st_size, notes)


def verdict(
    task: Task, entrants: Mapping[str, Entrant], baselines: Mapping[str, Graded]
) -> tuple[str, str]:
    """Return the name of the model to use, and a sentence that says why.

    Validation chooses the model. The test set only says whether its lead is more than chance, over
    its rival and over the best of the simple answers.
    """
    sign = task.metric.sign  # Times this, a higher score is better.
    test = {name: sign * each.test.by_example for name, each in entrants.items()}
    validation = {name: sign * task.kept_score(each.validation) for name, each in entrants.items()}
    simple = max(baselines, key=lambda name: sign * baselines[name].score)
    naive = sign * baselines[simple].by_example
    ranked = sorted(entrants, key=lambda name: (-validation[name], entrants[name].params))
    too_small = f"the test set, with {len(naive):,} examples, is too small to tell"

    def beats(name: str, other: Values) -> bool:
        return bool((test[name] - other).mean() > margin(test[name] - other, task.is_series))

    def is_a_sure_tie(name: str, rival: str) -> bool:
        chance = margin(test[name] - test[rival], task.is_series)
        return len(naive) >= _MANY_EXAMPLES and chance < _NARROW * abs((test[name] - naive).mean())

    small = [name for name in ranked if entrants[name].params <= entrants["tt"].params]
    useful = [name for name in ranked if beats(name, naive)]
    if not useful:
        is_behind = all(scores.mean() <= naive.mean() for scores in test.values())
        if is_behind and len(naive) >= _MIN_EXAMPLES:
            return small[0], f"Use {simple}: no model does better."
        return small[0], f"Use {simple} for now: {too_small} whether any model beats it."
    first = next((name for name in useful if name in small), None)
    if first is None:
        return "dense", f"Use {_NAMES['dense']}: the smaller ones do not clearly beat {simple}."
    rival = next((name for name in small if (name == "tt") != (first == "tt")), None)
    ours = test[first]
    if rival is None:
        reason = "no dense model is as small"
    elif beats(first, test[rival]):
        reason = f"it beats {_NAMES[rival]} at the same budget"
    elif beats(rival, ours):
        doubt = f"validation favours {_NAMES[first]}, and the test set its rival"
        return first, f"Try more seeds: {doubt}."
    elif is_a_sure_tie(first, rival):
        first = rival if first == "tt" else first  # A dense model is the simpler choice.
        reason = "TT does about as well, and no better"
    else:
        ground = "validation favours it, though " * (validation[first] > validation[rival])
        reason = f"{ground}{too_small} it from {_NAMES[rival]}"
    if "dense" not in small and beats("dense", ours):
        advice = f"{_NAMES['dense']} if its size will do, or else {_NAMES[first]}"
        return first, f"Use {advice}: {reason}."
    return first, f"Use {_NAMES[first]}: {reason}."


def margin(gains: Values, is_series: bool) -> float:
    """Return how far chance may put the mean gain from zero.

    Neighbouring windows of a series have similar errors, so only long blocks are independent.
    """
    if len(gains) < _MIN_EXAMPLES:
        return math.inf
    if is_series:
        gains = np.array([block.mean() for block in np.array_split(gains, _BLOCKS)])
    return float(_STANDARD_ERRORS * gains.std(ddof=1) / math.sqrt(len(gains)))
