"""Cut samples into frames, and measure the power of each in mel bands."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.audio.decoding import SAMPLE_RATE, Samples

Frames = NDArray[np.float32]

POWER_FLOOR = 1e-9

_FRAMES_AT_ONCE = 512  # Keeps the spectra in the processor's cache.


@dataclass(frozen=True)
class Analysis:
    """Lengths are in samples at 16 kHz. Zeros pad a frame to `fft_length`."""

    frame_length: int
    frame_step: int
    fft_length: int
    bands: int
    low_hz: float
    high_hz: float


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
    length = analysis.fft_length
    taper = np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32)
    with tf.init_scope():
        triangles = tf.signal.linear_to_mel_weight_matrix(
            analysis.bands, length // 2 + 1, SAMPLE_RATE, analysis.low_hz, analysis.high_hz
        ).numpy()
    hertz = triangles.sum(0) * SAMPLE_RATE / length
    return taper, triangles / hertz, hertz * 2 / (length * np.sum(taper**2))
