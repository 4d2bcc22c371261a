"""Forecasts that read a plan, and answers with an interval."""

import json
import re
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn, read
from keras_ttrnn.tasks.training import calibrated
from tests.export.c import programs
from tests.oracle import IS_KERAS_3, assert_close, tensorflow_only
from tests.paths import FIXTURES
from tests.tasks.samples import described, visits

NOISE = 2


def shop(days=400):
    rng = np.random.default_rng(0)
    date = pd.date_range("2024-01-01", periods=days)
    promo, price = rng.choice(["none", "half"], days), rng.uniform(8, 12, days).round(2)
    usual = 100 + 10 * np.sin(date.day_of_week / 7 * 2 * np.pi)
    sales = usual + 40 * (promo == "half") - 5 * price + rng.normal(0, NOISE, days)
    return pd.DataFrame({"date": date, "promo": promo, "sales": sales.round(1), "price": price})


SHOP = shop()
QUESTION = {"target": "sales", "window": 7, "horizon": (2, 3, 5), "known": ["promo", "price"]}


def learnt(frame=SHOP, **changes):
    return learn(frame, 0, question=Question(**QUESTION | changes))


def with_plan(frame, days):
    return frame.assign(sales=frame.sales[: len(frame) - days])


@pytest.fixture(scope="module")
def planner():
    data = learnt(interval=0.8)
    return calibrated(described(data, np.random.default_rng(0), kind="tt", rank=2), data)


def test_a_row_holds_its_own_groups_plan_for_the_furthest_horizon():
    frame = pd.concat([SHOP[:200].assign(store="a"), SHOP[200:].assign(store="b")])
    schema = learnt(frame, group="store").schema
    names = [feature.name for feature in schema.features]
    assert names[-3:] == ["promo+5=half", "promo+5=none", "price+5"]
    new = read(frame[::-1], schema, labelled=False)
    later = frame.groupby("store")[["promo", "price"]].shift(-5)
    ends = later[frame.date.isin(new.keys["date"])]
    assert len(ends) == 2 * (200 - 6 - 5)
    np.testing.assert_array_equal(new.x[:][:, -1, -3], ends.promo == "half")
    np.testing.assert_array_equal(new.x[:][:, -1, -1], ends.price.astype("float32"))


def test_each_horizon_reads_the_plan_of_its_own_day_and_no_future_target(planner):
    table = with_plan(SHOP[:12], 5)
    (before,) = tt.predict(planner, table).filter(regex=r"\d$").to_numpy()
    assert_close(tt.predict(planner, SHOP[:12]).filter(regex=r"\d$").to_numpy()[0], before)
    for horizon in range(1, 6):
        dearer = table.assign(price=table.price + (table.index == 6 + horizon))
        (after,) = tt.predict(planner, dearer).filter(regex=r"\d$").to_numpy()
        assert (after != before).tolist() == [horizon == each for each in (2, 3, 5)]


@pytest.mark.parametrize(("days", "last"), [(9, 20), (5, 24), (3, 24), (0, 24)])
def test_answers_stop_at_the_last_target_or_where_the_plan_runs_out(planner, capsys, days, last):
    table = pd.concat([with_plan(SHOP[:30], days), SHOP[30:33][["date", "promo"]]])
    assert tt.predict(planner, table).date.tolist() == SHOP.date[6 : last + 1].tolist()
    assert ("plan is missing or runs out" in capsys.readouterr().err) == (days < 5)
    with pytest.raises(ValueError, match=r"no plan.* add 5 row\(s\) with 'promo', 'price'"):
        tt.predict(planner, SHOP[:11])


def test_a_planned_future_changes_nothing_in_training():
    data, expected = learnt(with_plan(SHOP, 5)), learnt(SHOP[:-5])
    for name in ("train", "validation", "test"):
        np.testing.assert_array_equal(getattr(data, name).x[:], getattr(expected, name).x[:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"known": "prize"}, "--known 'prize' .* mean 'price'"),
        ({"known": "sales"}, "--target and --known must name different"),
        ({"known": "date"}, "--known 'date' is not a feature.* only to order"),
        ({"window": 3}, "Pass --window 4"),
        ({"horizon": 0}, "--known is for a forecast"),
        ({"interval": 80}, "between 0 and 1"),
        ({"interval": 0.99}, "needs 99 validation examples, and there are 29"),
        ({"target": "promo", "known": (), "horizon": 0, "interval": 0.8}, "is a class"),
    ],
)
def test_a_question_with_no_answer(changes, message):
    with pytest.raises(ValueError, match=message):
        learnt(**changes)


@pytest.mark.slow
def test_the_command_reaches_the_noise_and_so_does_ridge(command):
    SHOP.to_csv("shop.csv", index=False)
    flags = "--target sales --window 7 --horizon 1:2 --known promo price --max-params 500"
    status, out, log = command(f"search shop.csv {flags} --trials 1 --json")
    assert status == 0, log
    found, floor = json.loads(out), NOISE * np.sqrt(2 / np.pi)
    assert found["best"]["params"] <= 500
    assert found["test_score"] < 1.3 * floor
    assert found["baselines"]["ridge regression"] < 1.5 * floor

    status, out, log = command("search shop.csv --interval 0.8 --json")  # It trains nothing.
    assert status == 0, log
    assert json.loads(out)["test_score"] == pytest.approx(found["test_score"], 1e-5)
    with_plan(SHOP, 2).to_csv("plan.csv", index=False)
    assert command("predict search/best.keras plan.csv --out next.csv")[0] == 0
    answers = pd.read_csv("next.csv")
    assert list(answers)[:5] == ["date", "sales+1", "sales+1 low", "sales+1 high", "sales+2"]
    assert answers.date.iloc[-1] == str(SHOP.date[397].date())
    inside = [
        SHOP.sales.shift(-h)[6:398]
        .reset_index(drop=True)
        .between(answers[f"sales+{h} low"], answers[f"sales+{h} high"])
        for h in (1, 2)
    ]
    assert f"holds {np.mean(inside):.1%} of" in command("evaluate search/best.keras shop.csv")[1]
    assert 0.7 < np.mean(inside) < 0.95


@pytest.mark.parametrize("kind", ["forecast", "one horizon", "groups", "steps"])
def test_bounds_hold_their_share_of_validation(kind, rng):
    source, question = {
        "forecast": (SHOP, QUESTION),
        "one horizon": (SHOP, {"target": "sales", "window": 7}),
        "groups": (visits(rng), {"target": "cost", "group": "patient"}),
        "steps": ((rng.normal(size=(100, 3, 4)), rng.normal(size=(100, 3, 2))), {}),
    }[kind]
    data = learn(source, 0, question=Question(**question, interval=0.7))
    model = calibrated(described(data, rng), data)
    y = data.validation.y.reshape(-1, data.schema.target.width)
    outputs = model.predict_on_batch(data.validation.x[:]).reshape(*y.shape, 3)
    answers, low, high = np.moveaxis(outputs, -1, 0)
    assert_close(high - answers, answers - low)
    held = (abs(y - answers) <= (high - answers) * (1 + 1e-6)).sum(0)
    assert (held == np.ceil(0.7 * (len(y) + 1))).all()
    report = tt.evaluate(model, source)
    assert "70% interval" in report.figure().axes[0].get_legend_handles_labels()[1]


@pytest.mark.slow
def test_compare_gives_every_model_an_interval(rng):
    x = rng.normal(size=(200, 2, 3))
    report = tt.compare((x, x[:, 1, 0]), interval=0.5, cell="rnn", units=4, rank=1, epochs=1)
    assert f"The 50% interval holds {report.coverage:.1%}" in repr(report)
    for model in report.models.values():
        assert list(tt.predict(model, x)) == ["y", "y low", "y high"]
        assert 0.25 < tt.evaluate(model, (x, x[:, 1, 0])).coverage < 0.75


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_c_that_is_fed_by_its_header_gives_what_predict_gives(planner, tmp_path):
    table = with_plan(SHOP[:30], 5)
    expected = tt.predict(planner, table).drop(columns="date")
    tt.export_c(planner, tmp_path / "m")
    features, outputs = (
        re.findall('"(.*)"', (tmp_path / "m.h").read_text().split(macro)[1].split("}")[0])
        for macro in ("M_FEATURE_NAMES", "M_OUTPUT_NAMES")
    )
    assert outputs == list(expected)
    columns = {"day_of_week": table.date.dt.day_of_week, "sales": table.sales}
    for suffix, rows in (("", table), ("+5", table.shift(-5))):
        columns |= {f"promo{suffix}={word}": rows.promo == word for word in ("half", "none")}
        columns[f"price{suffix}"] = rows.price
    frames = np.float32([columns[name] for name in features]).T[:25]
    assert_close(programs.stream(tmp_path, frames)[6:], expected.to_numpy())
    integers = tt.export_c(planner, tmp_path / "i", data=SHOP, integer=True)
    assert integers.max_error < 0.02 * expected.to_numpy().max()


def test_onnx_has_the_bounds(planner, tmp_path):
    tt.export_onnx(planner, tmp_path / "m.onnx")
    x = learnt().test.x[:5]
    (outputs,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"input": x})
    assert_close(outputs, planner(x))


@pytest.mark.slow
@tensorflow_only
def test_litert_and_a_compressed_copy_have_them_too(planner, tmp_path):
    assert tt.export_litert(planner, tmp_path / "m.tflite", data=SHOP).max_error < 0.01
    small = tt.compress(tt.expand(planner), tolerance=1e-4, verbose=False)
    pd.testing.assert_frame_equal(tt.predict(small, SHOP), tt.predict(planner, SHOP), atol=0.01)


@pytest.mark.stack
def test_a_stored_model_with_a_plan_and_an_interval():
    """Never write these fixtures again: they stand for what users have stored."""
    path = FIXTURES / f"format_1_planned_keras_{3 if IS_KERAS_3 else 2}.keras"
    answers = tt.predict(path, pd.read_csv(FIXTURES / "format_1_planned.csv"))
    assert_close(answers.iloc[:, 1:].to_numpy(), np.loadtxt(path.with_suffix(".txt")))
