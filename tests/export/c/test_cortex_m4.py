"""The programs of `examples/keyword_spotting`, in QEMU."""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from tests.export.c import programs
from tests.export.models import L, needs, sequential, with_weights
from tests.oracle import assert_close
from tests.speaker import voices

EXAMPLE = Path(__file__).parents[3] / "examples" / "keyword_spotting"
pytestmark = needs("cc", "arm-none-eabi-gcc", "qemu-system-arm")


@pytest.fixture
def cortex_m4(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    return importlib.import_module("cortex_m4")


def keyword_model(rng):
    """The shape that wins `search keywords.npz --cell gru --max-params 3000`."""
    kernels = {"factoring": "low_rank", "recurrent_factoring": "balanced", "recurrent_rank": 4}
    model = sequential(
        (49, 40),
        L.Rescaling(rng.random(40).tolist(), rng.random(40).tolist()),
        tt.TTGRU(48, rank=8, return_sequences=True, **kernels),
        L.GlobalMaxPooling1D(),
        tt.TTDense(12, rank=8, factoring="low_rank", activation="softmax"),
    )
    return with_weights(model, rng)


@pytest.mark.parametrize(
    ("build", "flash", "ram"),
    [
        (keyword_model, 16_000, 4000),
        (lambda _: speaker.load_encoder(), 32_000, 20_000),
        (lambda _: speaker.load_encoder("v2"), 32_000, 20_000),
    ],
)
def test_the_board_gives_the_host_s_outputs_and_fits(build, flash, ram, cortex_m4, tmp_path, rng):
    model = build(rng)
    x = rng.standard_normal(model.input_shape[1:], np.float32)
    cost, report = cortex_m4.measure(model, x), tt.export_c(model, tmp_path / "m", "int8")
    assert_close(cost.outputs, programs.run(tmp_path, x, cost.outputs), 2e-6)
    assert report.flash_bytes < cost.flash_bytes < flash
    assert cost.ram_bytes < min(ram, report.ram_bytes + 300)
    assert cost.instructions_a_step > model.count_params()


def test_the_command_from_recordings_to_firmware(cortex_m4, tmp_path, monkeypatch, capsys):
    for word, voice in (("low", 2), ('"high"', 4)):
        for take in range(15):
            voices.write(tmp_path / "words" / word / f"{take}.wav", voices.speech(voice, 0.2, take))
    flags = ["--out", str(tmp_path / "out"), "--trials", "1", "--epochs", "20"]
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "words"), *flags])
    runpy.run_path(str(EXAMPLE / "build.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert lines[-2].endswith("""heard as '"high"'""")
    assert lines[-1].endswith("heard as 'low'")
