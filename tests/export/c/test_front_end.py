from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.lib.stride_tricks import sliding_window_view

import keras_ttrnn as tt
from keras_ttrnn import speaker, tasks
from keras_ttrnn.data.audio import speech
from keras_ttrnn.data.audio.mel import analysis_from
from tests.export.c import chips, programs
from tests.export.models import L, needs_compiler, sequential, with_weights
from tests.oracle import assert_close
from tests.speaker import voices
from tests.tasks import samples as data

pytestmark = needs_compiler

FRAMES = """
#include <stdio.h>
#include "m.h"
static int16_t samples[COUNT];
static NUMBER frames[M_FRAMES(COUNT)][M_INPUTS];
int main(void)
{
    const int count = (int)fread(samples, sizeof samples[0], COUNT, stdin);
    fwrite(frames, sizeof frames[0], (size_t)m_log_mels(samples, count, (NUMBER *)frames), stdout);
    return 0;
}
"""
FEED = """
#include <stdio.h>
#include "m.h"
int main(void)
{
    m_state state;
    int16_t samples[777];
    NUMBER output[M_OUTPUTS];
    m_reset(&state);
    for (size_t count; (count = fread(samples, sizeof samples[0], 777, stdin)) > 0;) {
        m_feed(&state, samples, (int)count);
    }
    m_output(&state, output);
    fwrite(output, sizeof output, 1, stdout);
    return 0;
}
"""


def frames_in_c(folder, samples, bands=40):
    flags = f"-DCOUNT={len(samples)}", *programs.SANITIZED
    return programs.execute(folder, FRAMES, samples, *flags).reshape(-1, bands)


def recording(rng):
    pause = 1e-3 * rng.normal(size=9000)
    sound = np.concatenate([pause, voices.speech(1, 0.7), pause, voices.speech(2, 0.5)]) + 0.01
    return np.rint(sound * 32768).astype(np.int16)


@pytest.mark.slow
def test_samples_give_what_the_model_gives_on_their_file(tmp_path, rng):
    model = with_weights(sequential((None, 40), L.Rescaling(0.1, 1.0), L.GRU(4)), rng, 0.1)
    tt.export_c(model, tmp_path / "m", audio=True, front_end={})
    samples = recording(rng)
    frames = tasks.log_mels(voices.write(tmp_path / "a.wav", samples))
    np.testing.assert_allclose(frames_in_c(tmp_path, samples), frames, atol=1e-3)
    assert_close(programs.execute(tmp_path, FEED, samples), model(frames[None])[0], 1e-4)


@pytest.mark.slow
def test_the_shipped_encoder_and_its_front_end(tmp_path, rng):
    report = tt.export_c(speaker.load_encoder(), tmp_path / "m", audio=True)
    assert report.max_error < 1e-5
    samples = recording(rng)
    expected = speech.log_mels("", [samples / np.float32(32768)], speech.FeatureSettings())
    assert len(expected) < len(samples) / 160 - 50
    np.testing.assert_allclose(frames_in_c(tmp_path, samples), expected, atol=1e-3)
    assert not programs.rerun(tmp_path, 0 * samples, np.float32).size

    windows = speech.take_window(expected, 0, 160)[None] + rng.normal(size=(8, 1, 40))
    written = chips.write(
        speaker.load_encoder(), windows, tmp_path, True, speech.FeatureSettings(), stem="m"
    )
    in_integers = written.integers.inputs[0].values(frames_in_c(tmp_path, samples))
    np.testing.assert_allclose(in_integers, expected, atol=0.05)
    assert not programs.rerun(tmp_path, 0 * samples, np.int16).size
    programs.rerun(tmp_path, np.resize(np.int16([-32768, 32767]), 4000), np.int16)


@pytest.mark.parametrize(
    ("settings", "is_integer"),
    [
        ({}, True),
        ({"rate": 8000, "window": 25, "hop": 10, "bands": 13}, False),
        pytest.param({"rate": 8000, "window": 25, "bands": 13}, True, marks=pytest.mark.slow),
        pytest.param({"range": (0, 4000)}, False, marks=pytest.mark.slow),
        pytest.param({"window": 100}, True, marks=pytest.mark.slow),
    ],
)
def test_any_settings_in_either_arithmetic(settings, is_integer, tmp_path, rng):
    analysis = analysis_from(settings)
    loudest = [np.repeat(np.resize([-32768, 32767], 6000 // n), n) for n in (1, 8, 1000)]
    samples = np.concatenate([recording(rng), np.zeros(2000), *loudest]).astype(np.int16)
    soundfile.write(tmp_path / "a.wav", samples, analysis.rate)
    expected = tasks.log_mels(tmp_path / "a.wav", settings)
    model = sequential((None, analysis.bands), L.GRU(2))
    written = chips.write(model, expected[None], tmp_path, is_integer, analysis, stem="m")
    frames = frames_in_c(tmp_path, samples, analysis.bands)
    frames = written.integers.inputs[0].values(frames) if is_integer else frames
    # Either transform has its own noise, far below the frame's loudness.
    windows = sliding_window_view(samples / 32768, analysis.frame_length)[:: analysis.frame_step]
    loudness = np.log(windows.var(1, keepdims=True) + 1e-12)
    is_clear = expected > np.maximum(expected.max(1, keepdims=True), loudness) - 13
    assert is_clear.mean() > 0.6
    assert abs(frames - expected)[is_clear].max() < (0.05 if is_integer else 2e-3)


def test_a_front_end_must_be_known_or_stated_and_must_fit(tmp_path, rng):
    path = tmp_path / "m"
    of_arrays = data.described(data.arrays(rng, (49, 40)), rng)
    of_pixels = sequential((49, 40), L.Rescaling(1 / 35, -100 / 35), L.GRU(2))
    for model, front_end, reason in [
        (of_arrays, None, "not trained on audio"),
        (of_arrays, {}, "takes frames of about 100"),
        (of_pixels, {}, "takes frames of about 100"),
        (sequential((None, 40), L.GRU(2)), None, "does not name its front end"),
        (data.described(data.sounds(rng), rng), {"hop": 10}, "holds its own"),
        (of_pixels, {"rate": 100}, "rate must be"),
    ]:
        with pytest.raises(ValueError, match=reason):
            tt.export_c(model, path, audio=True, front_end=front_end)
    assert not list(tmp_path.iterdir())
    stated = tt.export_c(
        sequential((None, 8), L.GRU(2)), path, audio=True, front_end={"bands": 8, "rate": 8000}
    )
    assert "M_SAMPLE_RATE 8000" in stated.header.read_text()


def test_the_command_adds_a_front_end_only_if_it_is_stated(command):
    sequential((None, 40), L.GRU(2)).save("own.keras")
    status, _, error = command("export own.keras --out m.c --audio")
    assert (status, "--front-end default" in error, Path("m.c").exists()) == (1, True, False)
    assert command("export own.keras --out m.c --audio --front-end default")[0] == 0
    assert "m_log_mels" in Path("m.h").read_text()


def test_a_model_of_other_features_is_refused(tmp_path):
    with pytest.raises(ValueError, match="40 log mel bands"):
        tt.export_c(sequential((None, 3), L.GRU(2)), tmp_path / "m", audio=True)
