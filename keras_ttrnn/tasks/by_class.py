"""Each class's recall and precision, as figures and as a table."""

from typing import TypedDict

import numpy as np
from rich.table import Table

from keras_ttrnn import reporting
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.metrics import class_counts
from keras_ttrnn.data.schema import Label, Schema, Text

_MAX_SHOWN = 24

# Recall is None for a class with no example, and precision for one that the model never gives.
ClassScore = TypedDict(
    "ClassScore",
    {"class": Label, "examples": int, "recall": float | None, "precision": float | None},
)


def class_scores(schema: Schema, truth: Values, answers: Values) -> list[ClassScore]:
    """Return a row for each class. Numbers and text have none."""
    target = schema.target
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


def accuracy_of(scores: list[ClassScore], count: int) -> float:
    """Return the plain share of `count` targets that are right."""
    return sum(round((row["recall"] or 0) * row["examples"]) for row in scores) / count


def class_blocks(scores: list[ClassScore], heading: str = "examples") -> list[str | Table]:
    """Return the table. Of very many classes, it has those with the lowest recall."""
    if not scores:
        return []

    def cells(row: ClassScore) -> list[str]:
        shares = ("-" if x is None else f"{x:.1%}" for x in (row["recall"], row["precision"]))
        return [str(row["class"]), f"{row['examples']:,}", *shares]

    recalls = [np.inf if row["recall"] is None else row["recall"] for row in scores]
    shown = np.sort(np.argsort(recalls, kind="stable")[:_MAX_SHOWN])
    table = reporting.table(
        ["class", heading, "recall", "precision"], (cells(scores[index]) for index in shown)
    )
    if len(shown) == len(scores):
        return [table]
    return [f"The {len(shown)} classes with the lowest recall. --json gives all.", table]
