"""Mel power as librosa computes it from 25 ms frames, which many published models take."""

import numpy as np
import scipy.fft
import scipy.optimize
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE
from keras_ttrnn.data.audio.mel import Analysis, weights

FRAME = 400


def filters(fft_length: int, bands: int) -> NDArray[np.float64]:
    """Return triangles of equal area, on a scale that is linear to 1 kHz and then logarithmic."""
    hertz, step = scipy.fft.rfftfreq(fft_length, 1 / SAMPLE_RATE), np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(SAMPLE_RATE / 2000) / step, bands + 2)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(step * (mels - 15)))
    corners = np.lib.stride_tricks.sliding_window_view(edges, 3)
    return np.stack([np.interp(hertz, x, [0, 2 / (x[2] - x[0]), 0]) for x in corners], 1)


def conversion(analysis: Analysis) -> NDArray[np.float64]:
    """Return the matrix that takes this analysis's mel power closest to librosa's."""
    ours, theirs = weights(analysis)[1], filters(analysis.fft_length, analysis.bands)
    mixtures = np.stack([scipy.optimize.nnls(ours, band)[0] for band in theirs.T], 1)
    return np.asarray(mixtures * FRAME**2 / (analysis.frame_length * analysis.fft_length))
