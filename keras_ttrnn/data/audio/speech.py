"""Turn samples into log mel frames of speech alone, at one level."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, AudioError, Samples
from keras_ttrnn.data.audio.mel import POWER_FLOOR, Analysis, Frames, spectra, weights

LIBROSA_FRAME = 400  # Many published models take librosa's mel power of such frames.
MIN_FRAMES = 5
LOUD_FRAMES = 30
ACTIVE_SHARE = 10**-1.6  # Frames within 16 dB of the level count towards it.
INAUDIBLE_DB = -110
FAINT_DB = -70
STEADY_RATIO = 3  # A hum's loud frames have under this times its usual energy.
CLICK_RATIO = 4  # No frame counts for more than this times a loud one.


@dataclass(frozen=True)
class FeatureSettings:
    """All that decides an encoder's input. A saved encoder carries its own.

    Users' own models are trained on the defaults and do not record them, so they must not change.

    Attributes:
        frame_length: Samples in a frame, at 16 kHz.
        frame_step: Samples from one frame to the next.
        level_db: The level that speech is brought to, relative to full scale.
        pause_db: How far below that level a frame is a pause.
        pause_margin: The frames of a pause that are kept on each side of speech.
        window: The frames that the encoder takes at once.
    """

    frame_length: int = 640
    frame_step: int = 160
    bands: int = 40
    low_hz: float = 20.0
    high_hz: float = 7600.0
    level_db: float = -30.0
    pause_db: float = 20.0
    pause_margin: int = 4
    window: int = 160

    @property
    def analysis(self) -> Analysis:
        length = self.frame_length
        return Analysis(length, self.frame_step, length, self.bands, self.low_hz, self.high_hz)


def log_mels(name: str, blocks: Iterable[Samples], settings: FeatureSettings) -> Frames:
    """Return `(frames, bands)` logarithms of mel power, without the pauses."""
    parts = list(spectra(blocks, settings.analysis))
    if sum(len(energy) for _, energy in parts) < MIN_FRAMES:
        raise AudioError(name, "is too short to hold speech")
    energy = np.concatenate([energy for _, energy in parts])
    level = _speech_level(name, energy)
    is_speech = scipy.ndimage.maximum_filter1d(
        energy > level * 10 ** (-settings.pause_db / 10), 2 * settings.pause_margin + 1
    )
    mels = np.concatenate([mels for mels, _ in parts])
    del parts  # An hour is 58 MB, so hold no more copies than are needed.
    mels = mels[is_speech]
    mels *= 10 ** (settings.level_db / 10) / level
    mels += POWER_FLOOR
    return np.asarray(np.log(mels, out=mels))


def take_window(frames: Frames, start: int, length: int) -> Frames:
    """Return `length` frames from `start`. A recording that is too short repeats."""
    return frames.take(range(start, start + length), axis=0, mode="wrap")


def _speech_level(name: str, energy: Frames) -> float:
    """Return the mean energy of the speech, which neither long pauses nor a click can sway."""
    loud = float(np.sort(energy)[-min(LOUD_FRAMES, len(energy) // 4 + 1)])
    is_faint_hum = loud < 10 ** (FAINT_DB / 10) and loud < STEADY_RATIO * np.median(energy)
    if loud < 10 ** (INAUDIBLE_DB / 10) or is_faint_hum:
        raise AudioError(name, "is silent")
    if not np.isfinite(energy).all():
        raise AudioError(name, "holds samples too large to be sound")
    level, energy = loud, np.minimum(energy, CLICK_RATIO * loud)
    for _ in range(8):
        level = float(energy[energy > level * ACTIVE_SHARE].mean())
    return level


def librosa_filters(fft_length: int, bands: int) -> NDArray[np.float64]:
    """Return triangles of equal area, on a scale that is linear to 1 kHz and then logarithmic."""
    hertz, step = scipy.fft.rfftfreq(fft_length, 1 / SAMPLE_RATE), np.log(6.4) / 27
    mels = np.linspace(0, 15 + np.log(SAMPLE_RATE / 2000) / step, bands + 2)
    edges = np.where(mels < 15, mels * 200 / 3, 1000 * np.exp(step * (mels - 15)))
    corners = np.lib.stride_tricks.sliding_window_view(edges, 3)
    return np.stack([np.interp(hertz, x, [0, 2 / (x[2] - x[0]), 0]) for x in corners], 1)


def librosa_conversion(analysis: Analysis) -> NDArray[np.float64]:
    """Return the matrix that takes this analysis's mel power closest to librosa's."""
    ours, theirs = weights(analysis)[1], librosa_filters(analysis.fft_length, analysis.bands)
    mixtures = np.stack([scipy.optimize.nnls(ours, band)[0] for band in theirs.T], 1)
    return np.asarray(mixtures * LIBROSA_FRAME**2 / (analysis.frame_length * analysis.fft_length))
