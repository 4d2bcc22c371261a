"""Convolution and pooling along one axis."""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.graph.nodes import UnsupportedError
from keras_ttrnn.importing.arithmetic import Arithmetic
from keras_ttrnn.importing.call import Call
from keras_ttrnn.importing.views import ZERO, Addresses, View

_LEAST_FOURIER_WIDTH = 32


class _Window(NamedTuple):
    """How an operator slides along its input.

    Attributes:
        x: The input, as `(batch, steps, channels)`.
        axis: That of the steps, in the file.
        padding: In front and behind.
    """

    x: Addresses
    axis: int
    width: int
    stride: int
    gap: int
    padding: tuple[int, int]

    @classmethod
    def of(cls, call: Call, widths: Any) -> "_Window":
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
            total = max((width - 1) * gap - (steps - 1) % stride, 0)
            front = total // 2 if rule == "SAME_UPPER" else total - total // 2
            back = total - front
        return cls(
            x.reshape(*x.shape[:2], steps).swapaxes(1, 2), 2 + at, width, stride, gap, (front, back)
        )

    @property
    def span(self) -> int:
        return (self.width - 1) * self.gap + 1

    @property
    def steps(self) -> int:
        """Of the output."""
        return int(self.x.shape[1] + sum(self.padding) - self.span) // self.stride + 1

    def result(self, y: Addresses, rank: int) -> View:
        shape = [y.shape[1] if axis == self.axis else 1 for axis in range(2, rank)]
        return View(y.swapaxes(1, 2).reshape(len(y), -1, *shape), True)

    def padded(self) -> Addresses:
        return np.pad(self.x, [(0, 0), self.padding, (0, 0)], constant_values=ZERO)


def convolution(t: Arithmetic, call: Call) -> View:
    weights, bias, groups = call.constant(1), call.constant(2), call.get("group", 1)
    window, rank = _Window.of(call, weights.shape[2:]), weights.ndim
    kernel = weights.reshape(*weights.shape[:2], -1).T  # (width, channels of a group, filters)
    if (window.width, window.stride, groups, *window.padding) == (1, 1, 1, 0, 0):
        y = t.dense(call.inputs[0], 1, kernel[0])
        return y if bias is None else t.affine(y, 1, bias.reshape(-1, *[1] * (rank - 2)))
    is_same = call.get("auto_pad") == "SAME_UPPER"
    x, padding = (window.x, "same") if is_same else _padding(window)
    options = {"kernel_size": window.width, "padding": padding}
    options |= {"strides": window.stride, "dilation_rate": window.gap}
    if groups == x.shape[2] > 1 and padding != "causal":
        kind, kernel = keras.layers.DepthwiseConv1D, kernel.reshape(window.width, groups, -1)
        options["depth_multiplier"] = kernel.shape[2]
    else:
        kind = keras.layers.Conv1D
        options |= {"filters": kernel.shape[2], "groups": groups}
        options["trainable"] = bias is not None or not _is_fourier_basis(kernel)
    arrays = [kernel] if bias is None else [kernel, bias]
    return window.result(t.product(kind, options, arrays, t.tensor(x), window.steps), rank)


def pooling(t: Arithmetic, call: Call) -> View:
    window, is_max = _Window.of(call, call.get("kernel_shape")), call.kind == "MaxPool"
    if window.gap > 1 or call.get("ceil_mode") or call.wants(1):
        raise UnsupportedError("it has `dilations` or `ceil_mode`, or gives indices")
    x, padding = window.padded(), "valid"
    if any(window.padding) and not call.get("count_include_pad"):
        x, padding, (front, back) = window.x, "same", window.padding
        if front != (front + back) // 2 or window.steps != math.ceil(x.shape[1] / window.stride):
            raise UnsupportedError("its padding is not what Keras calls 'same'")
    kind = keras.layers.MaxPooling1D if is_max else keras.layers.AveragePooling1D
    y = t.layer(kind, window.width, window.stride, padding)(t.tensor(x))
    return window.result(t.add(y, window.steps), len(call.inputs[0].shape))


def _padding(window: _Window) -> tuple[Addresses, str]:
    """Return the layer's input and its `padding`. An earlier `Pad` of zeros counts too."""
    x, total = window.padded(), window.span - 1
    real = np.flatnonzero((x != ZERO).any(axis=(0, 2)))
    names = {(total, 0): "causal", (total // 2, total - total // 2): "same"}
    name = names.get((real[0], x.shape[1] - 1 - real[-1])) if window.stride == 1 else None
    return (x[:, real[0] : real[-1] + 1], name) if name and total else (x, "valid")


def _is_fourier_basis(kernel: Any) -> bool:
    """Whether each filter is a windowed wave. Those were never trained, and are kept fixed."""
    if kernel.shape[1] > 1 or min(kernel.shape[::2]) < _LEAST_FOURIER_WIDTH:
        return False
    power = np.sort(abs(np.fft.rfft(kernel[:, 0], axis=0)) ** 2, axis=0)
    return bool((power[-5:].sum(0) >= 0.999 * power.sum(0)).all())
