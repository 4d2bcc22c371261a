"""Small random tables, as frames that pandas writes in many ways."""

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table.reading import learn_table

FORECAST = {"target": "power", "window": 4}
GROUPED = {"target": "outcome", "group": "patient"}


def mostly_slow(cases, quick=1):
    """Return the parameters of a test, of which only the first few run without `--slow`."""
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case],
            marks=[pytest.mark.slow] * (index >= quick),
        )
        for index, case in enumerate(cases)
    ]


def series(count=100):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "date": pd.date_range("2024-01-01", periods=count, freq="17h"),
            "load": rng.uniform(-50, 50, count).round(2),
            "power": rng.uniform(500, 3000, count).round(2),
            "sky": rng.choice(["sun", "snö"], count),
        }
    )


def visits(count=50):
    rng = np.random.default_rng(0)
    rows = [
        (f"p{patient:02}", step, rng.normal(), patient, "ill" if patient % 5 == 0 else "well")
        for patient in range(count)
        for step in range(rng.integers(1, 7))
    ]
    return pd.DataFrame(rows, columns=["patient", "step", "pulse", "mark", "outcome"])


def write(folder, table):
    """Save a frame, text or bytes."""
    table = table.to_csv(index=False) if isinstance(table, pd.DataFrame) else table
    path = folder / "table.csv"
    path.write_bytes(table.encode() if isinstance(table, str) else table)
    return path


def read(folder, table, seed=0, **flags):
    """Learn from a file. With no flags, forecast `power`."""
    return learn_table(write(folder, table), Question(**(flags or FORECAST)), seed)


def names(data):
    return tuple(feature.name for feature in data.schema.features)


def splits(data):
    return data.train, data.validation, data.test


def assert_same(data, expected):
    assert (names(data), data.schema.target) == (names(expected), expected.schema.target)
    for split, other in zip(splits(data), splits(expected), strict=True):
        np.testing.assert_array_equal(split.x[:], other.x[:])
        np.testing.assert_array_equal(split.y, other.y)
