import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import keras_ttrnn as tt
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.tasks import baselines
from keras_ttrnn.tasks.hypermodel import ClassifierHyperModel
from tests.tasks.samples import KINDS, arrays, described, meter, of_kind


@pytest.mark.slow
def test_find_needs_no_folder_and_evaluate_gives_its_score(rng, command):
    frame = meter(rng)
    before = frame.copy()
    question = {"target": "power", "window": 24, "horizon": range(1, 7)}
    report = tt.find(frame, **question, max_params=800, trials=2, epochs=30, cell="gru")
    assert (list(Path().iterdir()), frame.equals(before)) == ([], True)
    assert [row["kind"] for row in report.trials] == ["dense", "tt"]
    assert report.model.count_params() <= 800
    assert report.score < report.baselines["the seasonal repeat"] < report.naive
    assert "ridge regression" in repr(report)
    assert "<table>" in report._repr_html_()

    test_rows = frame.tail(120 + 24)
    report.model.save("best.keras")
    test_rows.to_csv("test.csv", index=False)
    status, out, log = command("evaluate best.keras test.csv --out plots --json")
    assert status == 0, log
    result = json.loads(out)
    assert result["score"] == pytest.approx(report.score, 1e-6)
    assert result["baselines"] == pytest.approx(report.baselines, 1e-6)
    assert Path("plots/evaluation.png").read_bytes().startswith(b"\x89PNG")

    answers = tt.predict(report.model, test_rows).set_index("time")
    for horizon, score in result["by_horizon"].items():
        truth = frame.set_index("time").power.shift(-int(horizon))[answers.index[:-6]]
        assert score == pytest.approx(abs(answers[f"power+{horizon}"] - truth).mean(), 1e-4)


@pytest.mark.stack
def test_compare_takes_arrays(rng):
    x = rng.normal(size=(60, 2, 3))
    y = np.where(x[:, 1, 0] > 0, "<b>", "$a")
    report = tt.compare((x, pd.Series(y, dtype=object)), cell="rnn", units=8, rank=1, epochs=1)
    assert report.model in report.models.values()
    assert set(tt.predict(report.model, x).y) <= {"<b>", "$a"}
    assert report.verdict in repr(report)
    assert "data:image/png" in report._repr_html_()
    assert ClassifierHyperModel((x, y), units=8).data.schema.target.classes == ("$a", "<b>")
    with pytest.raises(ValueError, match="For a DataFrame, use"):
        ClassifierHyperModel(pd.DataFrame(x[:, 0]))
    with pytest.raises(TypeError, match="a path, a pandas DataFrame, or a pair"):
        tt.compare(x)


def test_the_confusion_matrix_is_scikit_learns(rng):
    names = np.array(["$x^$", "<i>", "c"])
    data = arrays(rng, y=names[np.arange(100) % 3])
    model, y = described(data, rng), names[data.train.y]
    y[:2] = "<u>"
    report, answers = tt.evaluate(model, (data.train.x, y)), tt.predict(model, data.train.x).y
    assert report.score == metrics.accuracy_score(y, answers)
    drawn = np.zeros((4, 4), int)
    for text in report.figure().axes[0].texts:
        drawn[text.get_position()[::-1]] = int(text.get_text())
    np.testing.assert_array_equal(
        drawn, metrics.confusion_matrix(y, answers, labels=[*names, "<u>"])
    )
    assert "&lt;u&gt;" in report._repr_html_()
    with pytest.raises(ValueError, match="needs targets"):
        tt.evaluate(model, data.train.x)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("classes", "horizons")])
def test_every_kind_has_a_plot(kind, rng, tmp_path):
    data = of_kind(kind, rng, tmp_path)
    source = next(tmp_path.iterdir(), (data.test.x, data.test.y))
    (axes, *_) = tt.evaluate(described(data, rng), source).figure().axes
    assert axes.has_data()


def test_a_forecast_is_drawn_at_its_own_rows(rng):
    frame = pd.DataFrame({"y": np.arange(120.0) + rng.random(120) / 2, "x": rng.random(120)})
    model = described(learn(frame, 0, question=Question("y", 4, 1)), rng)
    frame.loc[50:55, "y"] = np.nan
    rows, truth = tt.evaluate(model, frame).figure().axes[0].lines[0].get_data()
    is_drawn = ~np.isnan(truth)
    assert 100 < is_drawn.sum() <= len(truth) - 6
    np.testing.assert_allclose(truth[is_drawn], frame.y[rows[is_drawn] + 3], 1e-6)
    with pytest.raises(ValueError, match="PNG"):
        tt.evaluate(model, frame, out="plot.pdf")


def test_a_simple_answer_that_wins_is_named(rng):
    frame = pd.DataFrame({"y": np.tile(rng.normal(size=7), 40)})
    data = learn(frame, 0, question=Question("y", 20, range(1, 10)))
    report = tt.evaluate(described(data, rng), frame)
    assert report.baselines["the seasonal repeat"] == 0 < report.baselines["ridge regression"]
    assert "no better than the seasonal repeat, which wins" in repr(report)


@pytest.mark.parametrize("is_led", [False, True])
def test_the_baselines_of_a_forecast(is_led, rng):
    frame = meter(rng).drop(columns="sky").fillna(0)
    frame["power"] += 3 * is_led * frame.wind.shift(2, fill_value=0)
    data = learn(frame, 0, question=Question("power", 30, 2))
    x, power = data.test.x[:], frame.power
    for baseline, lag in ((baselines.last_value, 2), (baselines.seasonal_repeat, 24)):
        np.testing.assert_allclose(baseline(data)(x)[:, 0], power.shift(lag).tail(len(x)), 1e-6)

    def inputs(x, has_wind):
        past = x[:, :, 1] - x[:, -1:, 1]
        return np.hstack([past, x[:, :, 0]] if has_wind else [past], dtype=float)

    fits, (train, y) = [], (data.train.x[:], data.train.y)
    for has_wind in (False, True):
        for penalty in baselines._PENALTIES:
            ridge = make_pipeline(StandardScaler(), Ridge(penalty * len(y)))
            ridge.fit(inputs(train, has_wind), y[:, 0] - train[:, -1, 1])
            splits = data.validation.x[:], x
            fits.append([ridge.predict(inputs(each, has_wind)) + each[:, -1, 1] for each in splits])
    _, expected = min(fits, key=lambda fit: abs(fit[0] - data.validation.y[:, 0]).mean())
    assert bool(baselines.ridge(data).others) == is_led
    np.testing.assert_allclose(baselines.ridge(data)(x)[:, 0], expected, atol=1e-3)
