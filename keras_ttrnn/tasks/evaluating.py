"""Score a model beside simple answers. The reports of `compare` and `find` build on this."""

import dataclasses
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.dataset import Background, Dataset, Examples, Split
from keras_ttrnn.data.recordings import read_background
from keras_ttrnn.data.schema import Detector, Text, from_json, stream_of
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.models.description import description_of
from keras_ttrnn.reporting import BaseReport, engine_lines
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.judging import Hearing, Listener, OperatingPoint
from keras_ttrnn.tasks.kinds import Task
from keras_ttrnn.tasks.kinds.task import Graded
from keras_ttrnn.tasks.predicting import Model, open_model
from keras_ttrnn.tasks.training import has_every_step

PLOT = "evaluation.png"

Detection = dict[str, Any]  # As `Evaluation.detection` describes.

_MAX_CLASSES_SHOWN = 24
_RATES = 0, 1, 10, 100  # False alarms an hour, for the table.


def evaluate(
    model: Model,
    data: object,
    *,
    out: str | os.PathLike[str] | None = None,
    negatives: str | os.PathLike[str] | None = None,
) -> "Evaluation":
    """Score a model on every example in `data` whose targets are known.

    Args:
        model: One from `find` or `compare`, or its path. It may have been compressed or expanded.
        data: As for `predict`, with the targets: a table with that column, `(x, y)`, a text file,
            or a folder of audio for each class. Of an `.npz` file with `x_test`, that is scored.
        out: A `.png` file for the plot, or a folder for `evaluation.png`.
        negatives: For a model with a detector: audio in which no word is said, to count false
            alarms in. Default: the noise in `data`, and its classes that start with `_`.
    """
    network, task = open_model(model)
    path = None if out is None else Path(out)
    if path is not None:
        if path.suffix.lower() in (".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"The plot is a PNG, so name a .png file. Received: {str(out)!r}")
        path = path if path.suffix.lower() == ".png" else path / PLOT
        files.prepare([path], inputs=[model, data, negatives])
    schema, stream, sounds = task.schema, stream_of(network), None
    if negatives is not None and not (stream and stream.detector):
        raise ValueError("--negatives is for a model with a detector, such as one of recordings.")
    examples = sources.read(data, schema, labelled=True)
    if stream and stream.detector and schema.front_end:
        sounds, notes = read_background(data, negatives, schema.front_end)
        examples = replace(examples, notes=(*examples.notes, *notes))
    baselines = from_json(tuple[Baseline, ...], (description_of(network) or {}).get("baselines"))
    with engines_used() as engines:
        report = Evaluation(task, network, baselines, examples, sounds)
    report.engines = engines
    if path is not None:
        reporting.save_figure(report.figure(), path)
        report.saved = path
    return report


class ScoredReport(BaseReport):
    """A model's score on some examples, beside those of the simple answers that it has to beat."""

    def __init__(self, task: Task, graded: Graded, baselines: Mapping[str, Graded]) -> None:
        self._task, self._graded, self._simple = task, graded, baselines
        self.metric, self.score = task.metric.name, graded.score
        self.baselines = {name: each.score for name, each in baselines.items()}
        self.naive = next(iter(self.baselines.values()), None)
        self.by_class = graded.by_class(task.schema)
        self.coverage: float | None = None
        if task.schema.target.interval:
            low, high = graded.answers[..., 1::3], graded.answers[..., 2::3]
            self.coverage = float(np.mean((low <= graded.y) & (graded.y <= high)))

    def as_json(self) -> dict[str, object]:
        return {
            "metric": self.metric,
            "naive": {"answer": next(iter(self.baselines)), "params": 0, "score": self.naive},
            "baselines": self.baselines,
            "by_class": self.by_class,
            "coverage": self.coverage,
            "engines": self.engines,
        }

    def _interval_lines(self) -> list[str]:
        if not (share := self._task.schema.target.interval):
            return []
        return [f"The {100 * share:g}% interval holds {self.coverage:.1%} of the targets."]


class Evaluation(ScoredReport):
    """A model's score on some examples.

    Attributes:
        score: Accuracy, mean absolute error or bits a character, as `metric` says.
        metric: "accuracy", "mae" or "bits_per_character". It is "balanced_accuracy" for a model
            that was trained with a rare class.
        by_class: For each `class`: its `examples`, its `recall` and its `precision`.
        naive: The score of the commonest class, the mean, the last value or the characters'
            frequencies, as learnt from the training data.
        baselines: The score of each simple answer, by name. A forecast has the last value, the
            seasonal repeat and a ridge regression.
        coverage: For a model with an interval: the share of the targets within its bounds.
        joined: For a model of a stream: its accuracy on the examples end to end, with no reset.
        detection: For a model with a detector: the share of words `found` and the `false_alarms`
            an hour at its `threshold`, the `hours` without a word, and the `curve` of those three.
    """

    def __init__(
        self,
        task: Task,
        model: keras.Model,
        baselines: Sequence[Baseline],
        examples: Examples | Split,
        sounds: Background | None = None,
    ) -> None:
        graded = task.grade(model.predict_on_batch, examples)
        super().__init__(task, graded, task.grade_baselines(baselines, examples))
        self._notes = examples.notes if isinstance(examples, Examples) else ()
        self.saved: Path | None = None
        listener = Listener(model) if task.schema.is_stream and has_every_step(model) else None
        self.joined = listener.joined_accuracy(examples, task.schema.target) if listener else None
        self.detection: Detection | None = None
        if listener and sounds and (stream := stream_of(model)) and stream.detector:
            hearing = Hearing(listener, task.schema, examples, sounds)
            self.detection = _detection(hearing, stream.detector)

    def score_blocks(self, prefix: str = "") -> list[reporting.Block]:
        """Return the tables of scores. The `prefix` says in their headings which data it is."""
        metric = self._task.metric
        joined = {} if self.joined is None else {"the model, with no reset": self.joined}
        scores = {"the model": self.score, **joined, **self.baselines}
        rows = ([name, metric.form.format(score)] for name, score in scores.items())
        return [
            reporting.table(["", prefix + metric.title], rows),
            self.sentence(),
            *class_blocks(self.by_class, f"{prefix}examples"),
            *self._interval_lines(),
        ]

    def sentence(self) -> str:
        """Say plainly whether the best of the simple answers wins."""
        metric = self._task.metric
        name = max(self.baselines, key=lambda name: metric.sign * self.baselines[name])
        ours, theirs = (metric.form.format(each) for each in (self.score, self.baselines[name]))
        if metric.sign * (self.score - self.baselines[name]) <= 0:
            return f"The model does no better than {name}, which wins: {theirs} against {ours}."
        best = ", the best of the simple answers" * (len(self.baselines) > 1)
        return f"The model beats {name}{best}: {ours} against {theirs}."

    def blocks(self) -> list[reporting.Block]:
        return [
            *self._notes,
            f"Scored {len(self._graded.y):,} examples.",
            *engine_lines(self.engines),
            *self.score_blocks(),
            *(_detection_blocks(self.detection) if self.detection else []),
            *([f"Saved {str(self.saved)!r}."] if self.saved else []),
        ]

    def as_json(self) -> dict[str, object]:
        horizons = map(str, self._task.schema.target.horizons)
        return super().as_json() | {
            "score": self.score,
            "by_horizon": dict(zip(horizons, self._graded.by_target.tolist(), strict=False)),
            "joined": self.joined,
            "detection": self.detection,
            "examples": len(self._graded.y),
            "notes": self._notes,
            "plot": self.saved and str(self.saved),
        }

    def figure(self) -> "reporting.Figure":
        figure = self._task.figure(self._graded, self._simple)
        if self.detection and None not in self.detection.values():
            return _with_curve(figure, self.detection)
        return figure


def about_training(data: Dataset, model: keras.Model) -> dict[str, object]:
    """Return what a program needs in order to feed a trained model, and to read its outputs."""
    stream = stream_of(model)
    return {
        "stream": stream and {**dataclasses.asdict(stream), "is_endless": stream.is_endless},
        "test_examples": len(data.test.y),
        "classes": data.schema.target.classes,
        "features": [feature.name for feature in data.schema.features],
        "notes": data.notes,
    }


def saved_lines(data: Dataset, names: Iterable[str], model: Path, has_own_data: bool) -> list[str]:
    """Say which files were saved beside the `model`, and which commands to run on it next."""
    path = shlex.quote(str(model))
    new = "PROMPT" if isinstance(data.schema.source, Text) else "DATA"
    commands = [f"keras-ttrnn predict {path} {new}"] * has_own_data
    commands += [f"keras-ttrnn listen {path} FILE"] * bool(data.backgrounds)
    commands.append(f"keras-ttrnn export {path} --format c")
    return [f"Saved {', '.join(names)} in {str(model.parent)!r}.", "\n".join(["Next:", *commands])]


def class_blocks(scores: list[dict[str, Any]], heading: str = "examples") -> list[reporting.Block]:
    """Return the table. Of very many classes, it has those with the lowest recall."""
    if not scores:
        return []

    def cells(row: dict[str, Any]) -> list[str]:
        shares = ("-" if x is None else f"{x:.1%}" for x in (row["recall"], row["precision"]))
        return [str(row["class"]), f"{row['examples']:,}", *shares]

    recalls = [np.inf if row["recall"] is None else row["recall"] for row in scores]
    shown = np.sort(np.argsort(recalls, kind="stable")[:_MAX_CLASSES_SHOWN])
    rows = (cells(scores[index]) for index in shown)
    note = f"The {len(shown)} classes with the lowest recall. --json gives all."
    table = reporting.table(["class", heading, "recall", "precision"], rows)
    return [note, table] if len(shown) < len(scores) else [table]


def _detection(hearing: Hearing, detector: Detector) -> Detection:
    """Return misses against false alarms. A figure is None if the data cannot show it."""

    def point(outcome: OperatingPoint) -> dict[str, float | None]:
        return {
            "threshold": outcome.detector.threshold,
            "found": outcome.found if hearing.has_words else None,
            "misses": 1 - outcome.found if hearing.has_words else None,
            "false_alarms": outcome.false_alarms if hearing.hours else None,
        }

    curve = list(map(point, hearing.curve(detector)))
    return {**point(hearing.point(detector)), "hours": hearing.hours, "curve": curve}


def _detection_blocks(detection: Detection) -> list[reporting.Block]:
    rows = {"the model's own": detection}
    for rate in () if None in detection.values() else _RATES:
        within = [point for point in detection["curve"] if point["false_alarms"] <= rate]
        best = max(within, key=lambda point: (point["found"], point["threshold"]), default=None)
        if best and best not in rows.values():
            rows[f"the best here for {rate} an hour"] = best
    forms = {"threshold": "{:.3f}", "misses": "{:.1%}", "false_alarms": "{:.3g}"}
    cells = [
        [name, *("-" if row[key] is None else form.format(row[key]) for key, form in forms.items())]
        for name, row in rows.items()
    ]
    minutes = f"{60 * detection['hours']:,.1f} minutes"
    return [
        f"The words, joined by noise into one stream; and {minutes} without a word:",
        reporting.table(["", "threshold", "misses", "false alarms an hour"], cells),
    ]


def _with_curve(figure: "reporting.Figure", detection: Detection) -> "reporting.Figure":
    """Widen a figure of one plot, and draw the curve on its right."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(2 * width, height)
    grid = figure.add_gridspec(1, 2)
    figure.axes[0].set_subplotspec(grid[0])
    figure.axes[0].set_aspect("auto")  # A square would push its title off the figure.
    axes = figure.add_subplot(grid[1])
    rates = [point["false_alarms"] for point in detection["curve"]]
    misses = [point["misses"] for point in detection["curve"]]
    axes.plot(rates, misses, label="other thresholds")
    own = f"the model's own, {detection['threshold']:.3f}"
    axes.plot(detection["false_alarms"], detection["misses"], "o", label=own, clip_on=False)
    axes.set_xscale("symlog", linthresh=1)
    axes.set_ylim(0, min(1, max(0.1, 3 * detection["misses"])))
    axes.xaxis.set_major_formatter(lambda rate, _: f"{rate:g}")
    axes.yaxis.set_major_formatter(reporting.percentage)
    axes.set(xlabel="false alarms an hour", ylabel="words missed")
    return reporting.finished(axes, xlim=(0, max(1, *rates)))
