"""The settings of the front end, as a user states them."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from keras_ttrnn.data.audio.mel import Analysis, hertz

Settings = Mapping[str, Any]

# Saved models and firmware rely on these, so they must not change. The transforms of
# microcontrollers' libraries want a power of two.
ANALYSIS = Analysis(
    frame_length=480, frame_step=320, fft_length=512, bands=40, low_hz=20.0, high_hz=7600.0
)

_LIMITS = {"rate": (2_000, 48_000), "window": (4, 100), "hop": (1, 100), "bands": (1, 128)}
_LONGEST_FFT = 2048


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
    usual = ANALYSIS.low_hz, ANALYSIS.high_hz * rate / ANALYSIS.rate
    low, high = _range(settings.get("range", usual), rate)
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


def _range(ends: Any, rate: int) -> tuple[float, float]:
    try:
        low, high = map(float, ends.split(":") if isinstance(ends, str) else ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high <= rate / 2:
        raise ValueError(
            f"The front end's range must rise from 0 or more to {rate / 2:g} Hz at most, as "
            f"0:{rate // 4} does. Received: {ends!r}"
        )
    return low, high
