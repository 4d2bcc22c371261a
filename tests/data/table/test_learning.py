"""What a table's examples, splits and features are."""

import numpy as np
import pandas as pd
import pytest

from tests.data.table.samples import GROUPED, assert_same, names, read, series, splits, visits


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_forecast_is_the_rows_before_its_target(tmp_path, horizon):
    frame = series()
    data = read(tmp_path, frame, target="power", window=4, horizon=horizon)
    assert names(data) == ("load", "power", "sky=snö", "sky=sun")
    assert (data.schema.target.feature, data.schema.target.classes) == (1, ())
    rows = pd.get_dummies(frame.drop(columns="date")).to_numpy("float32")
    reach = 3 + (horizon or 1)
    for split, (start, stop) in zip(splits(data), [(reach, 72), (72, 80), (80, 100)], strict=True):
        expected = np.array([rows[row - reach :][:4] for row in range(start, stop)])
        np.testing.assert_array_equal(split.x[:], expected, strict=True)
        np.testing.assert_array_equal(split.y, rows[start:stop, 1:2], strict=True)
        np.testing.assert_array_equal(split.x.rows, rows[start - reach : stop])
        assert split.x.steps == 4


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_class_labels_a_window_and_is_no_feature(tmp_path, horizon):
    frame = series()
    data = read(tmp_path, frame, target="sky", window=4, horizon=horizon)
    assert (names(data), data.schema.target.feature) == (("load", "power"), None)
    y = np.concatenate([split.y for split in splits(data)])
    assert y.dtype == np.int32
    assert [data.schema.target.classes[i] for i in y] == frame.sky[3 + (horizon or 0) :].tolist()


def test_a_number_with_no_horizon_is_no_feature(tmp_path):
    data = read(tmp_path, series(), target="power", window=4, horizon=0)
    assert "power" not in names(data)
    assert data.schema.target.feature is None


def test_later_rows_change_nothing_in_training(tmp_path):
    frame = series()
    frame.loc[[0, 71], "load"] = np.nan
    before = read(tmp_path, frame)
    frame.loc[72:, ["load", "power", "sky"]] = 1e6, 0.5, "hail"
    after = read(tmp_path, frame)
    assert names(after) == names(before)
    np.testing.assert_array_equal(after.train.x.rows, before.train.x.rows)
    np.testing.assert_array_equal(after.train.y, before.train.y)
    assert not after.test.x.rows[:, 2:].any()
    np.testing.assert_allclose(
        after.train.x.rows[[0, 71], 0], [frame.load[:72].median(), frame.load[70]], rtol=1e-6
    )


def test_a_missing_target_is_never_filled(tmp_path):
    frame = series()
    frame.loc[[10, 90], "power"] = np.nan, np.inf
    data = read(tmp_path, frame)
    y = np.concatenate([split.y[:, 0] for split in splits(data)])
    np.testing.assert_array_equal(y, frame.power[4:].drop([10, 90]).astype("float32"))
    assert "Skipped 2 windows whose target is missing." in data.notes


def test_windows_stay_in_their_series_and_all_series_are_cut_at_one_time(tmp_path):
    frame = series()
    late = frame[50:].assign(power=-frame.power, site="b")
    late.loc[50, "load"] = np.nan
    both = pd.concat([frame.assign(site="a"), late]).sort_values("date")
    data = read(tmp_path, both, target="power", window=4, group="site")
    times = []
    for split in splits(data):
        assert (np.sign(split.x[:][..., 1]) == np.sign(split.y)).all()
        times.append(frame.date[frame.power.astype("float32").isin(np.abs(split.y[:, 0]))])
    assert times[0].max() < times[1].min() <= times[1].max() < times[2].min()
    assert sum(len(split.y) for split in splits(data)) == 96 + 46
    rows = data.train.x.rows
    median = both.load[both.date <= times[0].max()].median()
    assert rows[rows[:, 1] < 0][0, 0] == pytest.approx(median)


def test_groups_stay_whole_and_stratified_in_any_row_order(tmp_path):
    frame = visits()
    data = read(tmp_path, frame, **GROUPED)
    assert (names(data), data.schema.target.classes) == (("pulse", "mark"), ("ill", "well"))
    seen = []
    for split in splits(data):
        assert (split.x.steps, len(split.x.rows)) == (None, split.x.lengths.sum())
        for x, length, y in zip(split.x[:], split.x.lengths, split.y, strict=True):
            rows = frame[frame.mark == x[0, 1]]
            np.testing.assert_array_equal(x[:length, 0], rows.pulse.astype("float32"))
            assert data.schema.target.classes[y] == rows.outcome.iloc[0]
            seen.append(x[0, 1])
    assert sorted(seen) == list(range(50))
    assert np.bincount(data.test.y).tolist() == [2, 8]
    assert_same(read(tmp_path, frame.sample(frac=1, random_state=0), **GROUPED), data)
    assert set(read(tmp_path, frame, 1, **GROUPED).test.x.rows[:, 1]) != set(data.test.x.rows[:, 1])


def test_a_group_may_have_a_number_in_one_row_or_none(tmp_path):
    frame = visits()
    is_given = ~frame.patient.duplicated(keep="last") & (frame.mark > 0)
    data = read(tmp_path, frame.assign(outcome=(frame.mark / 4).where(is_given)), **GROUPED)
    for split in splits(data):
        np.testing.assert_array_equal(split.y, split.x[:][:, 0, 1:] / 4, strict=True)
    assert "Skipped 1 group whose target is missing." in data.notes


def test_the_notes_give_each_columns_fate(tmp_path):
    frame = series().assign(
        n=range(100), meterId=7, remark=[f"a {i} b" for i in range(100)], unit="kW", blank=""
    )
    assert read(tmp_path, frame).notes == (
        "'date': used only to order the rows.",
        "'power': the target, a number.",
        "Training, validation and test follow each other in time. "
        "The test starts at '2024-02-26 16:00:00'.",
        "'load', 'power': used as numbers.",
        "'sky': one-hot, of 2 categories in training.",
        "'n': left out, as a row counter.",
        "'meterId': left out, as an id.",
        "'remark': left out, as free text or over 50 categories.",
        "'unit': left out, as always the same word.",
        "'blank': left out, as empty in the training part.",
        "--time 'date' would let the model see the calendar.",
    )


@pytest.mark.parametrize(
    ("values", "target_is", "classes"),
    [
        ([10, 2], None, (2, 10)),
        ([10, 2], "number", ()),
        (range(25), None, ()),
        (range(25), "class", tuple(range(25))),
        ([0.5, 1], None, ()),
        ([0.5, 1], "class", ("0.5", "1.0")),
        (["TRUE", "False"], None, ("false", "true")),
        (["None", "mild", "mild", "Mild"], None, ("mild", "None")),
        (["a", "A"], None, ("A", "a")),
    ],
)
def test_class_or_number(tmp_path, values, target_is, classes):
    frame = series().assign(power=np.resize(list(values), 100))
    assert (
        read(tmp_path, frame, target="power", window=4, target_is=target_is).schema.target.classes
        == classes
    )


@pytest.mark.parametrize(
    ("frame", "flags", "message"),
    [
        (series(), {"target": "power"}, "either --window N"),
        (series(), {"horizon": None}, "needs --target COLUMN. Its columns are 'date', 'load'"),
        (series(), {"target": "powr", "window": 4}, "'powr'.* 'load', .* mean 'power'"),
        (series(), {"target": "power", "window": 0}, "--window must be from 1 to 100,000"),
        (series(), {"target": "power", "window": 4, "horizon": -1}, "--horizon must"),
        (series(), {"target": "power", "window": 80}, "leaves 0 windows for training"),
        (series(), {"target": "date", "window": 4}, "holds dates"),
        (series(), {"target": "sky", "window": 4, "target_is": "number"}, "plain numbers"),
        (series().assign(power=1), {}, "never changes"),
        (series().assign(power=[0] * 90 + [1] * 10), {}, "one value in the training part"),
        (series()[["date", "sky"]], {"target": "sky", "window": 4}, "No column is left"),
        (visits(), {**GROUPED, "group": "who"}, "--group 'who'.* 'patient'"),
        (visits(), {**GROUPED, "group": "outcome"}, "different columns"),
        (visits(), {**GROUPED, "horizon": 1}, "needs --window"),
        (visits(), {**GROUPED, "target": "pulse"}, "changes within the --group 'p00'"),
        (visits(9), GROUPED, "makes 9 groups"),
        (visits().assign(patient=lambda f: f.patient[f.step == 0]), GROUPED, "Fill it in"),
    ],
)
def test_a_question_with_no_answer(tmp_path, frame, flags, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, frame, **flags)


def test_groups_of_one_row_lose_no_column_to_their_order(tmp_path):
    frame = visits().drop_duplicates("patient").assign(step=lambda f: f.mark % 7)
    data = read(tmp_path, frame, **GROUPED)
    assert (names(data), data.train.x[:].shape) == (("step", "pulse"), (36, 1, 2))


@pytest.mark.parametrize("divisor", [2, 7.5], ids=["class", "number"])
def test_windows_of_a_group_with_one_target_stay_in_one_part(tmp_path, divisor):
    frame = series(200).assign(trial=np.arange(200) // 10)
    frame = frame.assign(mark=frame.trial, power=frame.trial % divisor)
    data = read(tmp_path, frame, target="power", window=4, group="trial")
    assert (names(data), data.schema.target.feature) == (
        ("load", "sky=snö", "sky=sun", "mark"),
        None,
    )
    marks = [set(split.x.rows[:, -1]) for split in splits(data)]
    assert sorted(np.concatenate(list(map(list, marks)))) == list(range(20))
    assert [len(split.y) for split in splits(data)] == [14 * 7, 2 * 7, 4 * 7]
    few = read(tmp_path, frame[:50], target="power", window=2, group="trial")
    assert "recognising the group" in " ".join(few.notes)


def test_a_class_that_a_part_lacks_is_named(tmp_path):
    frame = series().assign(power=np.repeat(["walk", "run", "sit"], [40, 45, 15]))
    assert read(tmp_path, frame).notes[-2:] == (
        "The training part has no example of 'sit'.",
        "The test part has no example of 'walk'.",
    )


def test_measurements_named_like_ids_and_grades_are_features(tmp_path):
    columns = {
        "NO": np.arange(100) % 7,
        "index": series().load / 2,
        "rooms": [1, 2] * 49 + ["3+"] * 2,
    }
    data = read(tmp_path, series()[["power"]].assign(**columns))
    assert names(data) == ("power", "NO", "index", "rooms=1", "rooms=2")


def test_a_wide_tables_notes_name_all_that_is_left_out(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 100))).add_prefix("c")
    frame.iloc[:, 55:] = np.nan
    *_, used, left_out = read(tmp_path, frame, target="c0", window=2).notes
    assert used.endswith("'c39' and 15 more: used as numbers.")
    assert left_out.count("'c") == 45


def test_no_cell_reaches_a_note_unescaped(tmp_path):
    name = "\x1b[2J\u202e"
    frame = series().assign(**{name: np.repeat(["a", "b", "\x1b]0;c\x07"], [40, 45, 15])})
    notes = " ".join(read(tmp_path, frame, target=name, window=4).notes)
    assert notes.isprintable()
    assert notes.count(r"\x1b") == 2
