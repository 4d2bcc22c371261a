"""Firmware that is built with -Ofast gives the right answers, or does not build."""

import numpy as np
import pytest

import keras_ttrnn as tt
from tests.export.c import programs
from tests.export.models import L, needs, sequential, with_weights
from tests.oracle import assert_close
from tests.tasks import samples


def with_gaps(kind):
    def case(rng, folder):
        data = samples.of_kind(kind, rng, folder)
        x = data.train.x[np.arange(8)]
        x[:, 1] = np.nan
        return samples.described(data, rng), x[:1]

    return case


def long_mean(rng, _):
    x = np.float32(1000 + np.linspace(0, 1, 200_000)).reshape(1, -1, 1)
    return sequential((None, 1), L.GlobalAveragePooling1D(), L.Rescaling(1.0, -1000.0)), x


@needs("gcc", "clang")
@pytest.mark.parametrize(
    "case",
    programs.slow_except([with_gaps("groups"), with_gaps("forecast"), long_mean], long_mean),
    ids=["gaps", "window", "mean"],
)
def test_a_model_that_needs_exact_floats(case, tmp_path, rng):
    model, x = case(rng, tmp_path)
    tt.export_c(model, tmp_path / "m")
    expected = np.float64(x).mean(1)[0] - 1000 if case is long_mean else np.asarray(model(x))[0]
    assert_close(programs.run(tmp_path, x[0], expected, "-Ofast", compiler="gcc"), expected, 1e-3)
    with pytest.raises(AssertionError, match="Build this file without -Ofast"):
        programs.run(tmp_path, x[0], expected, "-Ofast", compiler="clang")


@pytest.mark.slow
@needs("clang")
def test_any_other_model_takes_fast_math(tmp_path, rng):
    model = with_weights(sequential((None, 3), L.GRU(4), L.Dense(3, "softmax")), rng)
    x = np.float32(rng.normal(size=(1, 6, 3)))
    tt.export_c(model, tmp_path / "m")
    expected = np.asarray(model(x))[0]
    assert_close(programs.run(tmp_path, x[0], expected, "-Ofast", compiler="clang"), expected)
