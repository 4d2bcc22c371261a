"""Stored searches hold a digest of their splits, and programs feed features by position.

The digests and names here are those of the released reader. They must never change.
"""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest

from keras_ttrnn import migrations
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, from_json
from keras_ttrnn.data.table.reading import learn_table, read_table
from tests.data.table.samples import FORECAST, GROUPED, names, read, series, splits, visits, write
from tests.paths import FIXTURES

pytestmark = pytest.mark.stack

FRAME = series()
GAPS = FRAME.mask(np.arange(400).reshape(100, 4) % 19 == 0)
SITES = pd.concat([GAPS.assign(site="b"), FRAME[30:].assign(site="a")])[::-1]
QUARTERS = FRAME[["power"]].assign(
    Year=1990 + FRAME.index // 4, Quarter=["Q1", "Q2", "Q3", "Q4"] * 25
)
TABLES = {
    "gaps": (GAPS, {**FORECAST, "horizon": 3}),
    "class": (GAPS, {**FORECAST, "target": "sky"}),
    "sites": (SITES, {**FORECAST, "group": "site"}),
    "quarters": (QUARTERS, FORECAST),
    "groups": (visits(), GROUPED),
    "windows of groups": (visits(), {**GROUPED, "window": 2}),
}
RELEASED = {
    "gaps": "c80c37af7464 load power sky=snö sky=sun",
    "class": "cf952f1653a8 load power",
    "sites": "e33071e73bd3 load power sky=snö sky=sun",
    "quarters": "10129f9c1d41 power Quarter=Q1 Quarter=Q2 Quarter=Q3 Quarter=Q4",
    "groups": "e000a34b71ba pulse mark",
    "windows of groups": "200cff8323d4 pulse mark",
}


def digest(data):
    """Take all three splits in one, though stored searches hold the digest of each."""
    arrays = (array for each in splits(data) for array in (each.x.rows, each.x.starts, each.y))
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:12]


@pytest.mark.parametrize("name", TABLES)
def test_a_table(tmp_path, name):
    frame, flags = TABLES[name]
    data = read(tmp_path, frame, **flags)
    assert " ".join([digest(data), *names(data)]) == RELEASED[name]


def test_a_unix_time_that_is_a_feature_keeps_its_values(tmp_path):
    data = read(tmp_path, FRAME[["power"]].assign(created=1_700_000_000 + 60 * FRAME.index))
    assert data.train.x.rows[0, 1] == 1_700_000_000


def awkward():
    """Return a file that today's reader reads in another way, and its rows as they were read."""
    steps = np.arange(60)
    columns = {"power": 5 + steps % 7 / 2, "wet": 20 + steps % 13, "cost": 30 + steps % 11}
    rows = pd.DataFrame(
        {**columns, "left": 500 - 2 * steps, "sky": steps % 2, "sun": 1 - steps % 2}
    )
    rows.loc[9, "power"] = -9999
    cells = rows.drop(columns="sun").assign(
        wet=rows.wet.map("{}%".format),
        cost=rows.cost.map("{}k".format).mask(steps == 4, "34"),
        sky=np.where(rows.sky, "дождь", "снег"),
    )
    return cells.to_csv(index=False).encode("cp1251"), rows.to_numpy("float32")


def test_a_stored_model_reads_its_data_as_it_learnt_to(tmp_path):
    """The released reader wrote this schema for that file. Never write it again."""
    content, rows = awkward()
    stored = json.loads((FIXTURES / "format_1_awkward_schema.json").read_text())
    schema = from_json(Schema, migrations.schema(stored))
    np.testing.assert_array_equal(read_table(write(tmp_path, content), schema, False).x.rows, rows)
    search = migrations.search_settings({"data": "", "reading": None})
    reader = {name: search[name] for name in ("skipped_checks", "code_page")}
    resumed = read(tmp_path, content, **FORECAST, **reader)
    assert resumed.schema.features == schema.features
    np.testing.assert_array_equal(resumed.train.x.rows, rows[:43])


@pytest.mark.slow
def test_etth1(shared_data):
    data = learn_table(shared_data / "data" / "ETTh1.csv", Question("OT", 96, 24), 0)
    assert digest(data) == "aae7578bf276"
