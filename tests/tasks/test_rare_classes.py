"""A class in a few rows of a hundred is found, and every report says how well."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import keras_ttrnn as tt
from keras_ttrnn.data.dataset import Split
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.evaluating import class_blocks
from keras_ttrnn.tasks.hypermodel import ClassifierHyperModel, TaskHyperModel
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training import Recipe, train, weighed
from tests.tasks import samples
from tests.tasks.samples import slow


def faults(rng, kind, count=3000):
    """Faults are 2 deviations off, so for plain accuracy it is best to name almost none."""
    y = rng.random((count, 3) if kind == "steps" else count) < 0.03
    if kind == "windows":
        table = pd.DataFrame({"value": rng.normal(size=count) + 2 * y, "fault": y.astype(int)})
        return table, {"target": "fault", "window": 3}
    x = rng.normal(size=(count, 3))
    x += 2 * y if kind == "steps" else 1.2 * y[:, None]
    return (x[..., None], y.astype(int)), {"stream": kind == "stream"}


def labelled(rng, y):
    return learn((rng.normal(size=(len(y), 3)), y), 0)


@pytest.mark.parametrize("kind", ["windows", *slow("examples", "blended", "steps", "stream")])
def test_training_finds_a_rare_class_and_validation_is_balanced(kind, rng):
    source, question = faults(rng, kind)
    data = learn(source, 0, question=Question(**question))
    model = samples.build_model(data, Architecture("gru", 4, kind="dense"))
    curve = train(model, data, Recipe(3, learning_rate=0.03, augment=kind == "blended"))
    test, validation = (
        (split.y.ravel(), model.predict_on_batch(split.x[:]).argmax(-1).ravel())
        for split in (data.test, data.validation)
    )
    assert metrics.recall_score(*test, average=None).min() > 0.6
    if kind != "stream":  # Whose validation joins the examples.
        assert max(curve) == pytest.approx(metrics.balanced_accuracy_score(*validation), abs=0.01)


def test_scores_are_scikit_learn_s(rng):
    data = labelled(rng, np.repeat([0, 1, 2, 3], [70, 15, 9, 6]))
    y, answers = rng.choice(4, 200, p=[0.8, 0.1, 0.1, 0]), rng.choice([0, 1, 3], 200)
    outputs = np.eye(4)[answers][:, None]
    graded = task_of(data.schema).grade(lambda x: x[:, 0], Split(outputs, y))
    precision, recall, _, counts = metrics.precision_recall_fscore_support(
        y, answers, zero_division=np.nan
    )
    assert graded.by_example.mean() == pytest.approx(np.nanmean(recall))
    scores = graded.by_class(data.schema)
    found = pd.DataFrame(scores)[["examples", "recall", "precision"]].to_numpy(float)
    np.testing.assert_allclose(found.T, [counts, recall, precision])
    assert graded.accuracy == np.mean(y == answers)
    title, table = class_blocks(scores * 10)
    assert ("lowest recall" in title, table.row_count) == (True, 24)


def test_an_export_is_scored_by_balanced_accuracy_too(tmp_path, rng):
    (x, y), _ = faults(rng, "examples", 600)
    model = samples.build_model(learn((x, y), 0), Architecture("gru", 4, kind="dense"))
    score = tt.export_onnx(model, tmp_path / "faults.onnx", data=(x, y)).score
    expected = metrics.balanced_accuracy_score(y, model.predict_on_batch(x).argmax(1))
    assert score.metric == "balanced_accuracy"
    assert (score.before, score.after) == pytest.approx((expected, expected), abs=1e-5)


def test_a_blend_weighs_each_class_s_share(rng):
    shares, outputs = rng.dirichlet([1] * 3, (2, 5))
    weights = rng.uniform(0.1, 9, 4)
    targets, totals = weighed(shares, weights)
    expected = (weights[:3] * shares * np.log(outputs)).sum(1)
    np.testing.assert_allclose(totals * (targets * np.log(outputs)).sum(1), expected)


def test_which_data_is_balanced(rng, tmp_path):
    assert not labelled(rng, np.arange(100) < 25).schema.target.is_balanced
    assert labelled(rng, np.arange(100) < 10).schema.target.is_balanced
    (tmp_path / "a.txt").write_text("aaaaaaaaaaaaaaaaaaab" * 100)
    assert not learn(tmp_path / "a.txt", 0).schema.target.is_balanced
    early = pd.DataFrame({"value": rng.normal(size=200), "state": ["bad"] * 9 + ["ok"] * 191})
    notes = " ".join(learn(early, 0, question=Question("state", 2)).notes)
    assert "Validation has no example of 'bad'" in notes
    assert ClassifierHyperModel(faults(rng, "examples")[0]).objective.name == "val_accuracy"


@pytest.mark.slow
def test_every_report_gives_recall_and_precision(rng, command):
    faults(rng, "windows", 1000)[0].to_csv("a.csv", index=False)
    flags = "a.csv --target fault --window 3 --cell gru --epochs 1"
    search = f"search {flags} --max-params 100 --trials 1"
    for line in (search, "evaluate search/best.keras a.csv"):
        assert "recall  precision" in command(line)[1]
        report = json.loads(command(f"{line} --json")[1])
        recalls = [row["recall"] for row in report["by_class"]]
        assert report["metric"] == "balanced_accuracy"
        assert report.get("score", report.get("test_score")) == pytest.approx(np.mean(recalls))
    report = tt.compare("a.csv", target="fault", window=3, cell="gru", units=8, epochs=1)
    assert "recall  precision" in str(report)
    assert report.score == pytest.approx(np.mean([row["recall"] for row in report.by_class]))
    assert report.as_json()["tt"]["by_class"][1]["class"] == 1


@pytest.mark.slow
def test_a_stored_search_keeps_its_metric(rng, tmp_path, monkeypatch):
    data = faults(rng, "examples", 500)[0]
    with monkeypatch.context() as patch:
        patch.setattr(TaskHyperModel, "adapts_training", False)
        first = tt.find(data, max_params=100, trials=1, epochs=1, out=tmp_path)
    path = tmp_path / "trials/settings.json"
    settings = json.loads(path.read_text())
    del settings["adapts_training"]
    path.write_text(json.dumps(settings))
    for _ in range(2):
        again = tt.find(data, out=tmp_path)
        assert (again.test.metric, again.score) == ("accuracy", first.score)
