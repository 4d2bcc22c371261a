"""The same table, saved in other ways, gives the same dataset or an error that names the cause."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table import files
from keras_ttrnn.data.table.cells import LIMITS
from keras_ttrnn.data.table.reading import learn_table
from tests.data.table.samples import FORECAST, assert_same, mostly_slow, read, series, visits

FRAME = series()
TEXT = FRAME.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
EXPECTED = learn_table(FRAME, Question(**FORECAST), 0)


def workbook():
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame({"About": ["Readings"]}).to_excel(writer, sheet_name="Cover")
        FRAME.to_excel(writer, sheet_name="Data", startrow=2, startcol=1)
    return file.getvalue()


def numbers(spell, **options):
    frame = FRAME.assign(load=FRAME.load.map(spell), power=FRAME.power.map(spell))
    return frame.to_csv(index=False, **options)


def dates(form):
    return FRAME.assign(date=FRAME.date.dt.strftime(form))


def changed(column, row, text):
    return FRAME.assign(**{column: FRAME[column].astype(str).mask(FRAME.index == row, text)})


FILES = {
    "commas": TEXT,
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": numbers("{:,}".format),
    "points": numbers(lambda x: f"{x:_}".replace(".", ",").replace("_", "."), sep=";"),
    "spaces": numbers(lambda x: f"{x:_}".replace("_", "\xa0").replace("-", "\N{MINUS SIGN}")),
    "accounts": numbers(lambda x: f"(${-x})" if x < 0 else f"${x:,}"),
    "title": f"power\nExported, by me,,\n\n{TEXT}",
    "units": f"{HEADER}\n,kW,W,\n{BODY}",
    "footer": f"{TEXT}Total,12,3456,\n\nSource: the meter\n",
    "statistics": f"{TEXT}Min,-50,500,\nMax,50,3000,\n",
    "bare total": FRAME.drop(columns="date").to_csv(index=False) + ",175000,\n",
    "empty rows": TEXT.replace("\n", "\n,,,\n \n"),
    "header again": TEXT.replace("\n2024-02-01", f"\n{HEADER}\n2024-02-01"),
    "loose": TEXT.replace(",", " , ").replace("\n", ",\r"),
    "index": FRAME.to_csv(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no bom": TEXT.encode("utf-16-be"),
    "latin-1": TEXT.encode("latin-1"),
    "spellings": TEXT.replace("sun", "Sun.", 1).replace("ö", "o\u0308", 1),
    "xlsx": workbook(),
}
CALENDAR = {part: getattr(FRAME.date.dt, part) for part in ("hour", "day", "month", "year")}
TIMES = {
    "iso": FRAME,
    "zones": FRAME.assign(date=FRAME.date.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT+5")),
    "day first": dates("%d.%m.%y %H:%M"),
    "month first": dates("%m/%d/%Y %I:%M %p"),
    "names": dates("%A, %d %B %Y %H:%M:%S +0100"),
    "date and clock": dates("%Y/%m/%d").assign(at=FRAME.date.dt.strftime("%H:%M")),
    "date and hour": dates("%Y%m%d").assign(hour=FRAME.date.dt.hour),
    "unix": dates("%Y%j%H").rename(columns={"date": "timestamp"}),
    "calendar": FRAME.drop(columns="date").assign(**CALENDAR),
    "id": FRAME.drop(columns="date").assign(id=range(1, 101)),
}
MIXED = np.random.default_rng(0).permutation(100)
SORTED_TIMES = {
    "days that repeat": dates("%Y-%m-%d"),
    "weeks": dates("%G-W%V"),
    "year first": dates("%y-%m-%d %H:%M"),
    "quarters": FRAME.assign(date=[f"Q{i % 4 + 1} {2000 + i // 4}" for i in range(100)]),
    "periods": FRAME.drop(columns="date").assign(p=pd.period_range("2000", periods=100, freq="Q")),
    "a second date": dates("%Y-%m-%d").assign(edited=FRAME.date.to_numpy()[MIXED]),
    "midnight": FRAME.assign(date=pd.date_range("2024", periods=100, freq="h").strftime("%H:%M")),
    "seconds": FRAME.drop(columns="date").assign(run_time=np.arange(100) // 3),
}


@pytest.mark.parametrize("name", FILES)
def test_another_file(tmp_path, name):
    assert_same(read(tmp_path, FILES[name]), EXPECTED)


@pytest.mark.parametrize("rows", [7, 50, 101])
def test_margins_beside_the_ends_of_blocks(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(files, "_BLOCK_ROWS", rows)
    assert_same(read(tmp_path, f"{FILES['units']}Min,-50,500,\nMax,50,3000,\n"), EXPECTED)


@pytest.mark.parametrize("name", mostly_slow(TIMES, quick=3))
def test_shuffled_rows(tmp_path, name):
    assert_same(read(tmp_path, TIMES[name].sample(frac=1, random_state=0)), EXPECTED)


@pytest.mark.parametrize("name", mostly_slow(SORTED_TIMES))
def test_newest_first(tmp_path, name):
    assert_same(read(tmp_path, SORTED_TIMES[name][::-1]), EXPECTED)


def test_quarters_have_no_gaps(tmp_path):
    assert "gap" not in " ".join(read(tmp_path, SORTED_TIMES["quarters"]).notes)


def test_dates_sorted_as_text_still_have_the_day_first(tmp_path):
    assert_same(read(tmp_path, TIMES["day first"].sort_values("date")), EXPECTED)


def test_the_files_order_tells_the_day_from_the_month(tmp_path):
    days = pd.date_range("2024", periods=400)
    frame = FRAME.assign(date=days[days.day <= 12][:100].strftime("%m/%d/%Y"))
    assert_same(read(tmp_path, frame), EXPECTED)


@pytest.mark.parametrize(
    "column",
    [
        {"T": MIXED / 4},
        {"hours": MIXED / 4},
        {"steps": MIXED * 90},
        {"duration": [f"{i // 60}:{i % 60:02}" for i in MIXED]},
        {"repaired": FRAME.date.where(MIXED < 10)},
    ],
    ids=lambda column: next(iter(column)),
)
def test_what_only_looks_like_the_time_orders_nothing(tmp_path, column):
    frame = FRAME.drop(columns="date").assign(**column)
    np.testing.assert_array_equal(read(tmp_path, frame).test.y, EXPECTED.test.y)


@pytest.mark.parametrize(
    ("frame", "note"),
    [
        (FRAME[::-1], "which were newest first"),
        (FRAME.iloc[MIXED], "which were out of order"),
        (FRAME.drop([7, 8, 30]), "has 2 longer gap"),
        (dates("%Y-%m-%d"), "repeats in 29 of the rows"),
    ],
)
def test_the_notes_say_how_the_time_runs(tmp_path, frame, note):
    assert note in " ".join(read(tmp_path, frame).notes)


def test_a_lone_column_may_have_decimal_commas(tmp_path):
    text = FRAME[["power"]].to_csv(index=False, sep=";", decimal=",")
    np.testing.assert_array_equal(read(tmp_path, text).test.y, EXPECTED.test.y)


def test_other_columns_tell_what_a_mark_means(tmp_path):
    frame = FRAME.assign(load=["1.234", "987"] * 50)
    assert read(tmp_path, frame.to_csv(sep=";", decimal=",")).train.x.rows[0, 0] == 1234
    assert read(tmp_path, frame.to_csv(sep=";")).train.x.rows[0, 0] == np.float32(1.234)


def test_a_workbooks_own_numbers_are_never_in_doubt(tmp_path):
    typed = {"load": ["1,5", "2"] * 50, "count": ["1.234", "987"] * 50}
    file = io.BytesIO()
    pd.DataFrame({**typed, "power": [1.234, 987] * 50}).to_excel(file)
    rows = read(tmp_path, file.getvalue()).train.x.rows
    np.testing.assert_array_equal(rows[0], np.float32([1.5, 1234, 1.234]))


def test_a_last_row_of_the_class_average_is_no_footer(tmp_path):
    frame = FRAME.assign(sky=["good", "average"] * 50)[["sky", "load", "power"]]
    assert len(read(tmp_path, frame).test.y) == 20


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (BODY, "--target 'power' does not name one column"),
        (changed("load", 5, "about\x1b 3"), r"Row 7 has 'about\\x1b 3' in the column 'load'"),
        (changed("date", 5, "2024-02-30"), "Row 7 has '2024-02-30' .* not a date"),
        (FRAME.assign(date=["01/02/2024", "02/01/2024"] * 50), "day or the month first"),
        (FRAME.drop(columns="date").assign(seen=FRAME.date[MIXED > 20]), "'seen' .* empty in 21"),
        (pd.concat([FRAME, FRAME]), "several series.* --group"),
        (FRAME.assign(date=["Q1 24", "Q2 23"] * 50), "cannot be read, such as 'Q1 24'"),
        (FRAME[["sky"]].assign(power=["1,234", "987"] * 50), "'1,234' .* thousands separator"),
        (FRAME.to_csv(index=False, decimal=",").replace('"', ""), "Row 2 has 6 cells"),
        (TEXT.replace(",sun", ',"sun', 1), "stray quote"),
        (gzip.compress(TEXT.encode()), "compressed"),
        (workbook()[:2000], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_file_that_cannot_be_trusted(tmp_path, table, message):
    with pytest.raises(ValueError, match=message) as raised:
        read(tmp_path, table)
    assert str(raised.value).isprintable()


@pytest.mark.parametrize(
    ("value", "name", "what"),
    [
        (999, "tabs", "bytes"),
        (999, "xlsx", "bytes unpacked"),
        (99, "tabs", "rows"),
        (99, "xlsx", "rows"),
        (3, "tabs", "columns"),
        (399, "tabs", "cells"),
        (399, "xlsx", "cells"),
    ],
)
def test_limits(tmp_path, monkeypatch, value, name, what):
    monkeypatch.setitem(LIMITS, what, value)
    with pytest.raises(ValueError, match=f"more than {value} {what}, which is the limit"):
        read(tmp_path, FILES[name])


def test_the_limit_on_a_group(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows in a group", 5)
    with pytest.raises(ValueError, match="more than 5 rows in a group"):
        read(tmp_path, visits(), target="outcome", group="patient")
