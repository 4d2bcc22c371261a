import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from tests.data.test_recordings import TWO_CLASSES, folder
from tests.oracle import IS_KERAS_3, assert_close, tensorflow_only
from tests.paths import FIXTURES
from tests.tasks.samples import arrays, described, meter, of_kind, scores, visits

METER = meter(np.random.default_rng(0))


@pytest.fixture(scope="module")
def forecaster():
    data = learn(METER, 0, question=Question("power", 12, range(1, 4)))
    return described(data, np.random.default_rng(0), kind="tt", rank=2, units=8)


def by_hand(frame):
    """Return the windows of `METER`'s rows, as the model takes them."""
    rows = {
        "wind": frame.wind.ffill().fillna(METER.wind[:432].median()),
        "rain": frame.sky == "rain",
        "sun": frame.sky == "sun",
        "power": frame.power,
        "hour": frame.time.dt.hour,
        "day": frame.time.dt.day_of_week + frame.time.dt.hour / 24,
    }
    rows = pd.DataFrame(rows).to_numpy("float32")
    return np.stack([rows[end - 12 : end] for end in range(12, len(rows) + 1)])


def test_a_row_for_each_whole_window(forecaster):
    week = METER.tail(30).assign(sky=lambda frame: frame.sky.replace("rain", "snow"))
    shuffled = week[::-1][["power", "sky", "time", "wind"]].assign(remark="x")
    answers = tt.predict(forecaster, shuffled)
    assert list(answers) == ["time", "power+1", "power+2", "power+3"]
    assert answers.time.tolist() == week.time[11:].tolist()
    assert_close(answers.iloc[:, 1:].to_numpy(), forecaster(by_hand(week)))
    assert_close(tt.predict(forecaster, by_hand(week)).to_numpy(), forecaster(by_hand(week)))


def test_rows_at_another_spacing_are_noted(forecaster, capsys):
    tt.predict(forecaster, METER)
    assert "apart" not in capsys.readouterr().err
    tt.predict(forecaster, METER[::2])
    assert "2:00:00 apart, but the model learnt from rows 1:00:00" in capsys.readouterr().err


@pytest.mark.slow
@tensorflow_only
def test_compress_reads_the_table_that_a_model_knows(forecaster):
    small = tt.compress(forecaster, rank=50, data=METER, verbose=False)
    pd.testing.assert_frame_equal(tt.predict(small, METER), tt.predict(forecaster, METER))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (METER.drop(columns="wind"), "'wind'"),
        (METER.head(11), "12"),
        (np.zeros((2, 11, 6)), r"\(11, 6\).*\(12, 6\)"),
        ("absent.csv", "no file or folder 'absent.csv'"),
    ],
)
def test_data_that_will_not_do(forecaster, data, cause):
    with pytest.raises(ValueError, match=cause):
        tt.predict(forecaster, data)


@pytest.mark.stack
@tensorflow_only
def test_the_description_is_plain_json_and_survives_every_copy(forecaster, tmp_path):
    expected = tt.predict(forecaster, METER.head(20))
    forecaster.save(tmp_path / "first.keras")
    with zipfile.ZipFile(tmp_path / "first.keras") as file:
        layers = json.loads(file.read("config.json"))["config"]["layers"]
    features = layers[1]["config"]["content"]["schema"]["features"]
    assert [each["name"] for each in features[:3]] == ["wind", "sky=rain", "sky=sun"]
    expanded = tt.expand(keras.models.load_model(tmp_path / "first.keras"))
    compressed = tt.compress(expanded, tolerance=1e-4, verbose=False)
    assert any(isinstance(layer, tt.TTGRU) for layer in compressed.layers)
    for name, model in (("expanded.h5", expanded), ("compressed.keras", compressed)):
        model.save(tmp_path / name)
        answers = tt.predict(tmp_path / name, METER.head(20))
        pd.testing.assert_frame_equal(answers, expected, atol=1e-3)


@pytest.mark.stack
def test_a_model_without_a_true_description_is_refused(forecaster):
    released = FIXTURES / f"format_1_table_keras_{3 if IS_KERAS_3 else 2}.keras"
    cut = keras.Model(forecaster.input, forecaster.layers[3].output)
    for model in (released, cut):
        with pytest.raises(ValueError, match="lacks the columns"):
            tt.predict(model, METER)
    with pytest.raises(TypeError, match="a Keras model or its path"):
        tt.predict(METER, forecaster)


@pytest.mark.stack
def test_a_stored_model_still_reads_its_data():
    """Never write these fixtures again: they stand for what users have stored."""
    path = FIXTURES / f"format_1_described_keras_{3 if IS_KERAS_3 else 2}.keras"
    rows = FIXTURES / "format_1_forecast_search" / "sales.csv"
    expected = np.loadtxt(path.with_suffix(".txt"))
    assert_close(tt.predict(path, rows).tail(3)[["sales+1", "sales+2"]].to_numpy(), expected[:3])
    report = tt.evaluate(path, rows)
    assert_close(np.reshape([report.score, *report.baselines.values()], (2, 2)), expected[3:])


def test_a_meter_too_large_for_float32_keeps_its_steps(rng):
    frame = pd.DataFrame({"meter": 5e8 + np.cumsum(rng.uniform(3, 9, 200)).round(1)})
    data = learn(frame, 0, question=Question("meter", 4))
    model = described(data, rng)
    model.set_weights([0 * weight for weight in model.get_weights()])  # The last value.
    np.testing.assert_allclose(tt.predict(model, frame).meter, frame.meter[3:], 0, atol=1e-3)
    assert tt.evaluate(model, frame).score == pytest.approx(frame.meter.diff()[4:].mean(), 1e-4)


def test_classes_come_by_name_and_stay_text(rng, command):
    frame = visits(rng, 40).drop(columns="cost").replace({"ill": '=HYPERLINK("a,b")'})
    model = described(learn(frame, 0, question=Question("outcome", group="patient")), rng)
    model.save("model.keras")
    frame.drop(columns="outcome").to_csv("new.csv", index=False)
    answers = tt.predict(model, "new.csv")
    assert list(answers) == ["patient", "outcome", 'p(=HYPERLINK("a,b"))', "p(well)"]
    for _, row in answers.head(3).iterrows():
        chances = model(frame.pulse[frame.patient == row.patient].to_numpy()[None, :, None])[0]
        assert_close(row.to_numpy()[2:].astype(float), chances)
    assert (answers.outcome == "well").tolist() == (answers["p(well)"] > 0.5).tolist()

    model.layers[-1].bias.assign([9.0, 0.0])
    model.save("model.keras")
    printed = command("predict model.keras new.csv")[1]
    assert set(pd.read_csv(io.StringIO(printed)).outcome) == {'\'=HYPERLINK("a,b")'}
    assert json.loads(command("predict model.keras new.csv --out a/b.csv --json")[1])["rows"] == 40
    assert Path("a/b.csv").read_text() == printed
    assert "overwrite the input" in command("predict model.keras new.csv --out new.csv")[2]
    assert "for a model of text" in command("predict model.keras new.csv --length 3")[2]


def test_arrays_with_an_answer_at_each_step(rng, tmp_path):
    data = of_kind("step numbers", rng, tmp_path)
    model, x = described(data, rng), data.test.x
    np.savez(tmp_path / "data.npz", x_train=0 * x, x_test=x)
    answers = tt.predict(model, tmp_path / "data.npz")
    assert list(answers) == ["example", "step", "y[0]", "y[1]"]
    assert_close(answers.query("example == 4 and step == 2").iloc[0, 2:], model(x)[4, 2])


def test_labels_that_are_numbers_stay_numbers(rng):
    data = arrays(rng, y=10 * (np.arange(100) % 3) - 10)
    model = described(data, rng)
    expected = 10 * np.argmax(model(data.test.x), 1) - 10
    assert tt.predict(model, data.test.x).y.tolist() == expected.tolist()


def test_recordings(rng, tmp_path):
    paths = folder(tmp_path, TWO_CLASSES)
    data = learn(tmp_path, 0)
    model = described(data, rng)
    answers = tt.predict(model, tmp_path).set_index("file")
    alone = tt.predict(model, paths[0]).iloc[0]
    expected = model(tt.tasks.log_mels(paths[0])[None])[0]
    for row in (alone, answers.loc[str(paths[0])]):
        assert_close(row[["p(no)", "p(yes)"]].to_numpy(float), expected)
    truth = [Path(name).parent.name for name in answers.index]
    assert tt.evaluate(model, tmp_path).score == np.mean(answers["class"] == truth)


def test_a_prompt_is_continued_as_the_model_would_one_character_at_a_time(rng, tmp_path):
    data = of_kind("text", rng, tmp_path)
    model, classes, text = described(data, rng), data.schema.target.classes, "abc " * 15 + "é"
    (tmp_path / "prompt.txt").write_text(text, "utf-16")
    (added,) = tt.predict(model, tmp_path / "prompt.txt", length=6).continuation
    for character in added:
        ids = [classes.index(c) if c in classes else len(classes) - 1 for c in text[-64:]]
        assert character == classes[np.argmax(model.predict_on_batch(np.int32([ids]))[0, -1, :-1])]
        text += character
    draws = [tt.predict(model, "ab", length=9, temperature=1, seed=seed) for seed in (0, 0, 1)]
    assert draws[0].equals(draws[1])
    assert not draws[0].equals(draws[2])
    with pytest.raises(ValueError, match="no file"):
        tt.predict(model, "promt.txt")
    start = int(data.notes[0].split("character ")[-1].split(", counted")[0].replace(",", ""))
    (tmp_path / "test.txt").write_text((tmp_path / "text.txt").read_text()[start:])
    expected = scores(model, data, data.test).mean()
    assert tt.evaluate(model, tmp_path / "test.txt").score == pytest.approx(expected)
