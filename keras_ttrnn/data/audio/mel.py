"""The front end: cut samples into frames, and measure the power of each in mel bands."""

import functools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, AudioError, PathLike, Samples, read_blocks
from keras_ttrnn.layers.backend.compat import BACKEND, tensorflow

Frames = NDArray[np.float32]
Settings = Mapping[str, Any]

POWER_FLOOR = 1e-9
LEVELS = -21, 8  # The log mels of any sound lie between these.

_FRAMES_AT_ONCE = 512  # Keeps the spectra in the processor's cache.
_LOUDEST = 16  # Times full scale. A float recording may overshoot, but hardly by 24 dB.
_LIMITS = {"rate": (2_000, 48_000), "window": (4, 100), "hop": (1, 100), "bands": (1, 128)}
_LONGEST_FFT = 2048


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


# Saved models and firmware rely on these, so they must not change. The transforms of
# microcontrollers' libraries need a power of two.
ANALYSIS = Analysis(
    frame_length=480, frame_step=320, fft_length=512, bands=40, low_hz=20.0, high_hz=7600.0
)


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
    # This equals the above to 1e-5, but stored searches hold a digest of frames made with it.
    tf, bins, ends = tensorflow(), analysis.fft_length // 2 + 1, (analysis.low_hz, analysis.high_hz)
    with tf.init_scope():
        matrix = tf.signal.linear_to_mel_weight_matrix(analysis.bands, bins, analysis.rate, *ends)
    return np.asarray(matrix)


def analysis_from(settings: Settings) -> Analysis:
    """Take `rate` in Hz, `window` and `hop` in ms, `bands`, and the two ends of `range` in Hz."""
    defaults = in_settings(ANALYSIS)
    if not isinstance(settings, Mapping) or settings.keys() - defaults.keys():
        raise ValueError(
            f"The front end's settings are {', '.join(defaults)}. Received: {settings!r}"
        )
    given = defaults | dict(settings)
    for name, (least, most) in _LIMITS.items():
        kind = numbers.Integral if name in ("rate", "bands") else numbers.Real
        if not isinstance(given[name], kind) or not least <= float(given[name]) <= most:
            raise ValueError(
                f"The front end's {name} must be a {'whole ' * (kind is numbers.Integral)}number "
                f"from {least:,} to {most:,}. Received: {given[name]!r}"
            )
    rate = int(given["rate"])
    length, step = (round(given[name] * rate / 1000) for name in ("window", "hop"))
    if not step <= length <= _LONGEST_FFT:
        raise ValueError(
            f"The front end's window must be as long as its hop or longer, and {_LONGEST_FFT:,} "
            f"samples at most. Received: a window of {length:,} samples, and a hop of {step:,}"
        )
    ends = settings.get("range", (ANALYSIS.low_hz, ANALYSIS.high_hz * rate / ANALYSIS.rate))
    try:
        low, high = map(float, ends.split(":") if isinstance(ends, str) else ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high <= rate / 2:
        raise ValueError(
            f"The front end's range must rise from 0 or more to {rate / 2:g} Hz at most, as "
            f"0:{rate // 4} does. Received: {ends!r}"
        )
    fft_length = 2 ** math.ceil(math.log2(length))
    analysis = Analysis(length, step, fft_length, int(given["bands"]), low, high, rate)
    if not hertz(analysis).all():
        raise ValueError(
            f"{analysis.bands} bands from {low:g} to {high:g} Hz are too narrow for a window of "
            f"{given['window']:g} ms: one has no frequency in it. Use fewer, or a longer window."
        )
    return analysis


def in_settings(analysis: Analysis) -> dict[str, Any]:
    window, hop = (1000 * n / analysis.rate for n in (analysis.frame_length, analysis.frame_step))
    sizes = {"rate": analysis.rate, "window": window, "hop": hop, "bands": analysis.bands}
    return sizes | {"range": (analysis.low_hz, analysis.high_hz)}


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
    pieces = [mels for mels, _ in spectra(sound_blocks(path, analysis.rate), analysis)]
    return np.asarray(np.log(np.concatenate(pieces) + POWER_FLOOR))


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
