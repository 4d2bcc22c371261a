import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker, tasks
from keras_ttrnn.audio import speech
from tests.export.c import programs
from tests.export.models import L, needs_compiler, sequential, with_weights
from tests.oracle import assert_close
from tests.speaker import voices

pytestmark = needs_compiler

FRAMES = """
#include <stdio.h>
#include "m.h"
static int16_t samples[COUNT];
static float frames[M_FRAMES(COUNT)][M_INPUTS];
int main(void)
{
    const int count = (int)fread(samples, sizeof samples[0], COUNT, stdin);
    fwrite(frames, sizeof frames[0], (size_t)m_log_mels(samples, count, (float *)frames), stdout);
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
    float output[M_OUTPUTS];
    m_reset(&state);
    for (size_t count; (count = fread(samples, sizeof samples[0], 777, stdin)) > 0;) {
        m_feed(&state, samples, (int)count);
    }
    m_output(&state, output);
    fwrite(output, sizeof output, 1, stdout);
    return 0;
}
"""


def frames_in_c(folder, samples):
    flags = f"-DCOUNT={len(samples)}", *programs.SANITIZED
    return programs.execute(folder, FRAMES, samples, *flags).reshape(-1, 40)


def recording(rng):
    pause = 1e-3 * rng.normal(size=9000)
    sound = np.concatenate([pause, voices.speech(1, 0.7), pause, voices.speech(2, 0.5)]) + 0.01
    return np.rint(sound * 32768).astype(np.int16)


def test_samples_give_what_the_model_gives_on_their_file(tmp_path, rng):
    model = with_weights(sequential((None, 40), L.Rescaling(0.1, 1.0), L.GRU(4)), rng, 0.1)
    tt.export_c(model, tmp_path / "m", audio=True)
    samples = recording(rng)
    frames = tasks.log_mels(voices.write(tmp_path / "a.wav", samples))
    np.testing.assert_allclose(frames_in_c(tmp_path, samples), frames, atol=1e-3)
    assert_close(programs.execute(tmp_path, FEED, samples), model(frames[None])[0], 1e-4)


def test_the_shipped_encoder_and_its_front_end(tmp_path, rng):
    report = tt.export_c(speaker.load_encoder(), tmp_path / "m", audio=True)
    assert report.max_error < 1e-5
    samples = recording(rng)
    expected = speech.log_mels("", [samples / np.float32(32768)], speech.FeatureSettings())
    assert len(expected) < len(samples) / 160 - 50
    np.testing.assert_allclose(frames_in_c(tmp_path, samples), expected, atol=1e-3)
    assert not frames_in_c(tmp_path, 0 * samples).size


def test_a_model_of_other_features_is_refused(tmp_path):
    with pytest.raises(ValueError, match="40 log mel bands"):
        tt.export_c(sequential((None, 3), L.GRU(2)), tmp_path / "m", audio=True)
