"""What the reports of `compare`, `find` and `evaluate` have in common."""

import dataclasses
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypedDict

import numpy as np
from rich.table import Table

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.metrics import class_counts
from keras_ttrnn.data.schema import Label, Schema, Text, stream_of
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.reporting import BaseReport
from keras_ttrnn.tasks.kinds import Task
from keras_ttrnn.tasks.kinds.task import Graded

_MAX_CLASSES_SHOWN = 24

# Recall is None for a class with no example, and precision for one that the model never gives.
ClassScore = TypedDict(
    "ClassScore",
    {"class": Label, "examples": int, "recall": float | None, "precision": float | None},
)


class ScoredReport(BaseReport):
    """A model's score on some examples, beside those of the simple answers that it has to beat."""

    def __init__(self, task: Task, graded: Graded, baselines: Mapping[str, Graded]) -> None:
        self._task, self._graded, self._simple = task, graded, baselines
        self.metric, self.score = task.metric.name, graded.score
        self.baselines = {name: each.score for name, each in baselines.items()}
        self.naive = next(iter(self.baselines.values()), None)
        self.by_class = class_scores(task.schema, graded)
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
    path, new = (
        shlex.quote(str(model)),
        "PROMPT" if isinstance(data.schema.source, Text) else "DATA",
    )
    commands = [f"keras-ttrnn predict {path} {new}"] * has_own_data
    commands += [f"keras-ttrnn listen {path} FILE"] * bool(data.backgrounds)
    commands.append(f"keras-ttrnn export {path} --format c")
    return [f"Saved {', '.join(names)} in {str(model.parent)!r}.", "\n".join(["Next:", *commands])]


def class_scores(schema: Schema, graded: Graded) -> list[ClassScore]:
    """Return a row for each class. Numbers and text have none."""
    target, truth, answers = schema.target, graded.y, graded.answers
    if not target.classes or isinstance(schema.source, Text):
        return []
    counts = (class_counts(y, target).tolist() for y in (truth, answers, truth[truth == answers]))
    return [
        {
            "class": label,
            "examples": examples,
            "recall": right / examples if examples else None,
            "precision": right / given if given else None,
        }
        for label, examples, given, right in zip(target.classes, *counts, strict=False)
    ]


def plain_accuracy(graded: Graded) -> float:
    """Return the share of the targets that are right, even if the metric weighs the classes."""
    return float(np.mean(graded.answers == graded.y))


def class_blocks(scores: list[ClassScore], heading: str = "examples") -> list[str | Table]:
    """Return the table. Of very many classes, it has those with the lowest recall."""
    if not scores:
        return []

    def cells(row: ClassScore) -> list[str]:
        shares = ("-" if x is None else f"{x:.1%}" for x in (row["recall"], row["precision"]))
        return [str(row["class"]), f"{row['examples']:,}", *shares]

    recalls = [np.inf if row["recall"] is None else row["recall"] for row in scores]
    shown = np.sort(np.argsort(recalls, kind="stable")[:_MAX_CLASSES_SHOWN])
    table = reporting.table(
        ["class", heading, "recall", "precision"], (cells(scores[index]) for index in shown)
    )
    if len(shown) == len(scores):
        return [table]
    return [f"The {len(shown)} classes with the lowest recall. --json gives all.", table]
