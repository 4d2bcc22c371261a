"""Curved functions, as tables to interpolate in."""

import functools

import numpy as np

from keras_ttrnn.maths.graph.integers.calibration import Span
from keras_ttrnn.maths.graph.integers.forms import HEADROOM, Form, scale_for
from keras_ttrnn.maths.graph.integers.nodes import MOST, SEGMENTS, Exact, Whole
from keras_ttrnn.maths.graph.integers.sums import Sum
from keras_ttrnn.maths.graph.interpreter import FUNCTIONS, Array
from keras_ttrnn.maths.graph.nodes import Function

_KNOTS = np.linspace(0, MOST + 1, SEGMENTS + 1)
_TANH_SCALE = 2**-12  # Its table ends at 8.
_EXP_WIDTH = 12  # This far below its top, an exponential has vanished in 16 bits.


def curve(function: Function, x: Sum, span: Span) -> Sum:
    """Return a function of `x`, which spans `span`. All of tanh and sigmoid share one table."""
    size = len(x.offset)
    if function is Function.SIGMOID:
        half = Sum((), np.full(size, 0.5))
        return curve(Function.TANH, x.times(0.5), span).times(0.5).plus(half)
    if function is Function.TANH:
        at = x.wide_at(Form.of(size, _TANH_SCALE))
        return Sum.of(Exact(Function.INTERPOLATE_ODD, at, table=_tanh()), Form.of(size, 2**-15))
    low, high = _domain(function, span.low.min(), span.high.max())
    argument = Form.of(size, scale_for(high - low or 1), low)
    if function is Function.EXP:  # The spare part of the table goes where the values are small.
        argument = Form.of(size, argument.scale[0], high - argument.scale[0] * _KNOTS[-1])
    values = FUNCTIONS[function](argument.zero[0] + argument.scale[0] * _KNOTS)
    scale = scale_for(abs(values).max())
    table = _table(values / scale, function)
    return Sum.of(
        Exact(Function.INTERPOLATE, x.wide_at(argument), table=table), Form.of(size, scale)
    )


def _domain(function: Function, low: float, high: float) -> tuple[float, float]:
    """Return the calibrated range, with some room around it."""
    if function is Function.EXP:
        high += np.log(HEADROOM) if high else 0  # In a softmax it cannot pass zero.
        return high - _EXP_WIDTH, high
    room = (high - low) / 16
    return max(low - room, low / 2, 1e-30) if function is Function.LOG else low - room, high + room


@functools.cache
def _tanh() -> Whole:
    return _table(np.tanh(_KNOTS * _TANH_SCALE) * 2**15, Function.TANH)


def _table(values: Array, function: Function) -> Whole:
    return Whole(np.clip(np.rint(values), -MOST, MOST), f"{function.name.lower()}_table", 2)
