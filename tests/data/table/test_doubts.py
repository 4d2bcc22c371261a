"""Tables that invite a wrong guess are read rightly, or refused with the flag that settles it."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table.cells import LIMITS
from keras_ttrnn.data.table.reading import learn_table, read_table
from tests.data.table.samples import (
    FORECAST,
    assert_same,
    mostly_slow,
    names,
    read,
    series,
    splits,
    write,
)

POWER = series(120)[["power"]]
STEPS = np.arange(120)
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]


def times(start, step, form, zone=None):
    return pd.date_range(start, periods=120, freq=step, tz=zone).strftime(form)


def autumn(form, step="10min"):
    return times("2024-10-26 20:00", step, form, "Europe/Berlin")


def assert_in_order(folder, frame, **flags):
    data = read(folder, frame, **FORECAST, **flags)
    y = np.concatenate([split.y[:, 0] for split in splits(data)])
    np.testing.assert_array_equal(y, POWER.power[4:].astype("float32"))
    return data.schema


TIMES = {
    "the last century": {"date": times("1950", "120D", "%d/%m/%y")},
    "eight digits": {"date": times("2020-11-01", "D", "%d%m%Y")},
    "six digits": {"date": times("2020-11-01", "D", "%d%m%y")},
    "digits past midnight": {"time": times("2020-01-01 23:00", "min", "%H%M%S")},
    "four times a day": {"time": times("2020", "6h", "%H:%M")},
    "autumn": {"date": autumn("%Y-%m-%d %H:%M")},
    "autumn by half hours": {"date": autumn("%d.%m.%Y %H:%M", "30min")},
    "autumn with zones": {"date": autumn("%Y-%m-%d %H:%M:%S %Z")},
    "autumn in two columns": {"date": autumn("%Y-%m-%d"), "time": autumn("%H:%M")},
    "weeks": {"when": times("2024", "W", "%G-W%V")},
    "german": {"when": [f"{GERMAN[i % 12]} {2014 + i // 12}" for i in STEPS]},
    "dotted clock": {"when": times("2024-01-03", "7h", "%d.%m.%Y %H.%M")},
    "unix": {"when": 1700212400 + 600 * STEPS},
    "eight digits, by any name": {"when": times("2020-11-01", "D", "%d%m%Y")},
    "twelve digits": {"date": times("2020-11-01", "7h", "%d%m%Y%H%M")},
    "basic ISO": {"when": times("2020-11-01", "h", "%Y%m%dT%H%M%S")},
    "month, point, year": {"date": times("2010", "MS", "%m.%Y")},
    "hours past midnight": {"time": times("2020-01-01 23:00", "min", "%H.%M")},
    "autumn in digits": {"date": autumn("%Y%m%d%H%M")},
    "ds": {"ds": 3 * STEPS},
}


@pytest.mark.parametrize("name", mostly_slow(TIMES))
def test_oldest_first_and_newest_first(tmp_path, name):
    frame = POWER.assign(**TIMES[name])
    for way in (1, -1):
        schema = assert_in_order(tmp_path, frame[::way])
        new = read_table(write(tmp_path, frame[::-way]), schema, False)
        np.testing.assert_array_equal(new.x.rows[:, 0], POWER.power.astype("float32"))


@pytest.mark.parametrize(
    "columns",
    mostly_slow(
        [
            {"Year": 1990 + STEPS // 4, "Quarter": [f"Q{i % 4 + 1}" for i in STEPS]},
            {"Year": 1990 + STEPS // 12, "Monat": GERMAN * 10},
            {"date": times("2024", "h", "%Y-%m-%d"), "hour": STEPS % 24},
            {
                "date": times("2024", "h", "%Y-%m-%d"),
                "hour": [f"{i % 24}-{i % 24 + 1}" for i in STEPS],
            },
            {"date": times("2024", "h", "%Y-%m-%d"), "hour": times("2024", "h", "%I %p")},
            {"date": times("2024", "h", "%Y-%m-%d"), "Hour Ending": STEPS % 24 + 1},
            {"date": times("2024", "30min", "%Y-%m-%d"), "SettlementPeriod": STEPS % 48 + 1},
            {
                "date": times("2024", "30min", "%F"),
                "hour": STEPS // 2 % 24,
                "minute": STEPS % 2 * 30,
            },
        ],
        quick=2,
    ),
)
def test_two_columns_that_run_opposite_ways(tmp_path, columns):
    frame = POWER.assign(**columns)
    mixed = frame.sort_values(next(iter(columns)), ascending=False, kind="stable")
    assert_same(read(tmp_path, mixed), read(tmp_path, frame))
    assert_in_order(tmp_path, frame.sample(frac=1, random_state=0))
    schema = assert_in_order(tmp_path, mixed, time=list(columns))
    assert not {feature.name for feature in schema.features} & set(columns)


@pytest.mark.parametrize(
    ("column", "way"),
    mostly_slow(
        [
            ({"when": [f"Hafta {i % 50} / {2000 + i // 50}" for i in STEPS]}, -1),
            ({"when": 1700212400 + STEPS**2}, -1),
            ({"when": 45_000 + STEPS / 24}, -1),
            ({"when": times("2010", "MS", "%Y%m")}, -1),
            ({"when": times("2020-11-01", "D", "%d%m%y")}, -1),
            ({"when": times("2020", "7h", "%a %b %d %H:%M:%S %Y")}, -1),
            ({"day": STEPS // 24}, -1),
            ({"sample": STEPS}, -1),
            ({"trial": STEPS // 10}, -1),
            ({"n": STEPS**2}, -1),
            ({"heure": STEPS % 24}, -1),
            ({"jahr": 2023 + STEPS // 60}, -1),
            ({"t": 20 + np.sin(STEPS / 9)}, 1),
            ({"t": 20 + 70 * np.exp(-STEPS / 40)}, 1),
            ({"time": 80 + np.sin(STEPS**2)}, 1),
            ({"date": times("2020-11-01", "D", "%b %d")}, 1),
            ({"elapsed": STEPS % 40 + STEPS / 1000}, 1),
        ],
        quick=2,
    ),
)
def test_an_order_in_doubt_names_the_way_out(tmp_path, column, way):
    (name,) = column
    with pytest.raises(ValueError, match=f"in doubt.*--time.*--ignore {name}"):
        read(tmp_path, POWER.assign(**column)[::way])
    assert_in_order(tmp_path, POWER.assign(**column), ignore=name)


@pytest.mark.parametrize("time", [{"date": times("2024", "D", "%Y-%m-%d")}, {"step": STEPS}])
@pytest.mark.parametrize("is_by_time", mostly_slow([True, False]))
def test_a_series_for_each_store_and_item(tmp_path, time, is_by_time):
    frame = pd.concat(
        POWER.assign(**time, store=store, item=item, power=POWER.power + 1e4 * (3 * store + item))
        for store in range(2)
        for item in range(3)
    )
    frame = frame.sort_index(kind="stable") if is_by_time else frame
    for group in ((), "store"):
        with pytest.raises(ValueError, match=r"--group store item\."):
            read(tmp_path, frame, **FORECAST, group=group)
    for split in splits(read(tmp_path, frame, **FORECAST, group=["store", "item"])):
        assert (split.x[:][..., 0] // 1e4 == split.y // 1e4).all()


def test_a_meters_steps_survive(tmp_path):
    meter = 500_000_003.4 + 5.7 * STEPS
    data = read(tmp_path, pd.DataFrame({"power": meter, "pressure": 101_325 + POWER.power / 100}))
    (power, pressure), offset = data.schema.features, data.schema.target.offset
    assert (power.offset, pressure.offset) == (offset, 0)
    np.testing.assert_allclose(np.diff(data.test.x.rows[:, 0]), 5.7, rtol=1e-4)
    np.testing.assert_allclose(data.test.y[:, 0].astype(float) + offset, meter[96:], 0, 1e-3)


def test_thousands_beside_decimals(tmp_path):
    frame = POWER.assign(count=["970", "980", "1.000", "1.010"] * 30, latitude="52.5200")
    with pytest.raises(ValueError, match=r"'1\.000' in the column 'count' may have"):
        read(tmp_path, frame.to_csv(sep=";"))


@pytest.mark.parametrize(
    ("cells", "classes"),
    [
        (["EU", "NA", "AS"], ("AS", "EU", "NA")),
        (["YES", "NA", "NO"], ("NO", "YES")),
        (["250.1", "250.10"], ("250.1", "250.10")),
        (["1", "1.0", "2"], (1, 2)),
        (["0", "-0.0", "9999"], (0, 9999)),
    ],
)
def test_classes_that_look_like_something_else(tmp_path, cells, classes):
    frame = POWER.assign(label=np.resize(cells, 120))
    data = read(tmp_path, frame, target="label", window=4, target_is="class")
    assert data.schema.target.classes == classes
    assert set(data.test.y) == set(range(len(classes)))


def test_a_short_row_and_a_raised_digit_are_named(tmp_path):
    lines = series().to_csv(index=False).splitlines()
    for row, message in [("1,sun", "Row 7 has 3 cells"), ("10³,1,sun", "Row 7 has '10³'")]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, "\n".join([*lines[:6], f"2024-01-04 13:00:00,{row}", *lines[7:]]))


def test_a_file_may_drop_its_empty_last_cells(tmp_path):
    text = series().assign(remark=["checked"] + [""] * 99).to_csv(index=False)
    assert_same(read(tmp_path, text.replace(",\n", "\n")), read(tmp_path, text))


@pytest.mark.parametrize(
    "form", mostly_slow(["{} kW", "{}°C", "R${}", "{} m³/h", "EUR {}", "{} dB(A)"])
)
def test_numbers_with_a_unit(tmp_path, form):
    frame = series()
    data = read(tmp_path, frame.assign(load=frame.load.map(form.format)))
    assert_same(data, read(tmp_path, frame))
    with pytest.raises(ValueError, match="'3 MW' in the column 'load'"):
        read_table(frame.assign(load="3 MW"), data.schema, False)


def test_labels_with_a_number_are_no_quantities(tmp_path):
    frame = POWER.assign(net=["3G", "4G"] * 60, bay=[f"B{i % 12:02}" for i in STEPS])
    assert names(read(tmp_path, frame))[:4] == ("power", "net=3G", "net=4G", "bay=B00")


@pytest.mark.parametrize(
    ("name", "word", "encoding"),
    mostly_slow(
        [
            ("Temp °C", "x", "cp1252"),
            ("load", "21.5°C", "cp1252"),
            ("load", "£ or €", "cp1252"),
            ("température", "été", "cp1252"),
            ("Größe", "bewölkt", "cp1252"),
            ("нагрузка", "снег", "cp1251"),
            ("気温", "晴れ", "cp932"),
            ("温度", "晴天", "gbk"),
            ("нагрузка", "снег", "utf-16-le"),
        ],
        quick=2,
    ),
)
def test_an_encoding(tmp_path, name, word, encoding):
    text = series().replace("snö", word).rename(columns={"load": name}).to_csv(index=False)
    data = read(tmp_path, text.encode(encoding))
    assert_same(data, read(tmp_path, text))
    few = "\n".join(text.splitlines()[:5]).encode(encoding)
    new = read_table(write(tmp_path, few), data.schema, False)
    np.testing.assert_array_equal(new.x.rows, data.train.x.rows[:4])


@pytest.mark.parametrize("count", [STEPS, 5 * STEPS, None], ids=["counter", "input", "new"])
def test_new_rows_whose_count_falls(tmp_path, count):
    frame = POWER.assign(left=STEPS[::-1], level=STEPS**2 % 89)
    learnt = frame if count is None else frame.assign(n=count)
    schema = assert_in_order(tmp_path, learnt, ignore="left")
    new = frame.assign(n=STEPS, level=STEPS[::-1], remark=["1,234", "987"] * 60)
    assert len(read_table(write(tmp_path, new), schema, False).x) == 117
    for source in (new[::-1], write(tmp_path, new[::-1])):
        with pytest.raises(ValueError, match="'n' runs backwards"):
            read_table(source, schema, False)


def test_a_temperature_named_t_does_not_order_a_days_rows(tmp_path):
    warmth = np.random.default_rng(0).uniform(0, 12, 120).round(1)
    schema = assert_in_order(tmp_path, POWER.assign(date=times("2024", "6h", "%F"), t=warmth))
    assert [feature.name for feature in schema.features] == ["power", "t"]


def test_an_evenly_spaced_t_is_a_time(tmp_path):
    assert_in_order(tmp_path, POWER.assign(t=STEPS / 50).sample(frac=1, random_state=0))


SHARES = 20 + STEPS * 7 % 60
PERCENTS = np.array([f"{share}%" for share in SHARES])


def test_a_percentage_has_one_value(tmp_path):
    plain, book = POWER.assign(wet=SHARES / 100), io.BytesIO()
    plain.to_excel(book, index=False)
    mixed = POWER.assign(wet=np.where(STEPS % 3, PERCENTS, (SHARES / 100).astype(str)))
    forms = [plain, book.getvalue(), mixed, POWER.assign(wet=PERCENTS)]
    schemas = [read(tmp_path, learnt).schema for learnt in forms]
    for schema, new in itertools.product(schemas, forms):
        rows = read_table(write(tmp_path, new), schema, False).x.rows
        np.testing.assert_array_equal(rows, plain.astype("float32"))
    with pytest.raises(ValueError, match="'20' in the column 'wet', which is not in '%'"):
        read_table(POWER.assign(wet=SHARES), schema, False)


def test_a_percentage_takes_the_scale_of_bare_numbers_up_to_100(tmp_path):
    schema = learn_table(POWER.assign(wet=SHARES), Question(**FORECAST), 0).schema
    rows = read_table(POWER.assign(wet=PERCENTS), schema, False).x.rows
    np.testing.assert_array_equal(rows[:, 1], SHARES)


@pytest.mark.parametrize("every", mostly_slow([2, 5, 120]))
@pytest.mark.parametrize(
    "forms", [("{}k", "{}000"), ("{}000", "{}k"), ("{}k", "{}M"), ("${}", "¥{}"), ("${}", "${}k")]
)
def test_two_units_in_one_column(tmp_path, forms, every):
    cells = [forms[step % every == 1].format(share) for step, share in enumerate(SHARES)]
    with pytest.raises(ValueError, match=r"Row \d+ has '.+' in the column 'cost'.* one unit"):
        read(tmp_path, POWER.assign(cost=cells))


@pytest.mark.parametrize(
    ("learnt", "new", "is_read"),
    mostly_slow(
        [
            ("${}", "¥{}", False),
            ("{}k", "{}000", False),
            ("{}000", "{}k", False),
            ("${}", "{}", True),
            ("{}", "${}", True),
            ("{} kW", "{}", True),
            ("${}k", "${}k", True),
        ],
        quick=2,
    ),
)
def test_new_rows_in_another_unit(tmp_path, learnt, new, is_read):
    schema = read(tmp_path, POWER.assign(cost=list(map(learnt.format, SHARES)))).schema
    path = write(tmp_path, POWER.assign(cost=list(map(new.format, SHARES))))
    for source in (path, pd.read_csv(path)):
        if is_read:
            np.testing.assert_array_equal(read_table(source, schema, False).x.rows[:, 1], SHARES)
        else:
            with pytest.raises(ValueError, match=f"'{new.format(20)}' in the column 'cost'"):
                read_table(source, schema, False)


@pytest.mark.parametrize("code", mostly_slow([-9999, -999, -99.9, 9999.9]))
def test_a_code_for_a_gap(tmp_path, code):
    gaps = series().astype({"power": "float32"})
    gaps.loc[[5, 6, 40, 90], ["load", "power"]] = np.nan
    coded = gaps.fillna({"load": code, "power": code})
    data = read(tmp_path, coded)
    assert_same(data, read(tmp_path, gaps))
    assert f"'load', 'power': {code} is read as a gap." in data.notes
    clean = read(tmp_path, series()).schema
    new, expected = (read_table(each, clean, True) for each in (coded, gaps))
    np.testing.assert_array_equal(new.x[:], expected.x[:])
    np.testing.assert_array_equal(new.y, expected.y)


def test_nines_among_their_like_are_readings(tmp_path):
    others = {"depth": -999 + STEPS**2 % 89, "price": [5, 99.99, 999] * 40, "sum": STEPS * 99}
    frame = POWER.assign(**others)
    np.testing.assert_array_equal(read(tmp_path, frame).train.x.rows, frame[:86].astype("float32"))


@pytest.mark.parametrize("target_is", [None, "class"])
@pytest.mark.parametrize("labels", [["007", "7"], ["100", "1E2"], [2**53, 2**53 + 1]])
def test_classes_stay_apart_as_written(tmp_path, labels, target_is):
    frame = POWER.assign(label=labels * 60)
    for source in (frame, write(tmp_path, frame)):
        schema = learn_table(source, Question("label", 4, target_is=target_is), 0).schema
        assert schema.target.classes == tuple(map(str, labels))
        np.testing.assert_array_equal(read_table(source, schema, True).y, STEPS[3:] % 2)


def test_a_sheet_for_each_quarter(tmp_path):
    frame, path = series(), tmp_path / "year.xlsx"
    with pd.ExcelWriter(path) as writer:
        frame[:50].to_excel(writer, sheet_name="Q1", index=False)
        frame[50:].assign(remark="x").to_excel(writer, sheet_name="Q2", index=False, startrow=2)
    with pytest.raises(ValueError, match="sheets 'Q1', 'Q2' each hold"):
        learn_table(path, Question(**FORECAST), 0)
    with pytest.raises(ValueError, match="sheets 'Q1', 'Q2' each hold"):
        read_table(path, read(tmp_path, frame).schema, False)
    with pd.ExcelWriter(path) as writer:
        frame[["power"]].describe().to_excel(writer, sheet_name="Summary")
        frame.to_excel(writer, sheet_name="Data", index=False)
    assert_same(learn_table(path, Question(**FORECAST), 0), read(tmp_path, frame))


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_a_header_that_leaves_out_the_rows_names(tmp_path, separator):
    frame = series().drop(columns="date")
    numbered = frame.set_axis([str(i * 7 % 100) for i in range(100)])
    text = numbered.to_csv(sep=separator, index_label=False, quoting=2)
    assert_same(read(tmp_path, text), read(tmp_path, frame))


@pytest.mark.parametrize(
    "values",
    [
        100 - STEPS / 2,
        5_000 - (STEPS + 0.5) ** 1.5,
        101_300 + STEPS * 7 % 90,
        np.random.default_rng(0).permutation(times("1960", "90D", "%Y%m%d").astype(int)),
    ],
    ids=["charge", "fuel", "pressure", "born"],
)
def test_a_measurement_is_not_taken_for_a_time(tmp_path, values):
    schema = assert_in_order(tmp_path, POWER.assign(other=values))
    assert [feature.name for feature in schema.features] == ["power", "other"]


def test_the_limits_allow_700_000_rows_with_three_columns_of_50_categories(monkeypatch):
    """It reads a hundredth of those rows, against a hundredth of the limits."""
    for what in ("values once each category is a feature", "cells", "rows"):
        monkeypatch.setitem(LIMITS, what, LIMITS[what] // 100)
    rng = np.random.default_rng(0)
    words = np.array([f"kind {chr(97 + i // 10)}{chr(97 + i % 10)}" for i in range(50)], object)
    frame = pd.DataFrame({name: rng.choice(words, 7_000) for name in "abc"})
    frame["power"] = rng.random(7_000)
    assert learn_table(frame, Question(**FORECAST), 0).schema.shape == (4, 151)


def test_the_limit_on_features(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "values once each category is a feature", 399)
    with pytest.raises(ValueError, match=r"more than 399 values .* --ignore"):
        read(tmp_path, series())
