"""A model that knows its data, in C."""

import re
import shutil

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from tests.export.c import programs
from tests.oracle import assert_close
from tests.tasks.samples import described, meter

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

HOSTILE = '"); */ ??/ \\\n#error é%s'

_NAMES = """
#include <stdio.h>
#include "m.h"
int main(void)
{
    static const char *const features[M_INPUTS] = M_FEATURE_NAMES;
    static const char *const classes[M_OUTPUTS] = M_CLASS_NAMES;
    static const double offsets[M_INPUTS] = M_FEATURE_OFFSETS;
    static char text[400];
    sprintf(text, "%d|%s|%s|%s|%s|%.0f", M_WINDOW, features[0], features[1], classes[0],
            classes[1], offsets[1] / 1e8);
    fwrite(text, sizeof text, 1, stdout);
    return 0;
}
"""


def test_the_header_names_everything_and_a_name_stays_text(rng, tmp_path):
    frame = meter(rng).replace("rain", HOSTILE).rename(columns={"wind": "/* é */"})
    frame["power"] += 5e8
    model = described(learn(frame, 0, question=Question("sky", 5)), rng)
    tt.export_c(model, tmp_path / "m")
    printed = programs.execute(tmp_path, _NAMES, np.float32([0])).tobytes().rstrip(b"\0")
    assert printed.decode() == f"5|/* é */|power|{HOSTILE}|sun|5"


@pytest.mark.stack
@pytest.mark.parametrize("target", programs.slow_except(["power", "sky"], "sky"))
def test_raw_rows_with_gaps_give_what_predict_gives(target, rng, tmp_path):
    frame = meter(rng)
    question = Question(target, 11, range(1, 4) if target == "power" else None)
    model = described(learn(frame, 0, question=question), rng, linear=True, pools=False)
    new = frame.head(60 if target == "power" else 11).copy()  # Only a forecast keeps its window.
    new.loc[[0, 1, 7], ["wind", "sky"]] = np.nan
    new.loc[[0, 9], "power"] = np.nan
    tt.export_c(model, tmp_path / "m")
    columns = {
        **{f"sky={sky}": (new.sky == sky).where(new.sky.notna()) for sky in ("rain", "sun")},
        "hour_of_day": new.time.dt.hour,
        "day_of_week": new.time.dt.day_of_week + new.time.dt.hour / 24,
        **new[["wind", "power"]],
    }
    header = (tmp_path / "m.h").read_text().split("M_FEATURE_NAMES")[1].split("}")[0]
    rows = np.float32([columns[name] for name in re.findall('"(.*)"', header)]).T
    expected = tt.predict(model, new).select_dtypes("float").to_numpy()
    assert_close(programs.stream(tmp_path, rows, *programs.SANITIZED)[10:], expected)
    assert_close(model(rows[None, :11]), expected[:1])
