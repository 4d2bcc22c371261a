"""The graph of each layer around the recurrent ones: products, activations, merges and windows."""

import functools
from collections.abc import Callable, Container, Iterable, Sequence
from types import NoneType

import numpy as np

from keras_ttrnn.export.lowering import shapes, weights
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.engine.activations import FORMS, graph_form, modrelu
from keras_ttrnn.layers.plumbing import Elementwise, Reduce, ReflectionPadding1D, Take
from keras_ttrnn.layers.simple_rnn import ModReLU
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Edge,
    Function,
    Join,
    Matrix,
    Node,
    Pointwise,
    Product,
    Reduction,
    Signal,
    Type,
    UnsupportedError,
)
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.targets.onnx import nodes as fusing

OfVector = Callable[[keras.layers.Layer, Node], Node]

_UNIT_EPSILON = 1e-12
_HUGE = 1e30  # It stands for the infinity with which a score is masked before a softmax.
# A subclass that overrides one of these computes something else. The check against Keras finds any
# other way to do that.
_ARITHMETIC = (
    *("__call__", "call", "inner_loop", "compute_mask", "get_initial_state", "convolution_op"),
    *("_merge_function", "_compute_carry_and_output", "_compute_carry_and_output_fused"),
)


def known_class(layer: keras.layers.Layer, known: Container[type]) -> type:
    """Return the nearest of its classes that is known, or that gives its own `as_graph`."""
    classes = type(layer).__mro__
    for index, kind in enumerate(classes):
        if kind in known or "as_graph" in vars(kind):
            if any(name in vars(each) for each in classes[:index] for name in _ARITHMETIC):
                break
            return kind
    reason = f"the arithmetic of {type(layer).__name__} is not among what the export can write"
    if isinstance(layer, keras.layers.Lambda):
        reason += (
            ". Put Keras's own layers, a slice such as `x[:, -1]` or `+ - * /` in its place and "
            "copy the weights with `set_weights`, or use `export_litert`"
        )
    raise UnsupportedError(reason)


def activate(activation: object, x: Node, *offsets: Tensor) -> Node:
    """Apply a layer's `activation`, or an activation layer."""
    if type(activation) in _ACTIVATIONS:
        return _ACTIVATIONS[type(activation)](activation, x)
    if form := graph_form(activation):
        return form(x, *(Constant(array(weight), "offset") for weight in offsets))
    name = getattr(activation, "__name__", type(activation).__name__)
    raise UnsupportedError(f"its activation {name!r} is not one of {', '.join(FORMS)}")


def _relu_layer(layer: keras.layers.Layer, x: Node) -> Node:
    threshold, slope = float(layer.threshold), float(layer.negative_slope)
    y = f.if_less(threshold, x, x, (x - threshold) * slope if slope else 0)
    return y if layer.max_value is None else f.minimum(y, float(layer.max_value))


def _prelu(layer: keras.layers.Layer, x: Node) -> Node:
    return f.if_less(x, 0, f.affine(x, array(layer.alpha)), x)


_ACTIVATIONS: dict[type, OfVector] = {
    keras.layers.Activation: lambda layer, x: activate(layer.activation, x),
    keras.layers.ReLU: _relu_layer,
    keras.layers.LeakyReLU: lambda layer, x: f.leaky(
        x, float(layer.negative_slope if hasattr(layer, "negative_slope") else layer.alpha)
    ),
    keras.layers.PReLU: _prelu,
    keras.layers.ELU: lambda layer, x: f.elu(x, float(layer.alpha)),
    keras.layers.Softmax: lambda layer, x: FORMS["softmax"](x),
    ModReLU: lambda layer, x: activate(modrelu, x, layer.offset),
}


def _dense(layer: keras.layers.Layer, x: Node) -> Node:
    return _finished(layer, weights.product(layer, x))


def _finished(layer: keras.layers.Layer, product: Node) -> Node:
    """Apply a layer's bias and its activation."""
    total = product + Constant(array(layer.bias).ravel(), "bias") if layer.use_bias else product
    return activate(layer.activation, total)


def _rescaling(layer: keras.layers.Layer, x: Node) -> Node:
    """With a scale of zero it makes a constant, such as an initial state that was learnt."""
    scale, offset = array(layer.scale), array(layer.offset)
    if not (x.clock or scale.any()):
        return Constant(np.zeros(x.size) + offset.ravel())
    return f.affine(x, scale, offset)


def _batch_normalization(layer: keras.layers.Layer, x: Node) -> Node:
    scale = array(layer.gamma, 1) / np.sqrt(array(layer.moving_variance) + layer.epsilon)
    return f.affine(f.affine(x, offset=-array(layer.moving_mean)), scale, array(layer.beta))


def _layer_normalization(layer: keras.layers.Layer, x: Node) -> Node:
    centred = x - f.mean(x)
    spread = f.sqrt(f.mean(centred * centred) + layer.epsilon)
    if getattr(layer, "rms_scaling", False):
        return f.affine(x / spread, array(layer.gamma, 1))
    return f.affine(centred / spread, array(layer.gamma, 1), array(layer.beta))


def _rms_normalization(layer: keras.layers.Layer, x: Node) -> Node:
    return f.affine(x / f.sqrt(f.mean(x * x) + layer.epsilon), array(layer.scale))


def _normalization(layer: keras.layers.Layer, x: Node) -> Node:
    centre = array(layer.mean)
    spread = np.maximum(np.sqrt(array(layer.variance)), keras.backend.epsilon())
    if layer.invert:
        return f.affine(x, spread, centre)
    return f.affine(f.affine(x, offset=-centre), 1 / spread)


def _masking(layer: keras.layers.Layer, x: Signal) -> Signal:
    arithmetic = [x.node]
    while arithmetic:
        if isinstance(node := arithmetic.pop(), Pointwise) and not node.is_rounded:
            node.is_rounded = True
            arithmetic += node.args
    mask = Reduction(Function.MAXIMUM, f.if_equal(x.node, layer.mask_value, 0, 1))
    return Signal(f.where(mask, x.node, 0), 3, mask)


def _reduced(layer: Reduce, x: Signal) -> Signal:
    x, is_sum = shapes.plain(x), layer.function == "sum"
    if layer.axis == -1:
        return Signal(Reduction(Function.ADD if is_sum else Function.MAXIMUM, x.node), x.rank)
    if x.rank != 3:
        raise UnsupportedError("its input is not a sequence")
    return Signal((f.total_over_time if is_sum else f.maximum_over_time)(x.node), 2)


def _elementwise(layer: Elementwise, *signals: Signal) -> Signal:
    parts = list(map(shapes.plain, shapes.broadcast(signals)))
    nodes = (x.node for x in parts)
    args = [
        next(nodes) if each is None else np.clip(each, -_HUGE, _HUGE) for each in layer.operands
    ]
    return Signal(Pointwise(Function[layer.function.upper()], *args), max(x.rank for x in parts))


def _dot(layer: keras.layers.Layer, a: Signal, b: Signal) -> Signal:
    """Multiply each step of `a` by all of `b`, as attention does."""
    a, b = shapes.plain(a), shapes.plain(b)
    axes = [int(axis) % 3 for axis in np.broadcast_to(layer.axes, 2)]
    if (a.rank, b.rank, axes[0]) != (3, 3, 2) or layer.normalize:
        raise UnsupportedError("it is not a plain product of a sequence's steps and a matrix")
    matrix = f.flattened(b.node)
    places = np.arange(matrix.size).reshape(-1, b.node.size)
    return Signal(Product(a.node, f.take(matrix, places.T if axes[1] == 2 else places)), 3)


def _embedding(layer: keras.layers.Layer, x: Signal) -> Signal:
    if x.node.type is not Type.ID or x.node.size > 1:
        raise UnsupportedError("its ids are not the model's input, of shape (batch, steps)")
    mask = f.if_equal(f.from_ids(x.node), 0, 0, 1) if layer.mask_zero else None
    rows = weights.embedded(layer, x.node)
    return shapes.shaped(rows, (*shapes.shape_of(x), rows.size))._replace(mask=mask)


def _merged(layer: keras.layers.Layer, *signals: Signal) -> Signal:
    """Join the inputs of one of `_MERGES`, and mask the result as this version of Keras does."""
    is_joined, rank = isinstance(layer, keras.layers.Concatenate), signals[0].rank
    if is_joined and (layer.axis + 1) % rank:
        return shapes.concatenated(signals, layer.axis % rank - 1)
    parts = list(map(shapes.plain, signals if is_joined else shapes.broadcast(signals)))
    nodes, masks = [x.node for x in parts], {x.mask for x in parts} - {None}
    if len({x.rank for x in parts}) > 1 and masks:
        raise UnsupportedError("it joins a masked sequence to a vector")
    if len(masks) > 1:
        raise UnsupportedError("its inputs have different masks")
    mask = masks.pop() if masks else None
    if mask and isinstance(layer, keras.layers.Maximum | keras.layers.Minimum):
        raise UnsupportedError("its inputs are masked")
    is_multiply = KERAS_VERSION == 3 and isinstance(layer, keras.layers.Multiply)
    if is_multiply:  # It reads a masked step as ones, and gives zeros if all are.
        nodes = [f.where(x.mask, x.node, 1) for x in parts]
    node = next(merge for kind, merge in _MERGES.items() if isinstance(layer, kind))(nodes)
    mask = mask if mask and _passes_mask_on(layer, parts) else None
    return Signal(f.where(mask, node, 0) if is_multiply else node, parts[0].rank, mask)


def _passes_mask_on(layer: keras.layers.Layer, parts: list[Signal]) -> bool:
    masks = [x.mask and ops.convert_to_tensor(np.array([[False]])) for x in parts]
    result = layer.compute_mask([ops.zeros((1, 1, x.node.size)) for x in parts], masks)
    return result is not None and not as_array(result).any()


def _fold(function: Function) -> Callable[[list[Node]], Node]:
    return lambda nodes: functools.reduce(functools.partial(Pointwise, function), nodes)


_IDLE = (
    *("Dropout", "SpatialDropout1D", "AlphaDropout", "GaussianDropout", "GaussianNoise"),
    *("ActivityRegularization", "Identity"),
)

# Layers that work on one vector, whether or not it is a step of a sequence.
OF_VECTORS: dict[type, OfVector] = {
    **_ACTIVATIONS,
    TTDense: _dense,
    Take: lambda layer, x: f.take(x, np.arange(x.size)[layer.indices]),
    **{getattr(keras.layers, name): lambda layer, x: x for name in _IDLE},
    keras.layers.Dense: _dense,
    keras.layers.BatchNormalization: _batch_normalization,
    keras.layers.LayerNormalization: _layer_normalization,
    getattr(keras.layers, "RMSNormalization", NoneType): _rms_normalization,  # Keras 2 lacks it.
    keras.layers.Normalization: _normalization,
    keras.layers.UnitNormalization: lambda layer, x: f.unit_length(x, _UNIT_EPSILON),
    keras.layers.Rescaling: _rescaling,
}
OF_SEQUENCES: dict[type, Callable[[keras.layers.Layer, Signal], Signal]] = {
    keras.layers.Masking: _masking,
    keras.layers.GlobalMaxPooling1D: lambda layer, x: Signal(f.maximum_over_time(x.node), 2),
    keras.layers.GlobalAveragePooling1D: lambda _, x: Signal(f.mean_over_time(x.node, x.mask), 2),
}
EMBEDDINGS = keras.layers.Embedding, TTEmbedding
_MERGES: dict[type, Callable[[list[Node]], Node]] = {
    keras.layers.Add: _fold(Function.ADD),
    keras.layers.Subtract: _fold(Function.SUBTRACT),
    keras.layers.Multiply: _fold(Function.MULTIPLY),
    keras.layers.Maximum: _fold(Function.MAXIMUM),
    keras.layers.Minimum: _fold(Function.MINIMUM),
    keras.layers.Average: lambda nodes: _fold(Function.ADD)(nodes) / len(nodes),
    keras.layers.Concatenate: lambda nodes: Join(*nodes),
}
OF_ANY_SHAPE: dict[type, Callable[..., Signal]] = {
    **shapes.LAYERS,
    **dict.fromkeys(EMBEDDINGS, _embedding),
    **dict.fromkeys(_MERGES, _merged),
    keras.layers.Dot: _dot,
    Elementwise: _elementwise,
    Reduce: _reduced,
}


# Layers that slide a window along a sequence, or pad it


def _window(layer: keras.layers.Layer, x: Node, width: int) -> Node:
    (stride,) = layer.strides
    if layer.padding == "same":
        return f.centred_taps(x, width, stride)
    return f.taps(x, width, stride, left=(width - 1) * (layer.padding == "causal"))


def _steps(window: Node, size: int, gap: int = 1) -> list[Node]:
    return [window.part(start, size) for start in range(0, window.size, gap * size)]


def _taps(layer: keras.layers.Layer, x: Node) -> Node:
    """Return the steps that a convolution's kernel meets, one after another."""
    (width,), (gap,) = layer.kernel_size, layer.dilation_rate
    window = _window(layer, x, (width - 1) * gap + 1)
    return window if gap == 1 else f.joined(_steps(window, x.size, gap))


def _convolution(layer: keras.layers.Layer, x: Node) -> Node:
    taps, groups = _taps(layer, x), layer.groups
    if groups == 1:
        y = weights.product(layer, taps)
        whole = (each for each in y.args if isinstance(each, fusing.MultipliedOut))
        return _finished_convolution(layer, x, y, next(whole, None))
    kernel = array(layer.kernel)  # (width, channels of a group, filters)
    if groups == x.size:
        y = _by_channel(taps, kernel.reshape(len(kernel), groups, -1))
    else:
        places = np.split(np.arange(taps.size).reshape(-1, x.size), groups, -1)
        blocks = np.split(kernel.reshape(-1, layer.filters), groups, -1)
        products = (
            Product(f.take(taps, own), Matrix(block, "kernel", 1))
            for own, block in zip(places, blocks, strict=True)
        )
        y = Join(*products)
    return _finished_convolution(layer, x, y, Constant(kernel.reshape(-1, layer.filters)))


def _finished_convolution(
    layer: keras.layers.Layer, x: Node, product: Node, kernel: Constant | None
) -> Node:
    """Apply the bias and the activation. `kernel` is the whole one, if the product is with that."""
    if not (fusing.IS_ON.get() and kernel) or layer.kernel_size[0] == 1:
        return _finished(layer, product)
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
    steps = _steps(f.take(taps, np.arange(taps.size).repeat(copies)), channels * copies)
    terms = (step * Constant(tap.ravel(), "tap") for step, tap in zip(steps, kernel, strict=True))
    return _total(terms)


def _depthwise(layer: keras.layers.Layer, x: Node) -> Node:
    kernel = layer.depthwise_kernel if hasattr(layer, "depthwise_kernel") else layer.kernel
    y = _by_channel(_taps(layer, x), array(kernel))
    if hasattr(layer, "pointwise_kernel"):
        y = Product(y, Matrix(array(layer.pointwise_kernel)[0], "kernel", 1))
        return _finished(layer, y)
    return _finished_convolution(layer, x, y, Constant(array(kernel).reshape(-1, y.size)))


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
    return f.taps(x, 1, 1, int(ends[0]), int(ends[1]), edge)


OF_WINDOWS: dict[type, OfVector] = {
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
