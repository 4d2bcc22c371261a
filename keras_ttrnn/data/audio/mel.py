"""Cut samples into frames, and measure the power of each in mel bands."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, Samples
from keras_ttrnn.layers.backend.compat import BACKEND, tensorflow

Frames = NDArray[np.float32]

POWER_FLOOR = 1e-9
LEVELS = -21, 8  # The log mels of any sound lie between these.

_FRAMES_AT_ONCE = 512  # Keeps the spectra in the processor's cache.


@dataclass(frozen=True)
class Analysis:
    """Lengths are in samples, at `rate` a second. Zeros pad a frame to `fft_length`."""

    frame_length: int
    frame_step: int
    fft_length: int
    bands: int
    low_hz: float
    high_hz: float
    rate: int = SAMPLE_RATE


def spectra(blocks: Iterable[Samples], analysis: Analysis) -> Iterator[tuple[Frames, Frames]]:
    """Yield some frames' mel power, and the mean square of the signal within the bands."""
    taper, filters, widths = weights(analysis)
    for frames in _framed(blocks, analysis):
        centred = frames - frames.mean(1, keepdims=True)
        spectrum = scipy.fft.rfft(centred * taper, analysis.fft_length)
        mels = (spectrum.real**2 + spectrum.imag**2) @ filters
        yield mels, mels @ widths


def _framed(blocks: Iterable[Samples], analysis: Analysis) -> Iterator[Samples]:
    """Yield `(frames, frame_length)` arrays, the same frames wherever the blocks are cut."""
    rest = np.zeros(0, np.float32)
    for block in blocks:
        rest = np.concatenate([rest, block])
        if len(rest) >= analysis.frame_length:
            windows = np.lib.stride_tricks.sliding_window_view(rest, analysis.frame_length)
            frames = windows[:: analysis.frame_step]
            yield from np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE))
            rest = rest[len(frames) * analysis.frame_step :]


@functools.cache
def weights(analysis: Analysis) -> tuple[Frames, Frames, Frames]:
    """Return the taper, mel filters of equal area, and each band's share of a mean square."""
    taper = np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32)
    widths = hertz(analysis) * 2 / (analysis.fft_length * np.sum(taper**2))
    return taper, _triangles(analysis) / hertz(analysis), widths


def hertz(analysis: Analysis) -> Frames:
    """Return the area of each band's triangle."""
    return np.asarray(_triangles(analysis).sum(0) * analysis.rate / analysis.fft_length)


def places(analysis: Analysis) -> NDArray[np.float64]:
    """Return where each bin lies on the mel scale, on which band b peaks at b + 1."""
    frequencies = np.fft.rfftfreq(analysis.fft_length, 1 / analysis.rate)
    low, high, mels = (np.log1p(x / 700) for x in (analysis.low_hz, analysis.high_hz, frequencies))
    return np.asarray((mels - low) / (high - low) * (analysis.bands + 1))


@functools.cache
def _triangles(analysis: Analysis) -> Frames:
    if BACKEND != "tensorflow":
        distances = abs(places(analysis)[:, None] - np.arange(1, analysis.bands + 1))
        return np.maximum(1 - distances, 0).astype(np.float32)
    # The same to 1e-5. Stored searches hold a digest of frames that were made with these very bits.
    tf, bins, ends = tensorflow(), analysis.fft_length // 2 + 1, (analysis.low_hz, analysis.high_hz)
    with tf.init_scope():
        matrix = tf.signal.linear_to_mel_weight_matrix(analysis.bands, bins, analysis.rate, *ends)
    return np.asarray(matrix)
