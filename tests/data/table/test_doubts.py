"""Tables that invite a wrong guess are read rightly, or refused with the flag that settles it."""

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.reading import learn_table, read_table
from tests.data.table.samples import FORECAST, assert_same, names, read, series, splits, write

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


@pytest.mark.parametrize("name", TIMES)
def test_oldest_first_and_newest_first(tmp_path, name):
    frame = POWER.assign(**TIMES[name])
    for way in (1, -1):
        schema = assert_in_order(tmp_path, frame[::way])
        new = read_table(write(tmp_path, frame[::-way]), schema, False)
        np.testing.assert_array_equal(new.x.rows[:, 0], POWER.power.astype("float32"))


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": 1990 + STEPS // 4, "Quarter": [f"Q{i % 4 + 1}" for i in STEPS]},
        {"Year": 1990 + STEPS // 12, "Monat": GERMAN * 10},
        {"date": times("2024", "h", "%Y-%m-%d"), "hour": STEPS % 24},
        {"date": times("2024", "h", "%Y-%m-%d"), "hour": [f"{i % 24}-{i % 24 + 1}" for i in STEPS]},
        {"date": times("2024", "h", "%Y-%m-%d"), "hour": times("2024", "h", "%I %p")},
        {"date": times("2024", "h", "%Y-%m-%d"), "Hour Ending": STEPS % 24 + 1},
        {"date": times("2024", "30min", "%Y-%m-%d"), "SettlementPeriod": STEPS % 48 + 1},
        {"date": times("2024", "30min", "%F"), "hour": STEPS // 2 % 24, "minute": STEPS % 2 * 30},
    ],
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
    [
        ({"when": [f"Hafta {i % 50} / {2000 + i // 50}" for i in STEPS]}, -1),
        ({"when": 1700212400 + STEPS**2}, -1),
        ({"when": 45_000 + STEPS / 24}, -1),
        ({"when": times("2010", "MS", "%Y%m")}, -1),
        ({"when": times("2020-11-01", "D", "%d%m%y")}, -1),
        ({"when": times("2020", "7h", "%a %b %d %H:%M:%S %Y")}, -1),
        ({"day": STEPS // 24}, -1),
        ({"date": times("2020-11-01", "D", "%b %d")}, 1),
        ({"elapsed": STEPS % 40 + STEPS / 1000}, 1),
    ],
)
def test_an_order_in_doubt_names_the_way_out(tmp_path, column, way):
    (name,) = column
    with pytest.raises(ValueError, match=f"in doubt.*--time.*--ignore {name}"):
        read(tmp_path, POWER.assign(**column)[::way])
    assert_in_order(tmp_path, POWER.assign(**column), ignore=name)


@pytest.mark.parametrize("time", [{"date": times("2024", "D", "%Y-%m-%d")}, {"step": STEPS}])
@pytest.mark.parametrize("is_by_time", [True, False])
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


@pytest.mark.parametrize("form", ["{} kW", "{}°C", "R${}", "{} m³/h", "EUR {}", "{} dB(A)"])
def test_numbers_with_a_unit(tmp_path, form):
    frame = series()
    data = read(tmp_path, frame.assign(load=frame.load.map(form.format)))
    assert_same(data, read(tmp_path, frame))
    with pytest.raises(ValueError, match="'3 MW' in the column 'load'"):
        read_table(frame.assign(load="3 MW"), data.schema, False)


def test_labels_with_a_number_are_no_quantities(tmp_path):
    frame = POWER.assign(net=["3G", "4G"] * 60, bay=[f"B{i % 12:02}" for i in STEPS])
    assert names(read(tmp_path, frame))[:4] == ("power", "net=3G", "net=4G", "bay=B00")


def test_one_windows_byte_in_utf_8(tmp_path):
    text = series().to_csv(index=False).encode()
    assert_same(read(tmp_path, text.replace("ö".encode(), b"\xf6", 1)), read(tmp_path, text))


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


def test_700_000_rows_with_three_columns_of_50_categories():
    rng = np.random.default_rng(0)
    words = np.array([f"kind {chr(97 + i // 10)}{chr(97 + i % 10)}" for i in range(50)], object)
    frame = pd.DataFrame({name: rng.choice(words, 7_000) for name in "abc"})
    frame["power"] = rng.random(7_000)
    # A hundredth of the rows, against a hundredth of the limit.
    with pytest.MonkeyPatch.context() as patch:
        for name in ("MAX_VALUES", "MAX_CELLS", "MAX_ROWS"):
            patch.setattr(limits, name, getattr(limits, name) // 100)
        assert learn_table(frame, Question(**FORECAST), 0).schema.shape == (4, 151)


def test_the_limit_on_features(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 399)
    with pytest.raises(ValueError, match=r"more than 399 values .* --ignore"):
        read(tmp_path, series())
