"""Score a model beside the simple answers that it has to beat."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from keras_ttrnn import files, reporting
from keras_ttrnn.data import sources
from keras_ttrnn.data.background import read_background
from keras_ttrnn.data.dataset import Background, Examples, Split, Values
from keras_ttrnn.data.stored_schema import stream_of
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.reporting import BaseReport, engine_lines
from keras_ttrnn.tasks.baselines import Baseline
from keras_ttrnn.tasks.by_class import class_blocks, class_scores
from keras_ttrnn.tasks.copies import coverage, has_every_step
from keras_ttrnn.tasks.kinds import Task
from keras_ttrnn.tasks.results import interval_lines, naming_engines
from keras_ttrnn.tasks.stored import Model, open_model
from keras_ttrnn.tasks.streams import showing as detections
from keras_ttrnn.tasks.streams.judging import Listener, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT = "evaluation.png"


@naming_engines
def evaluate(
    model: Model,
    data: Any,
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
    stored, path = open_model(model), None if out is None else Path(out)
    if path is not None:
        if path.suffix.lower() in (".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"The plot is a PNG, so name a .png file. Received: {str(out)!r}")
        path = path if path.suffix.lower() == ".png" else path / PLOT
        files.prepare([path], inputs=[model, data, negatives])
    schema, stream, sounds = stored.task.schema, stream_of(stored.model), None
    if negatives is not None and not (stream and stream.detector):
        raise ValueError("--negatives is for a model with a detector, such as one of recordings.")
    examples = sources.read(data, schema, labelled=True)
    if stream and stream.detector and schema.front_end:
        sounds, notes = read_background(data, negatives, schema.front_end)
        examples = replace(examples, notes=(*examples.notes, *notes))
    report = Evaluation(stored.task, stored.model, stored.baselines(), examples, sounds)
    if path is not None:
        reporting.save_figure(report.figure(), path)
        report.saved = path
    return report


class Evaluation(BaseReport):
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
        self._task, self.metric = task, task.metric.name
        self._examples = (
            examples if isinstance(examples, Examples) else Examples(*vars(examples).values())
        )
        self._graded = task.grade(model.predict_on_batch, examples)
        self.score = float(self._graded.by_example.mean())
        assert examples.y is not None
        self.by_class = class_scores(task.schema, examples.y, self._graded.answers)
        self._by_target: dict[str, Values] = {
            baseline.name: task.grade(baseline, examples).by_target for baseline in baselines
        }
        self.baselines = {name: float(scores.mean()) for name, scores in self._by_target.items()}
        self.naive = next(iter(self.baselines.values()), None)
        self.coverage: float | None = None
        if task.schema.target.interval:
            self.coverage = coverage(examples.y, self._graded.answers)
        self.saved: Path | None = None
        listener = Listener(model) if task.schema.is_stream and has_every_step(model) else None
        self.joined = listener.joined_accuracy(examples, task.schema.target) if listener else None
        self.detection: dict[str, Any] | None = None
        if listener and sounds and (stream := stream_of(model)) and stream.detector:
            self.detection = detections.measured(
                Trial(listener, task.schema, examples, sounds), stream.detector
            )

    def table(self, heading: str) -> Table:
        joined = {} if self.joined is None else {"the model, with no reset": self.joined}
        scores = {"the model": self.score, **joined, **self.baselines}
        rows = ([name, self._task.metric.form.format(score)] for name, score in scores.items())
        return reporting.table(["", heading], rows)

    def sentence(self) -> str:
        """Say plainly whether the best of the simple answers wins."""
        metric = self._task.metric
        name = max(self.baselines, key=lambda name: metric.sign * self.baselines[name])
        ours, theirs = (metric.form.format(each) for each in (self.score, self.baselines[name]))
        if metric.sign * (self.score - self.baselines[name]) <= 0:
            return f"The model does no better than {name}, which wins: {theirs} against {ours}."
        best = ", the best of the simple answers" * (len(self.baselines) > 1)
        return f"The model beats {name}{best}: {ours} against {theirs}."

    def blocks(self) -> list[str | Table]:
        saved = f"Saved {str(self.saved)!r}." if self.saved else None
        return [
            *self._examples.notes,
            f"Scored {len(self._examples.x):,} examples.",
            *engine_lines(self.engines),
            self.table(self._task.metric.title),
            self.sentence(),
            *class_blocks(self.by_class),
            *interval_lines(self._task.schema, self.coverage),
            *(detections.blocks(self.detection) if self.detection else []),
            *filter(None, [saved]),
        ]

    def as_json(self) -> dict[str, Any]:
        horizons = self._task.schema.target.horizons
        by_horizon = zip(map(str, horizons), self._graded.by_target.tolist(), strict=False)
        return {
            "metric": self.metric,
            "score": self.score,
            "naive": {"answer": next(iter(self.baselines)), "score": self.naive},
            "baselines": self.baselines,
            "by_horizon": dict(by_horizon),
            "by_class": self.by_class,
            "coverage": self.coverage,
            "joined": self.joined,
            "detection": self.detection,
            "examples": len(self._examples.x),
            "engines": self.engines,
            "notes": self._examples.notes,
            "plot": self.saved and str(self.saved),
        }

    def figure(self) -> "Figure":
        figure = self._task.figure(self._examples, self._graded, self._by_target)
        if self.detection and detections.has_curve(self.detection):
            return detections.beside(figure, self.detection)
        return figure
