import sys

import numpy as np
import pytest

from keras_ttrnn import tasks
from tests.oracle import assert_close
from tests.speaker.voices import RATE, speech, write


@pytest.mark.stack
def test_the_manual_s_recipe_gives_the_same_frames(tmp_path):
    tf = pytest.importorskip("tensorflow")
    samples = np.concatenate([0.1 + 0.1 * speech(1, 0.7), np.zeros(4800, "float32")])
    frames = tf.signal.frame(samples.astype(float), 480, 320).numpy()
    frames = (frames - frames.mean(1, keepdims=True)) * tf.signal.hann_window(480).numpy()
    filters = tf.signal.linear_to_mel_weight_matrix(40, 257, RATE, 20, 7600).numpy()
    power = np.abs(np.fft.rfft(frames, 512)) ** 2 @ (filters / (31.25 * filters.sum(0)))
    actual = tasks.log_mels(write(tmp_path / "a.wav", samples, subtype="FLOAT"))
    assert (actual.shape, actual.dtype) == ((49, 40), np.float32)
    assert_close(actual, np.log(power + 1e-9), 1e-4)


def test_samples_that_overflow_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"a\.wav' holds samples too large"):
        tasks.log_mels(write(tmp_path / "a.wav", 1e30 * speech(1), subtype="FLOAT"))


def test_it_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(ImportError, match=r"\[speaker\]"):
        tasks.log_mels("a.wav")
