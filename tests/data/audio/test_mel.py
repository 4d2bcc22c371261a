import numpy as np
import pytest

from keras_ttrnn.data.audio import mel
from keras_ttrnn.data.audio.mel import analysis_from


@pytest.mark.parametrize(
    "settings", [{}, {"rate": 8000, "bands": 16}, {"rate": 44100, "bands": 64, "range": (0, 22050)}]
)
def test_the_filters_of_the_other_back_ends_are_tensorflows(settings, monkeypatch):
    signal, analysis = pytest.importorskip("tensorflow").signal, analysis_from(settings)
    sizes = analysis.bands, analysis.fft_length // 2 + 1, analysis.rate
    expected = signal.linear_to_mel_weight_matrix(*sizes, analysis.low_hz, analysis.high_hz)
    monkeypatch.setattr(mel, "BACKEND", "jax")
    np.testing.assert_allclose(mel._triangles.__wrapped__(analysis), expected, atol=2e-5)
