"""Exported C on emulated chips. The costs were fitted to other models than these."""

import runpy
import subprocess
import sys

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.data.audio.mel import analysis_from
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.maths.graph.schedule import multiplications
from keras_ttrnn.targets.c import devices
from tests.export import ordinary
from tests.export.c import chips
from tests.export.c.chips import boards
from tests.export.c.programs import slow_except
from tests.export.models import L, inputs_for, needs, sequential, with_weights
from tests.oracle import assert_close
from tests.speaker import voices
from tests.tasks import samples

pytestmark = chips.needs_boards


def plain(rng, inputs, *layers):
    model = with_weights(sequential((None, inputs), *layers), rng, 0.2)
    return model, inputs_for(model, rng, 50, 16), None


def trained_kind(rng, data, audio=None, **sizes):
    return samples.described(data, rng, **sizes), data.train.x[np.arange(16)], audio


CASES = {
    "lstm": lambda rng, _: plain(rng, 21, L.LSTM(35), L.Dense(5, "softmax")),
    "train": lambda rng, _: plain(rng, 40, tt.TTGRU(64, rank=3), L.Dense(1)),
    "forecast": lambda rng, folder: trained_kind(
        rng, samples.of_kind("horizons", rng, folder), units=27
    ),
    "keywords": lambda rng, _: trained_kind(
        rng,
        samples.sounds(rng, {"bands": 32}),
        analysis_from({"bands": 32}),
        units=32,
        convolves=True,
    ),
    "encoder": lambda rng, _: (
        speaker.load_encoder(),
        np.float32(rng.normal(-12, 2, (4, 160, 40))),
        None,
    ),
}


@pytest.mark.parametrize("case", slow_except(CASES, "train"))
def test_each_chip_gives_the_interpreter_s_integers_at_the_estimated_cost(case, tmp_path, rng):
    model, x, audio = CASES[case](rng, tmp_path)
    written = chips.write(model, x, tmp_path, audio=audio)
    sequence = x[0] * np.where(np.arange(len(x[0])) == 3, 1e6, 1)[:, None]  # One step saturates.
    for device in devices.NAMES:
        cost = chips.measure(device, written, tmp_path, sequence, audio)
        if not audio:
            expected = chips.interpreted(written, chips.frames_for(written, sequence))
            np.testing.assert_array_equal(cost.outputs[0], expected)
        estimate = devices.cost_of(written, device)
        assert estimate.flash_bytes == pytest.approx(cost.flash_bytes, rel=0.1)
        assert estimate.ram_bytes == pytest.approx(cost.ram_bytes, rel=0.1)
        assert estimate.instructions == pytest.approx(cost.instructions, rel=0.2)
        if audio:
            assert estimate.front_end_instructions == pytest.approx(
                cost.front_end_instructions, rel=0.2
            )


@pytest.mark.slow
def test_a_step_model_with_its_states_carried(tmp_path, rng):
    model = with_weights(ordinary.voice_detector(144, 64, 32), rng, 0.1)
    (x,) = ordinary.inputs_for(model, rng, 50, 4, ordinary.CARRY).values()
    written = chips.write(model, x, tmp_path, carry=ordinary.CARRY)
    cost = chips.measure("cortex-m4", written, tmp_path, x[0])
    expected = chips.interpreted(written, chips.frames_for(written, x[0]))
    np.testing.assert_array_equal(cost.outputs, expected)
    estimate = devices.cost_of(written, "cortex-m4")
    assert (estimate.flash_bytes, estimate.ram_bytes) == pytest.approx(
        (cost.flash_bytes, cost.ram_bytes), rel=0.1
    )
    assert estimate.instructions == pytest.approx(cost.instructions, rel=0.2)


@pytest.mark.parametrize("device", slow_except(["cortex-m0plus", "cortex-m4"], "cortex-m4"))
def test_floats_on_a_chip(device, tmp_path, rng):
    model, x, _ = CASES["lstm"](rng, tmp_path)
    report = tt.export_c(model, tmp_path / "model", "int8", device=device)
    cost = boards.measure(boards.BOARDS[device], report.source, x[0], len(x[0]))
    assert_close(cost.outputs[0], model(x)[0], 0.01)
    assert (report.flash_bytes, report.ram_bytes) == pytest.approx(
        (cost.flash_bytes, cost.ram_bytes), rel=0.15
    )
    assert report.instructions == pytest.approx(cost.instructions, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [L.LSTM, L.GRU])
def test_instructions_a_multiply_add(cell, tmp_path, rng):
    model, x, _ = plain(rng, 40, cell(64))
    written, count = chips.write(model, x, tmp_path), multiplications(lower(model)[0].nodes)
    for device, most in {"cortex-m4": 2, "cortex-m0plus": 6}.items():
        assert chips.measure(device, written, tmp_path, x[0]).instructions < most * count


@pytest.mark.slow
@needs("clang")
def test_it_builds_as_cpp_and_with_clang_at_any_level_and_calls_no_float_routine(tmp_path, rng):
    model, x, audio = CASES["keywords"](rng, tmp_path)
    chips.write(model, x, tmp_path, audio=audio)
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-ffreestanding", "-c", "model.c"]
    for command in [
        "arm-none-eabi-gcc -mcpu=cortex-m0plus -mthumb -std=c99 -O0",
        "arm-none-eabi-g++ -mcpu=cortex-m0plus -mthumb -Os -fno-exceptions",
        "arm-none-eabi-g++ -mcpu=cortex-m4 -mthumb -O3 -fno-exceptions",
        "riscv64-unknown-elf-g++ -march=rv32imc -mabi=ilp32 -O2 -fno-exceptions",
        "clang --target=thumbv6m-none-eabi -O2",
        "clang --target=thumbv7em-none-eabi -O0",
    ]:
        subprocess.run([*command.split(), *strict], cwd=tmp_path, check=True)
        called = subprocess.check_output(["nm", "-u", "model.o"], cwd=tmp_path, text=True).split()[
            1::2
        ]
        assert all(
            any(x in name for x in ("div", "lmul", "lsl", "lsr", "ashl", "mem", "case"))
            for name in called
        ), called
        assert not any("fdiv" in name or "divsf" in name for name in called)


@pytest.mark.slow
def test_the_example_s_firmware_hears_what_this_machine_does(tmp_path, monkeypatch, capsys):
    example = runpy.run_path(str(chips.EXAMPLE / "build.py"))
    sound = np.concatenate(
        [part for n in range(6) for part in (voices.speech(n, 0.4), np.zeros(12_000))]
    )
    file = voices.write(tmp_path / "a.wav", np.rint(sound * 32768).astype(np.int16))
    monkeypatch.setattr(sys, "argv", ["", str(file), "--out", str(tmp_path)])
    example["main"]()
    figures = capsys.readouterr().out.splitlines()[-1].rpartition(": ")[2].split(", ")
    flash, ram, work = (int(each.split()[0].replace(",", "")) for each in figures)
    assert (flash <= 20 * 1024, ram <= 6 * 1024, work <= 12_000_000) == (True, True, True)

    # Synthetic voices say no word, so let any guess count.
    boards.MICROBIT.link(tmp_path / "kws.elf", "spot.c", tmp_path / "kws.c", "-DKWS_THRESHOLD=1")
    heard = example["play"](tmp_path / "kws.elf", 16_000, file).events
    here = tt.listen(example["SHIPPED"], file, threshold=2.0**-14, integer=True, data=file).events
    assert len(heard) > 1
    assert heard == [(event["time"], event["class"]) for event in here]
