import numpy as np
import pytest
import soundfile

from benchmarks import sounds
from benchmarks.denoising import si_sdr


def test_si_sdr_of_noisy_clips_is_their_ratio_at_any_scale(tmp_path):
    soundfile.write(tmp_path / "tone.wav", 0.5 * np.sin(0.9 * np.arange(9000)), 16_000)
    for ratio in (0, 15):
        speech, noisy = sounds.noisy_clips([tmp_path / "tone.wav"], [ratio], 2, seed=1)
        assert si_sdr(noisy, speech) == pytest.approx(ratio, abs=0.1)
        assert si_sdr(9 * noisy, speech) == pytest.approx(ratio, abs=0.1)
