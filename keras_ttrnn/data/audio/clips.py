"""The frames that a model of recordings takes."""

from collections.abc import Iterator

import numpy as np

from keras_ttrnn.data.audio.decoding import AudioError, PathLike, Samples, read_blocks
from keras_ttrnn.data.audio.mel import POWER_FLOOR, Analysis, Frames, spectra
from keras_ttrnn.data.audio.settings import ANALYSIS, Settings, analysis_from

_LOUDEST = 16  # Times full scale. A float recording may overshoot, but hardly by 24 dB.


def log_mels(path: PathLike, front_end: Settings | None = None) -> Frames:
    """Return an audio file as `(frames, 40)` float32, for a model trained on a folder of them.

    A frame covers 30 ms and depends on nothing outside them. One starts every 20 ms, so a second
    gives 49. It needs the extra `speaker`. To compute the same elsewhere:

    1. Take 480 samples every 320, mono at 16 kHz, with full scale at 1.
    2. Subtract the frame's mean, apply a periodic Hann window, and take the squared magnitudes of
       a 512-point FFT.
    3. Apply `tf.signal.linear_to_mel_weight_matrix(40, 257, 16000, 20, 7600)`, each column divided
       by 31.25 times its sum.
    4. Add 1e-9, and take the natural logarithm.

    Args:
        front_end: Other settings, as `find` takes them. The FFT's length is then the next power of
            two, and each column is divided by its sum times the width of a bin in Hz.

    Raises:
        ValueError: If the file is unreadable, cut short, under 0.1 s or over 3 hours long, or holds
            floats of over 16 times full scale.
    """
    return frames_of(path, ANALYSIS if front_end is None else analysis_from(front_end))


def frames_of(path: PathLike, analysis: Analysis) -> Frames:
    mels = np.concatenate(
        [mels for mels, _ in spectra(sound_blocks(path, analysis.rate), analysis)]
    )
    return np.asarray(np.log(mels + POWER_FLOOR))


def sound_blocks(path: PathLike, rate: int) -> Iterator[Samples]:
    """Yield a file's samples for a model that hears their level, and so needs full scale at 1."""
    for block in read_blocks(path, rate):
        if not (peak := np.abs(block).max(initial=0)) <= _LOUDEST:
            raise AudioError(
                path,
                f"holds samples too large to be sound: floats that reach {peak:.5g}, where full "
                "scale is 1. If they were 16-bit integers, divide them by 32768",
            )
        yield block
