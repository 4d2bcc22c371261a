"""Small data sets of each kind."""

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn.data.arrays import learn_arrays
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from tests.export.models import with_weights


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def arrays(rng, shape=(3, 4), y=None):
    y = np.arange(100) % 2 if y is None else y
    return learn_arrays({"x": 100 + 50 * rng.normal(size=(100, *shape)), "y": y}, 0, 0.1, None)


def sounds(rng, settings=None, count=90):
    """Frames of a stream of sounds. A word rises or falls in pitch, and `_none_` does not."""
    bands, y = (settings or {}).get("bands", 40), np.resize(["_none_", "fall", "rise"], count)
    x = rng.normal(-12, 1, (count, 20, bands))
    for row, word in zip(x, y, strict=True):
        pitches = np.linspace(0, bands - 2, 10).astype(int)[:: 1 if word == "rise" else -1]
        for step, pitch in enumerate(pitches if word != "_none_" else (), rng.integers(2, 8)):
            row[step, pitch : pitch + 1 + bands // 8] += 8
    return learn((x, y), 0, question=Question(stream=True, front_end=settings or {}))


def drifting(rng, rows=1500):
    """A level that climbs far out of its training range, with a swing that can be forecast."""
    t = np.arange(rows)
    power = 5000 + 2.0 * t + 30 * np.sin(t) + rng.normal(size=rows)
    return pd.DataFrame({"step": t, "odometer": np.cumsum(rng.random(rows)), "power": power})


def visits(rng, groups=200):
    """Groups of 1 to 8 rows, whose class shows in `pulse`, and whose `cost` follows it."""
    group = np.repeat(np.arange(groups), rng.integers(1, 9, groups))
    is_ill = group % 2 == 1
    return pd.DataFrame(
        {
            "patient": [f"p{number}" for number in group],
            "pulse": 60 + 30 * is_ill + rng.normal(size=len(group)),
            "outcome": np.where(is_ill, "ill", "well"),
            "cost": 1000.5 + 500 * is_ill,
        }
    )


def meter(rng, rows=600):
    """Hourly rows from the first of February, with gaps, a category and a daily rhythm."""
    time = pd.date_range("2025-02-01", periods=rows, freq="h")
    sky = rng.choice(["rain", "sun"], rows)
    power = 20 + 5 * np.sin(time.hour / 24 * 2 * np.pi) + rng.normal(0, 0.3, rows)
    wind = np.where(rng.random(rows) < 0.2, np.nan, rng.normal(5, 1, rows))
    return pd.DataFrame({"time": time, "wind": wind.round(2), "sky": sky, "power": power.round(2)})


def build_model(data, architecture):
    return task_of(data.schema).build(data, architecture)


def described(data, rng, **sizes):
    """Return a model as `find` gives it, with random weights."""
    task = task_of(data.schema)
    fields = {name: value for name, value in task.defaults().items() if name != "weight_decay"}
    architecture = Architecture(**{"cell": "gru", "units": 4, "kind": "dense", **fields, **sizes})
    return with_weights(task.build(data, architecture, task.baselines(data)), rng)


def scores(model, data, split):
    return task_of(data.schema).grade(model.predict_on_batch, split).by_example


def naive_scores(data, split):
    task = task_of(data.schema)
    return task.grade(task.baselines(data)[0], split).by_example


def table(frame, folder, **question):
    frame.to_csv(folder / "table.csv", index=False)
    return learn(str(folder / "table.csv"), 0, question=Question(**question))


def of_kind(kind, rng, folder):
    if kind == "text":
        (folder / "text.txt").write_text("".join(rng.choice(list("abcdefghijkl "), 3000)))
        return learn(str(folder / "text.txt"), 0)
    if kind == "forecast":
        return table(drifting(rng, 200), folder, target="power", window=4)
    if kind == "horizons":
        return table(meter(rng), folder, target="power", window=13, horizon=range(1, 4))
    if kind == "groups":
        return table(visits(rng, 40), folder, target="outcome", group="patient")
    targets = {
        "classes": np.arange(100) % 20,
        "numbers": rng.normal(size=(100, 2)),
        "step classes": rng.integers(0, 3, (100, 3)),
        "step numbers": rng.normal(size=(100, 3, 2)),
    }
    return arrays(rng, (3, 12), targets[kind])


KINDS = ("classes", "numbers", "step classes", "step numbers", "text", "forecast", "groups")
KINDS += ("horizons",)
