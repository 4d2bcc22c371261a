import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels
from keras_ttrnn.speaker.batches import augment_windows
from tests.oracle import assert_close
from tests.speaker.voices import RATE, speech

SETTINGS = FeatureSettings()


def features(*blocks):
    return log_mels("clip", [np.float32(block) for block in blocks], SETTINGS)


def test_steady_noise_matches_tensorflow_s_spectrogram_at_the_set_level(rng):
    tf = pytest.importorskip("tensorflow")
    noise, length = rng.normal(size=3 * RATE), SETTINGS.frame_length
    power = np.abs(tf.signal.stft(noise * 10 ** (-30 / 20), length, 160, length)) ** 2
    filters = tf.signal.linear_to_mel_weight_matrix(40, length // 2 + 1, RATE, 20, 7600).numpy()
    expected = np.log(power @ filters / (filters.sum(0) * RATE / length))
    difference = (features(noise) - expected)[:, 1:]  # The first band lacks each frame's mean.
    assert difference.std() < 1e-3
    assert abs(difference.mean()) < 0.15  # A twelfth of white noise lies outside the bands.


@settings(max_examples=8)
@given(st.floats(-50, 20), st.lists(st.integers(0, 2 * RATE), max_size=4), st.floats(-0.01, 0.01))
def test_level_offset_and_block_size_make_no_difference(decibels, cuts, offset):
    x = speech(1)
    changed = np.split((x + offset) * 10 ** (decibels / 20), sorted(cuts))
    assert_close(features(*changed), features(x), 1e-3)


def test_long_pauses_and_a_click_leave_the_speech_as_it_was(rng):
    x, pause = speech(1, 8), 1e-3 * rng.normal(size=20 * RATE)
    clicking = pause.copy()
    clicking[8000] = 20
    plain, paused = features(x), features(pause, x, clicking)
    assert len(plain) <= len(paused) <= len(plain) + 30
    assert_close(np.median(paused, 0), np.median(plain, 0), 0.03)


@pytest.mark.parametrize("kind", ["zeros", "constant", "dither"])
def test_silence_is_refused(kind, rng):
    samples = {"zeros": 0, "constant": 0.3, "dither": rng.integers(-1, 2, RATE) / 2**15}[kind]
    with pytest.raises(ValueError, match="'clip' is silent"):
        features(np.zeros(RATE) + samples)


def test_augmentation_changes_each_window_and_keeps_its_level(rng):
    clean = np.tile(features(speech(1))[:160], (200, 1, 1))
    changed = clean.copy()
    augment_windows(changed, SETTINGS, rng)
    gain_db = 10 * np.log10(np.exp(changed).sum((1, 2)) / np.exp(clean[0]).sum())
    assert len(np.unique(gain_db)) == 200
    assert abs(np.median(gain_db)) < 1
    is_more_than_a_filter = (changed - clean).std(1).max(1) > 0.01
    assert 0.3 < is_more_than_a_filter.mean() < 0.7
