"""Layers that slide a window along a sequence, or pad it."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from keras_ttrnn.export.lowering import layers, weights
from keras_ttrnn.export.lowering.layers import activate
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.layers.plumbing import ReflectionPadding1D
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import moving
from keras_ttrnn.maths.graph.nodes import Constant, Edge, Join, Matrix, Node, Product
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.targets.onnx import nodes as fusing


def _window(layer: keras.layers.Layer, x: Node, width: int) -> Node:
    (stride,) = layer.strides
    if layer.padding == "same":
        return moving.centred_taps(x, width, stride)
    return moving.taps(x, width, stride, left=(width - 1) * (layer.padding == "causal"))


def _steps(window: Node, size: int, gap: int = 1) -> list[Node]:
    return [window.part(start, size) for start in range(0, window.size, gap * size)]


def _taps(layer: keras.layers.Layer, x: Node) -> Node:
    """Return the steps that a convolution's kernel meets, one after another."""
    (width,), (gap,) = layer.kernel_size, layer.dilation_rate
    window = _window(layer, x, (width - 1) * gap + 1)
    return window if gap == 1 else moving.joined(_steps(window, x.size, gap))


def _convolution(layer: keras.layers.Layer, x: Node) -> Node:
    taps, groups = _taps(layer, x), layer.groups
    if groups == 1:
        y = weights.product(layer, taps)
        whole = (each for each in y.args if isinstance(each, fusing.MultipliedOut))
        return _finished(layer, x, y, next(whole, None))
    kernel = array(layer.kernel)  # (width, channels of a group, filters)
    if groups == x.size:
        y = _by_channel(taps, kernel.reshape(len(kernel), groups, -1))
    else:
        places = np.split(np.arange(taps.size).reshape(-1, x.size), groups, -1)
        blocks = np.split(kernel.reshape(-1, layer.filters), groups, -1)
        products = (
            Product(moving.take(taps, own), Matrix(block, "kernel", 1))
            for own, block in zip(places, blocks, strict=True)
        )
        y = Join(*products)
    return _finished(layer, x, y, Constant(kernel.reshape(-1, layer.filters)))


def _finished(layer: keras.layers.Layer, x: Node, product: Node, kernel: Constant | None) -> Node:
    """Apply the bias and the activation. `kernel` is the whole one, if the product is with that."""
    if not (fusing.IS_ON.get() and kernel) or layer.kernel_size[0] == 1:
        return layers.finished(layer, product)
    bias = [Constant(array(layer.bias), "bias")] if layer.use_bias else []
    (width,), (stride,), (gap,) = layer.kernel_size, layer.strides, layer.dilation_rate
    reach = (width - 1) * gap
    same = (reach // 2, reach - reach // 2) if stride == 1 else None
    pads = {"valid": (0, 0), "causal": (reach, 0), "same": same}[layer.padding]
    y = fusing.Windowed(sum(bias, product), x, "Conv", width, pads, stride, gap, [kernel, *bias])
    return activate(layer.activation, y)


def _by_channel(taps: Node, kernel: Array) -> Node:
    """Take a kernel of `(width, channels, filters of a channel)`."""
    _, channels, copies = kernel.shape
    steps = _steps(moving.take(taps, np.arange(taps.size).repeat(copies)), channels * copies)
    terms = (step * Constant(tap.ravel(), "tap") for step, tap in zip(steps, kernel, strict=True))
    return _total(terms)


def _depthwise(layer: keras.layers.Layer, x: Node) -> Node:
    kernel = layer.depthwise_kernel if hasattr(layer, "depthwise_kernel") else layer.kernel
    y = _by_channel(_taps(layer, x), array(kernel))
    if hasattr(layer, "pointwise_kernel"):
        y = Product(y, Matrix(array(layer.pointwise_kernel)[0], "kernel", 1))
        return layers.finished(layer, y)
    return _finished(layer, x, y, Constant(array(kernel).reshape(-1, y.size)))


def _pooling(layer: keras.layers.Layer, x: Node) -> Node:
    (count,), is_average = layer.pool_size, isinstance(layer, keras.layers.AveragePooling1D)
    if layer.padding != "same":
        steps = _steps(_window(layer, x, count), x.size)
        return _total(steps) / count if is_average else f.maximum_of_all(steps)
    # Padding counts for nothing. A feature of ones marks the real steps.
    marked = _steps(_window(layer, Join(x, Constant(1)), count), x.size + 1)
    steps, are_real = ([y.part(*span) for y in marked] for span in ((0, x.size), (x.size, 1)))
    if is_average:
        y = _total(steps) / _total(are_real)
    else:
        middle = steps[(count - 1) // 2]  # It is never padding.
        y = f.maximum_of_all([f.where(*each, middle) for each in zip(are_real, steps, strict=True)])
    if not fusing.IS_ON.get() or layer.strides[0] > 1 or count == 1:
        return y
    operator = "AveragePool" if is_average else "MaxPool"
    return fusing.Windowed(y, x, operator, count, ((count - 1) // 2, count // 2))


def _total(terms: Iterable[Node]) -> Node:
    return functools.reduce(Node.__add__, terms)


def _padded(x: Node, ends: Sequence[int], edge: Edge = Edge.ZEROS) -> Node:
    return moving.taps(x, 1, 1, int(ends[0]), int(ends[1]), edge)


LAYERS: dict[type, layers.OfVector] = {
    keras.layers.Conv1D: _convolution,
    TTConv1D: _convolution,
    keras.layers.DepthwiseConv1D: _depthwise,
    keras.layers.SeparableConv1D: _depthwise,
    keras.layers.MaxPooling1D: _pooling,
    keras.layers.AveragePooling1D: _pooling,
    keras.layers.ZeroPadding1D: lambda layer, x: _padded(x, layer.padding),
    keras.layers.Cropping1D: lambda layer, x: _padded(x, [-end for end in layer.cropping]),
    ReflectionPadding1D: lambda layer, x: _padded(x, layer.padding, Edge.MIRROR),
}
