"""Make clean windows sound like other rooms and microphones."""

import functools

import numpy as np

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels

_ECHO_SHARE = 0.15
_NOISE_SHARE = 0.3
_BABBLE_SHARE = 0.1
_COLOUR_SHARE = 0.3
_NOISE_SECONDS = 30
_GAIN_DB = 2.0


def augment(logs: Frames, settings: FeatureSettings, generator: np.random.Generator) -> None:
    """Change `(windows, frames, bands)` log mels in place, each window in its own way."""

    def some(share: float) -> np.ndarray:
        return np.flatnonzero(generator.random(len(logs)) < share)

    # Going to power and back is most of the cost, so only the windows that need it do.
    rows = some(_ECHO_SHARE)
    logs[rows] = np.log(_with_echo(np.exp(logs[rows]), settings, generator))
    rows = some(_BABBLE_SHARE)
    others = np.exp(logs[generator.integers(len(logs), size=len(rows))])[:, ::-1]
    babble = others * _from_db(-generator.uniform(13, 25, (len(rows), 1, 1)))
    logs[rows] = np.log(np.exp(logs[rows]) + babble)
    logs += np.log(_from_db(generator.normal(0, _GAIN_DB, (len(logs), 1, 1))))
    rows = some(_COLOUR_SHARE)
    logs[rows] += np.log(_from_db(_microphones(len(rows), settings.bands, generator)))
    rows = some(_NOISE_SHARE)
    logs[rows] = np.log(np.exp(logs[rows]) + _noise(len(rows), settings, generator))


def _with_echo(power: Frames, settings: FeatureSettings, generator: np.random.Generator) -> Frames:
    """Add a tail that dies away by 60 dB in 0.15 to 0.7 s, and keep the level."""
    seconds = generator.uniform(0.15, 0.7, (len(power), 1))
    decay = _from_db(-60 * settings.frame_step / SAMPLE_RATE / seconds)
    tails = np.ascontiguousarray(power.swapaxes(0, 1))  # (frames, windows, bands)
    tails[1:] *= 1 - decay
    for frame in range(1, len(tails)):
        tails[frame] += decay * tails[frame - 1]
    share = generator.uniform(0.05, 0.5, (len(power), 1, 1)).astype(np.float32)
    return (1 - share) * power + share * tails.swapaxes(0, 1)


def _noise(count: int, settings: FeatureSettings, generator: np.random.Generator) -> Frames:
    """Return steady noise, from white to brown, 12 to 40 dB below the speech."""
    white = _white_noise(settings)
    starts = generator.integers(len(white) - settings.window, size=(count, 1))
    slope = generator.uniform(-15, 35, (count, 1, 1)).clip(0) * np.linspace(0, -1, settings.bands)
    colour = _from_db(slope + 0.5 * _microphones(count, settings.bands, generator))
    level = _from_db(-generator.uniform(12, 40, (count, 1, 1))) / colour.mean(2, keepdims=True)
    return np.asarray(white[starts + np.arange(settings.window)] * (colour * level))


@functools.cache
def _white_noise(settings: FeatureSettings) -> Frames:
    """Return the mel power of white noise that is as loud as speech."""
    samples = np.random.default_rng(0).standard_normal(_NOISE_SECONDS * SAMPLE_RATE, np.float32)
    return np.exp(log_mels("noise", [samples], settings))


def _microphones(count: int, bands: int, generator: np.random.Generator) -> Frames:
    """Return responses in dB that differ as one LibriSpeech reader's chapters can.

    That is in broad waves more than in narrow ones, and most of all in the lowest two bands.
    """
    numbers = np.arange(1, 17)[:, None]
    waves = 3 * np.cos(numbers * np.linspace(0, np.pi, bands)) / numbers**0.7
    shapes = np.vstack([waves, 8 * np.exp(-np.arange(bands) / 1.5)])
    return np.asarray(generator.standard_normal((count, 1, len(shapes))) @ shapes, np.float32)


def _from_db(decibels: np.ndarray) -> Frames:
    return np.asarray(10 ** (decibels / 10), np.float32)
