"""New data is read with what was learnt, and never guessed at afresh."""

import numpy as np
import pandas as pd
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn import progress
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.table import files
from keras_ttrnn.data.table.reading import learn_table, read_table
from tests.data.table.samples import (
    FORECAST,
    GROUPED,
    assert_same,
    mostly_slow,
    read,
    series,
    visits,
    write,
)

FRAME = series()
HOURS = series(600).assign(date=pd.date_range("2024-01-01", periods=600, freq="h"))
FORECASTER = learn_table(FRAME, Question(**FORECAST), 0).schema
ROWS = pd.get_dummies(FRAME.drop(columns="date")).to_numpy("float32")


def learn(frame, **flags):
    return learn_table(frame, Question(**{**FORECAST, **flags}), 0)


def spelled(frame, form):
    return frame.assign(date=frame.date.dt.strftime(form))


@pytest.mark.parametrize("flags", [{}, {"horizon": (1, 2, 5)}, {"target": "sky"}, {"horizon": 0}])
def test_the_test_rows_give_the_test_split_after_a_trip_through_json(tmp_path, flags):
    data = read(tmp_path, spelled(FRAME, "%d.%m.%y %H:%M"), **{**FORECAST, **flags})
    adapter = pydantic.TypeAdapter(Schema)
    schema = adapter.validate_json(adapter.dump_json(data.schema))
    assert schema == data.schema
    assert hash(schema) == hash(data.schema)
    new = read_table(FRAME[80 - 3 - schema.target.horizons[0] :], schema, labelled=True)
    np.testing.assert_array_equal(new.x[:], data.test.x[:], strict=True)
    np.testing.assert_array_equal(new.y, data.test.y, strict=True)


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(1, 6), st.sets(st.integers(1, 99), max_size=20))
def test_any_order_of_rows_and_columns_gives_the_windows_that_pandas_does(seed, window, gaps):
    a = FRAME.assign(site="a", load=FRAME.load.mask(FRAME.index.isin(gaps)))
    frame = pd.concat([a, FRAME[30:].assign(site="b")], ignore_index=True)
    schema = learn(frame, window=window, group="site").schema
    mixed = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    new = read_table(mixed, schema, labelled=False)
    ends = frame[frame.groupby("site").cumcount() >= window - 1]
    rows = pd.get_dummies(frame[["load", "power", "sky"]].ffill()).to_numpy("float32")
    np.testing.assert_array_equal(new.x[:], [rows[i + 1 - window : i + 1] for i in ends.index])
    pd.testing.assert_frame_equal(
        pd.DataFrame(new.keys), ends[["date", "site"]].reset_index(drop=True)
    )


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.assign(extra=["1,234", "987"] * 50, when=["01/02/2024", "02/01/2024"] * 50),
        FRAME.rename(columns=str.upper)[::-1],
        spelled(FRAME, "%m/%d/%Y %H:%M"),
        "A title, of sorts\n" + FRAME.to_csv(index=False),
    ],
    ids=["decimal commas", "extra columns", "capitals", "other dates", "title"],
)
def test_a_file_in_another_form(tmp_path, text):
    schema = read(tmp_path, spelled(FRAME, "%d/%m/%Y %H:%M")).schema
    for each in (schema, FORECASTER):
        np.testing.assert_array_equal(read_table(write(tmp_path, text), each, False).x.rows, ROWS)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_dates_that_could_be_read_either_way_keep_the_learnt_format(tmp_path, form):
    schema = read(tmp_path, spelled(HOURS, form), **FORECAST, time="date").schema
    week = HOURS[:7].assign(date=pd.date_range("2024-03-04", periods=7))
    new = read_table(write(tmp_path, spelled(week, form)[::-1]), schema, False)
    assert new.x.rows[:, -1].tolist() == list(range(7))
    assert new.keys["date"].tolist() == spelled(week, form).date[3:].tolist()
    with pytest.raises(ValueError, match="day or the month first"):
        read_table(write(tmp_path, spelled(week, form)), learn(HOURS, time="date").schema, False)


def test_numbers_that_could_be_read_either_way_keep_the_learnt_mark(tmp_path):
    schema = read(tmp_path, FRAME.to_csv(sep=";", decimal=",")).schema
    text = FRAME.assign(load=1, power="1.234").to_csv(sep=";")
    assert read_table(write(tmp_path, text), schema, False).x.rows[0, 1] == 1234


def test_a_gap_does_not_settle_a_mark_that_training_left_open(tmp_path):
    schema = learn(FRAME).schema
    text = FRAME.assign(load=["1.234", "-", "987", "5"] * 25).to_csv(sep=";", decimal=",")
    assert read_table(write(tmp_path, text), schema, False).x.rows[0, 0] == 1234


def test_new_categories_and_empty_columns(tmp_path):
    frame = FRAME[:4].assign(load=None, sky=["SUN", None, "hail", None])
    for source in (frame, write(tmp_path, frame)):
        new = read_table(source, FORECASTER, False)
        assert new.x.rows[:, 2:].tolist() == [[0, 1], [0, 1], [0, 0], [0, 0]]
        np.testing.assert_allclose(new.x.rows[:, 0], FRAME.load[:72].median(), rtol=1e-6)
        assert "'sky': training never saw 'hail'." in new.notes


@pytest.mark.parametrize("labels", [["a", "b", "c"], [1, 2, 3]])
def test_a_class_needs_no_target_and_may_be_new(tmp_path, labels):
    schema = learn(FRAME.assign(power=labels[:2] * 50)).schema
    assert len(read_table(write(tmp_path, FRAME.drop(columns="power")), schema, False).x) == 97
    new = read_table(FRAME[:6].assign(power=labels * 2), schema, True)
    np.testing.assert_array_equal(new.y, np.int32([0, 1, -1]), strict=True)
    assert f"'power': training never saw '{labels[2]}'." in new.notes


@pytest.mark.parametrize(
    "columns", [["power", "date", "load"], ["power", "load"], ["load", "power"]]
)
def test_the_last_row_may_lack_its_target(tmp_path, columns):
    schema = learn(FRAME[columns]).schema
    path = write(tmp_path, FRAME.assign(power=FRAME.power[:99])[columns])
    new = read_table(path, schema, False)
    assert (len(new.x), len(read_table(path, schema, True).y)) == (96, 95)
    if "date" not in columns:
        assert new.keys["row"].tolist() == list(range(3, 99))


def test_rows_after_a_groups_last_target_are_the_future():
    early = FRAME.assign(
        site="a", power=FRAME.power.mask((FRAME.index >= 90) | (FRAME.index == 50))
    )
    frame = pd.concat([early, FRAME.assign(site="b")])
    schema = learn(frame, group="site").schema
    new = read_table(frame[::-1], schema, False)
    assert list(new.keys["date"]) == [*FRAME.date[3:90], *FRAME.date[3:]]
    assert "'power': empty in 10 row(s) at the end, which are the future." in new.notes
    with pytest.raises(ValueError, match="window of 4 rows that ends with a value of 'power'"):
        read_table(early[88:], schema, False)


@pytest.mark.parametrize("way", [1, -1])
def test_columns_of_two_levels(way):
    frame = FRAME.set_index("date")
    one = frame.set_axis(pd.MultiIndex.from_tuples([(x, "AAA")[::way] for x in frame]), axis=1)
    assert_same(learn(one), learn(FRAME))
    two = pd.concat({"AAA": frame, "BBB": frame}, axis=1).swaplevel(axis=1).reset_index()
    with pytest.raises(ValueError, match="'power AAA'"):
        learn(two)
    for target in ("power BBB", ("power", "BBB")):
        data = learn(two, target=target)
        np.testing.assert_array_equal(data.test.y, learn(FRAME).test.y)
        assert len(read_table(two, data.schema, True).y) == 96


def test_each_group_is_an_example():
    frame = visits()
    data = learn_table(frame, Question(**GROUPED), 0)
    new = read_table(frame.drop(columns="outcome")[::-1], data.schema, False)
    last = frame.groupby("patient").step.max()
    assert (list(new.keys["patient"]), list(new.keys["step"])) == (list(last.index), list(last))
    test = read_table(frame[frame.mark.isin(data.test.x.rows[:, 1])], data.schema, True)
    np.testing.assert_array_equal(test.x[:], data.test.x[:])
    np.testing.assert_array_equal(test.y, data.test.y)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME[["power", "sky"]], "lacks 'date', 'load', which the model needs"),
        (FRAME[:3], "window of 4 rows, but the table has 3"),
        (FRAME[:4], "No example has a known 'power'"),
        (FRAME.assign(load="high"), "'high' in the column 'load', which is not a number"),
        (FRAME.assign(date="soon"), "'soon' in the column 'date', which is not a date"),
    ],
)
def test_what_is_lacking_is_named(tmp_path, frame, message):
    for source in (frame, write(tmp_path, frame)):
        with pytest.raises(ValueError, match=message):
            read_table(source, FORECASTER, labelled=True)


TYPED = FRAME.assign(
    count=pd.array([1, None, 3, 9] * 25, "Int64"),
    is_on=pd.array([True, None, False, True] * 25, "boolean"),
    size=pd.Categorical([2.5, 1, None, 4] * 25),
)
FRAMES = {
    "plain": TYPED,
    "objects": TYPED.astype(object),
    "strings": TYPED.astype("string"),
    "categories": TYPED.astype("category"),
    "zone": TYPED.assign(date=TYPED.date.dt.tz_localize("Asia/Tokyo")),
    "index": TYPED.set_index("date")[::-1],
    "index and column": TYPED.set_index("date", drop=False),
    "unnamed index": TYPED.set_index("date").rename_axis(None)[::-1],
    "periods": TYPED.set_index("date").to_period("h")[::-1],
    "levels": TYPED.assign(meter="m").set_index(["meter", "date"]),
}


@pytest.mark.parametrize("name", mostly_slow(FRAMES, quick=2))
def test_a_frame_is_read_as_its_file_is(tmp_path, name):
    frame = FRAMES[name].copy()
    data = learn(frame)
    pd.testing.assert_frame_equal(frame, FRAMES[name])
    assert_same(data, read(tmp_path, TYPED))
    text = frame.to_csv(index=name in ("index", "unnamed index", "periods", "levels"))
    expected = read_table(frame, read(tmp_path, text).schema, False)
    np.testing.assert_array_equal(
        read_table(write(tmp_path, text), data.schema, False).x[:], expected.x[:]
    )


def test_an_arrow_frame_is_read_as_its_file_is(tmp_path):
    pytest.importorskip("pyarrow", exc_type=ImportError)
    frame = TYPED.convert_dtypes(dtype_backend="pyarrow")
    frame["date"] = frame.date.dt.tz_localize("Asia/Tokyo")
    data, expected = learn(frame, time="date"), read(tmp_path, TYPED, **FORECAST, time="date")
    assert_same(data, expected)
    np.testing.assert_array_equal(
        read_table(frame, expected.schema, False).x[:],
        read_table(write(tmp_path, TYPED), data.schema, False).x[:],
    )


def test_an_unnamed_index_of_durations_orders_the_rows():
    frame = FRAME.drop(columns="date").set_axis(pd.to_timedelta(FRAME.index / 4, "s"))
    assert_same(learn(frame[::-1]), learn(FRAME))


def test_unnamed_levels_can_be_named_by_their_place(tmp_path):
    frame = pd.concat({site: FRAME.set_index("date").rename_axis(None) for site in "ab"})
    with pytest.raises(ValueError, match=r"--group '\(column 1\)'"):
        learn(frame)
    expected = read(tmp_path, frame.to_csv(), **FORECAST, group="(column 1)")
    assert_same(learn(frame, group="(column 1)"), expected)


def test_categories_that_another_program_turned_into_numbers():
    frame = FRAME.assign(code=["01", "02", "x1", "02"] * 25, is_on=[True, False] * 50)
    schema, new = learn(frame).schema, frame[frame.code != "x1"]
    np.testing.assert_array_equal(
        read_table(new.astype({"code": float, "is_on": int}), schema, False).x.rows,
        read_table(new, schema, False).x.rows,
    )


def test_a_forecast_with_no_dates_is_told_that_it_has_no_calendar():
    notes = learn(FRAME.assign(date=45_000 + FRAME.index), horizon="1:2").notes
    assert "the model sees no calendar" in " ".join(notes)


def test_labels_need_not_be_strings_and_keys_keep_their_type():
    frame = FRAMES["zone"].iloc[:, :3].set_axis([0, 1, 2], axis=1)
    keys = read_table(frame, learn(frame, target=2).schema, False).keys
    pd.testing.assert_extension_array_equal(keys["0"], frame[0].array[3:])


def test_a_range_of_horizons_never_straddles_a_cut():
    data = learn(FRAME, horizon=range(1, 4))
    assert data.schema.target.outputs == ("power+1", "power+2", "power+3")
    for split, start, stop in [
        (data.train, 4, 72),
        (data.validation, 72, 80),
        (data.test, 80, 100),
    ]:
        np.testing.assert_array_equal(split.y, [ROWS[i : i + 3, 1] for i in range(start, stop - 2)])
        np.testing.assert_array_equal(split.x[:][:, -1, :4], ROWS[start - 1 : stop - 3])
    with pytest.raises(ValueError, match=r"range of horizons .* 'sky' is a class"):
        learn(FRAME, target="sky", horizon="1:3")


def test_the_calendar_is_the_local_time(tmp_path):
    dates = pd.date_range("2021", periods=1500, freq="1030min", tz="Europe/Berlin")
    frame = series(1500).assign(date=dates).rename(columns={"load": "hour_of_day"})
    hours = dates.hour + dates.minute / 60
    expected = np.transpose([hours, dates.day_of_week + hours / 24, dates.day_of_year - 1])
    apart = spelled(frame, "%d.%m.%Y").assign(at=dates.strftime("%H:%M"))
    for source in (frame, frame.astype({"date": str}), apart):
        schema = learn(source, horizon="1:2").schema
        assert [(each.name, each.period) for each in schema.features[4:]] == [
            ("hour_of_day_", 24),
            ("day_of_week", 7),
            ("day_of_year", 365.25),
        ]
        assert schema.source.seconds_per_row == 1030 * 60
        np.testing.assert_allclose(read_table(source, schema, False).x.rows[:, 4:], expected, 1e-6)


@pytest.mark.parametrize(
    ("step", "periods"), [("min", [24]), ("D", [7]), ("MS", [365.25]), ("YS", [])]
)
def test_the_calendar_has_the_cycles_that_training_sees(step, periods):
    frame = spelled(
        FRAME.assign(date=pd.date_range("1990", periods=100, freq=step)), "%m/%d/%Y %H:%M"
    )
    assert [each.period for each in learn(frame, time="date").schema.features[4:]] == periods
    assert len(learn(frame).schema.features) == 4


def test_only_slow_reading_shows_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(files, "_BLOCK_ROWS", 10)
    for seconds, titles in [(3600, []), (0, ["Reading rows", "Reading columns"])]:
        monkeypatch.setattr(progress, "_SECONDS_UNSEEN", seconds)
        rows = read_table(write(tmp_path, FRAME), FORECASTER, False).x.rows
        np.testing.assert_array_equal(rows, ROWS)
        assert [line.split(":")[0] for line in capsys.readouterr().err.splitlines()] == titles
