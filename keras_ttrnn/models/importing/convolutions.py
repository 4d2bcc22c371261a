"""Convolution and pooling along one axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.graph.nodes import Taps, UnsupportedError
from keras_ttrnn.models.importing.addresses import ZERO, Addresses
from keras_ttrnn.models.importing.files import NodeCall
from keras_ttrnn.models.importing.views import LayerSpec, Tracer, View, apply

_LEAST_FOURIER_WIDTH = 32
_LOWEST = -1e30


class _Window(NamedTuple):
    """How an operator slides along its input.

    Attributes:
        x: The input, as `(batch, steps, channels)`.
        axis, rank: The axis of the steps in the file, and the number of axes there.
        gap: The dilation.
        padding: In front and behind.
    """

    x: Addresses
    axis: int
    rank: int
    width: int
    stride: int
    gap: int
    padding: tuple[int, int]

    @classmethod
    def of(cls, t: Tracer, call: NodeCall, widths: Sequence[int]) -> "_Window":
        """tf2onnx writes two axes, of which one has a size of 1."""
        x, count = call.inputs[0].addresses, len(widths)
        pads = np.reshape(call.get("pads", [0, 0] * count), (2, count)).T
        real = [i for i in range(count) if max(x.shape[2 + i], widths[i]) > 1 or pads[i].any()]
        if len(real) > 1:
            raise UnsupportedError("it works along several axes")
        (at,) = real or [0]
        steps, width, (front, back) = x.shape[2 + at], widths[at], pads[at].tolist()
        stride, gap = (call.get(name, [1] * count)[at] for name in ("strides", "dilations"))
        if (rule := call.get("auto_pad", "")).startswith("SAME"):
            if rule == "SAME_LOWER" and stride > 1 and t.has_free_length(x):
                raise UnsupportedError("its padding depends on the length")
            total = max((width - 1) * gap - (steps - 1) % stride, 0)
            front = total // 2 if rule == "SAME_UPPER" else total - total // 2
            back = total - front
        x = x.reshape(*x.shape[:2], steps).swapaxes(1, 2)
        return cls(x, 2 + at, 2 + count, width, stride, gap, (front, back))

    @property
    def span(self) -> int:
        return (self.width - 1) * self.gap + 1

    @property
    def steps(self) -> int:
        """Of the output."""
        return int(self.x.shape[1] + sum(self.padding) - self.span) // self.stride + 1

    @property
    def is_same(self) -> bool:
        """Whether Keras's "same" padding gives the same steps, at this length."""
        count = self.x.shape[1]
        front = Taps.centring(self.span, self.stride, count)
        return self.padding[0] == front and self.steps == math.ceil(count / self.stride)

    def strided(self, t: Tracer, y: Addresses, start: int = 0, cut: int = 0) -> Addresses:
        """Return the steps that it keeps, of those that a window with no stride gives."""
        if (start, cut, self.stride) == (0, 0, 1):
            return y
        layer = t.layer(Steps, None, start, -cut or None, self.stride)
        return t.add(layer(t.tensor(y)), self.steps)

    def result(self, t: Tracer, y: Addresses) -> View:
        shape = [y.shape[1] if axis == self.axis else 1 for axis in range(2, self.rank)]
        return View(t, y.swapaxes(1, 2).reshape(len(y), -1, *shape), True)

    def padded(self) -> Addresses:
        return np.pad(self.x, [(0, 0), self.padding, (0, 0)], constant_values=ZERO)


def convolution(t: Tracer, call: NodeCall) -> View:
    weights, bias, groups = call.constant(1), call.constant(2), call.get("group", 1)
    window = _Window.of(t, call, weights.shape[2:])
    kernel = weights.reshape(*weights.shape[:2], -1).T  # (width, channels of a group, filters)
    if (window.width, window.stride, groups, *window.padding) == (1, 1, 1, 0, 0):
        mixed: View = call.inputs[0].dense(1, kernel[0])
        return mixed if bias is None else mixed + bias.reshape(-1, *[1] * (window.rank - 2))
    has_both = min(window.stride, window.gap) > 1  # Keras takes a stride or a dilation.
    own = window._replace(stride=1) if has_both else window
    is_same = call.get("auto_pad") == "SAME_UPPER" and not has_both
    x, padding = (window.x, "same") if is_same else _padding(own)
    options = {"kernel_size": window.width, "padding": padding}
    options |= {"strides": own.stride, "dilation_rate": window.gap}
    if groups == x.shape[2] > 1 and padding != "causal":
        kind, kernel = keras.layers.DepthwiseConv1D, kernel.reshape(window.width, groups, -1)
        options["depth_multiplier"] = kernel.shape[2]
    else:
        kind = keras.layers.Conv1D
        options |= {"filters": kernel.shape[2], "groups": groups}
        options["trainable"] = bias is not None or not _is_fourier_basis(kernel)
    arrays = [kernel] if bias is None else [kernel, bias]
    y = t.product(LayerSpec(kind, options, arrays), t.tensor(x), own.steps)
    return window.result(t, window.strided(t, y) if has_both else y)


def pooling(t: Tracer, call: NodeCall) -> View:
    window = _Window.of(t, call, call.get("kernel_shape"))
    if window.gap > 1 or call.wants(1):
        raise UnsupportedError("it has `dilations`, or gives indices")
    (front, back), width, stride = window.padding, window.width, window.stride
    # With `ceil_mode` a window may overhang the end, if it starts before the padding there.
    beyond = min(stride, width - back) - 1 if call.get("ceil_mode") else 0
    if call.get("count_include_pad"):
        window, front, back = window._replace(x=window.padded()), 0, 0
    window = window._replace(padding=(front, back := back + beyond))
    kind = keras.layers.MaxPooling1D if call.kind == "MaxPool" else keras.layers.AveragePooling1D

    def pooled(x: Addresses, padding: str = "valid") -> Addresses:
        return t.add(t.layer(kind, width, stride, padding)(t.tensor(x)), window.steps)

    # Keras's "same" leaves padding out of a window. With a stride, it depends on the length.
    is_same = call.get("auto_pad") == "SAME_UPPER" and not call.get("count_include_pad")
    if not (front or back or is_same):
        return window.result(t, pooled(window.x))
    if is_same or (window.is_same and not t.has_free_length(window.x)):
        return window.result(t, pooled(window.x, "same"))
    if min(start := (width - 1) // 2 - front, cut := width // 2 - back) >= 0:
        every = t.add(t.layer(kind, width, 1, "same")(t.tensor(window.x)), window.x.shape[1])
        return window.result(t, window.strided(t, every, start, cut))
    # There is more padding than "same" has. Ones, padded likewise, tell the real steps.
    ones = View(t, window.x[..., :1]).affine(0, 1).addresses
    x, is_real = window.padded(), window._replace(x=ones).padded()
    if call.kind == "MaxPool":
        x = apply("if_equal", View(t, is_real), 0, _LOWEST, View(t, x)).addresses
        return window.result(t, pooled(x))
    total, count = (View(t, pooled(each)) for each in (x, is_real))
    return window.result(t, (total / count).addresses)


def _padding(window: _Window) -> tuple[Addresses, str]:
    """Return the layer's input and its `padding`. An earlier `Pad` of zeros counts too."""
    x, total = window.padded(), window.span - 1
    real = np.flatnonzero((x != ZERO).any(axis=(0, 2)))
    names = {(total, 0): "causal", (total // 2, total - total // 2): "same"}
    name = names.get((real[0], x.shape[1] - 1 - real[-1])) if window.stride == 1 else None
    return (x[:, real[0] : real[-1] + 1], name) if name and total else (x, "valid")


def _is_fourier_basis(kernel: np.ndarray) -> bool:
    """Whether each filter is a windowed sine wave. Such filters are not trained, so stay frozen."""
    if kernel.shape[1] > 1 or min(kernel.shape[::2]) < _LEAST_FOURIER_WIDTH:
        return False
    power = np.sort(abs(np.fft.rfft(kernel[:, 0], axis=0)) ** 2, axis=0)
    return bool((power[-5:].sum(0) >= 0.999 * power.sum(0)).all())
