"""Notice a rare class, and weigh the classes so that each counts as much as any other."""

from dataclasses import replace

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.data.schema import Target, Text

_RARE = 1 / 5  # Of the commonest class's examples.
_MAX_NAMED = 10


def with_balance(data: Dataset) -> Dataset:
    """Mark the target as balanced if a class is rare in training. Characters never are."""
    target = data.schema.target
    if not target.classes or isinstance(data.schema.source, Text):
        return data
    counts = class_counts(data.train.y, target)[:-1]
    rarest = int(np.where(counts, counts, np.inf).argmin())
    if counts[rarest] >= _RARE * counts.max():
        return data
    notes = [
        f"The class {target.classes[rarest]!r} is rare: {100 * counts[rarest] / counts.sum():.2g}% "
        "of training. So training weighs the classes equally, and the score is balanced accuracy, "
        "the mean of their recalls."
    ]
    for name, split in {"Validation": data.validation, "The test": data.test}.items():
        absent = np.flatnonzero(class_counts(split.y, target)[:-1] == 0)[:_MAX_NAMED]
        if names := ", ".join(repr(target.classes[number]) for number in absent):
            notes.append(f"{name} has no example of {names}, so its score says nothing of that.")
    schema = replace(data.schema, target=replace(target, is_balanced=True))
    return replace(data, schema=schema, notes=(*data.notes, *notes))


def class_counts(y: Values, target: Target) -> Values:
    """Return the count of each class, and last that of -1, the classes that training never saw."""
    return np.roll(np.bincount(y.ravel() + 1, minlength=len(target.classes) + 1), -1)


def class_weights(y: Values, target: Target) -> Values:
    """Return a weight for each of `class_counts`. Their mean over `y` is 1.

    They are all 1 unless the target is balanced.
    """
    counts = class_counts(y, target)
    if not target.is_balanced:
        return np.ones(len(counts), np.float32)
    return np.asarray(y.size / np.count_nonzero(counts) / np.maximum(counts, 1), np.float32)
