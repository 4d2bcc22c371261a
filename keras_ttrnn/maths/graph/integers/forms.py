"""Choose what 16-bit integers stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.integers.calibration import Span
from keras_ttrnn.maths.graph.integers.nodes import GAP, MOST
from keras_ttrnn.maths.graph.interpreter import Array

HEADROOM = 2  # How far beyond the calibrated values an integer reaches before it saturates.

_SHARED = 16  # Numbers up to this much smaller than the largest share its scale.
_FAR = 4  # Values this many half-widths from zero get a zero of their own.


@dataclass(frozen=True, eq=False)
class Form:
    """The integer q stands for `zero + scale * q`. Each scale is a power of two."""

    scale: Array
    zero: Array

    @classmethod
    def of(cls, size: int, scale: Any, zero: Any = 0) -> "Form":
        return cls(np.full(size, scale, np.float64), np.full(size, zero, np.float64))

    @classmethod
    def shared(cls, span: Span, limit: float = np.inf) -> "Form":
        """Give all numbers one scale. `limit` is what they cannot pass, whatever the input."""
        peak = HEADROOM * max(-span.low.min(), span.high.max())
        return cls.of(len(span.low), scale_for(min(peak, limit) or 1))

    @classmethod
    def separate(cls, span: Span, may_move_zero: bool) -> "Form":
        """Suit each number on its own, as the columns of a table need."""
        centre, half = (span.high + span.low) / 2, (span.high - span.low) / 2
        is_far = may_move_zero & (half > 0) & (abs(centre) > _FAR * half)
        peak = np.where(is_far, HEADROOM * half, abs(centre) + half)
        scale = scale_for(HEADROOM * np.where(half > 0, peak, np.maximum(peak, 1)))
        scale = np.where(scale * _SHARED >= scale.max(), scale.max(), scale)
        return cls(scale, np.where(is_far, np.rint(centre / scale) * scale, 0))

    def integers(self, values: Any) -> NDArray[np.int16]:
        exact = np.clip(np.rint((values - self.zero) / self.scale), -MOST, MOST)
        return np.where(np.isnan(exact), GAP, exact).astype(np.int16)

    def values(self, integers: Any) -> NDArray[np.float32]:
        return np.asarray(self.zero + self.scale * integers, np.float32)


def scale_for(peak: Any) -> Any:
    """Return the least power of two at which 16 bits reach `peak`, or all but its last step."""
    return 2 ** np.ceil(np.log2(np.clip(peak, 1e-30, 1e38))) / (MOST + 1)
