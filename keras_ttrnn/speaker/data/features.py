"""Turn samples into log mel frames of speech alone, at one level."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import tensorflow as tf
from numpy.typing import NDArray

from keras_ttrnn.speaker.data.audio import SAMPLE_RATE, AudioError, Samples

Frames = NDArray[np.float32]

POWER_FLOOR = 1e-9

_MIN_FRAMES = 5
_FRAMES_AT_ONCE = 512  # Keeps the spectra in the processor's cache.
_LOUD_FRAMES = 30
_ACTIVE_SHARE = 10**-1.6  # Frames within 16 dB of the level count towards it.
_INAUDIBLE_DB = -110
_FAINT_DB = -70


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


def log_mels(name: str, blocks: Iterable[Samples], settings: FeatureSettings) -> Frames:
    """Return `(frames, bands)` logarithms of mel power, without the pauses."""
    parts = [_spectra(frames, settings) for frames in _framed(blocks, settings)]
    if sum(len(energy) for _, energy in parts) < _MIN_FRAMES:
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


def _framed(blocks: Iterable[Samples], settings: FeatureSettings) -> Iterator[Samples]:
    """Yield `(frames, frame_length)` arrays, the same frames wherever the blocks are cut."""
    rest = np.zeros(0, np.float32)
    for block in blocks:
        rest = np.concatenate([rest, block])
        if len(rest) >= settings.frame_length:
            windows = np.lib.stride_tricks.sliding_window_view(rest, settings.frame_length)
            frames = windows[:: settings.frame_step]
            yield from np.split(frames, range(_FRAMES_AT_ONCE, len(frames), _FRAMES_AT_ONCE))
            rest = rest[len(frames) * settings.frame_step :]


def _spectra(frames: Samples, settings: FeatureSettings) -> tuple[Frames, Frames]:
    """Return each frame's mel power, and the mean square of the signal within the bands."""
    taper, filters, widths = _analysis(settings)
    spectrum = scipy.fft.rfft((frames - frames.mean(1, keepdims=True)) * taper)
    mels = (spectrum.real**2 + spectrum.imag**2) @ filters
    return mels, mels @ widths


@functools.cache
def _analysis(settings: FeatureSettings) -> tuple[Frames, Frames, Frames]:
    """Return the taper, mel filters of equal area, and each band's share of a mean square."""
    length = settings.frame_length
    taper = np.hanning(length + 1)[:-1].astype(np.float32)
    with tf.init_scope():
        triangles = tf.signal.linear_to_mel_weight_matrix(
            settings.bands, length // 2 + 1, SAMPLE_RATE, settings.low_hz, settings.high_hz
        ).numpy()
    hertz = triangles.sum(0) * SAMPLE_RATE / length
    return taper, triangles / hertz, hertz * 2 / (length * np.sum(taper**2))


def _speech_level(name: str, energy: Frames) -> float:
    """Return the mean energy of the speech, which neither long pauses nor a click can sway."""
    loud = float(np.sort(energy)[-min(_LOUD_FRAMES, len(energy) // 4 + 1)])
    is_faint_hum = loud < 10 ** (_FAINT_DB / 10) and loud < 3 * np.median(energy)
    if loud < 10 ** (_INAUDIBLE_DB / 10) or is_faint_hum:
        raise AudioError(name, "is silent")
    if not np.isfinite(energy).all():
        raise AudioError(name, "holds samples too large to be sound")
    level, energy = loud, np.minimum(energy, 4 * loud)
    for _ in range(8):
        level = float(energy[energy > level * _ACTIVE_SHARE].mean())
    return level
