"""Activations, and the other layers around the recurrent ones."""

import functools
from collections.abc import Callable, Container

import numpy as np

from keras_ttrnn.export.lowering import shapes, weights
from keras_ttrnn.export.lowering.weights import array
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, keras
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.engine.activations import FORMS, graph_form, modrelu
from keras_ttrnn.layers.plumbing import Elementwise, Reduce, Take
from keras_ttrnn.layers.simple_rnn import ModReLU
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import moving
from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Function,
    Join,
    Node,
    Pointwise,
    Product,
    Reduction,
    Signal,
    Type,
    UnsupportedError,
)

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


def dense(layer: keras.layers.Layer, x: Node) -> Node:
    return finished(layer, weights.product(layer, x))


def finished(layer: keras.layers.Layer, product: Node) -> Node:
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
    matrix = moving.flattened(b.node)
    places = np.arange(matrix.size).reshape(-1, b.node.size)
    return Signal(Product(a.node, moving.take(matrix, places.T if axes[1] == 2 else places)), 3)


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


def _present(table: dict[str, OfVector]) -> dict[type, OfVector]:
    """Look up the names in `keras.layers`. Keras 2 lacks some."""
    return {vars(keras.layers)[n]: each for n, each in table.items() if n in vars(keras.layers)}


_IDLE = ("Dropout", "SpatialDropout1D", "AlphaDropout", "GaussianDropout", "GaussianNoise")

# Layers that work on one vector, whether or not it is a step of a sequence.
OF_VECTORS: dict[type, OfVector] = {
    **_ACTIVATIONS,
    TTDense: dense,
    Take: lambda layer, x: moving.take(x, np.arange(x.size)[layer.indices]),
    **_present(
        {
            **dict.fromkeys((*_IDLE, "ActivityRegularization", "Identity"), lambda layer, x: x),
            "Dense": dense,
            "BatchNormalization": _batch_normalization,
            "LayerNormalization": _layer_normalization,
            "RMSNormalization": _rms_normalization,
            "Normalization": _normalization,
            "UnitNormalization": lambda layer, x: f.unit_length(x, _UNIT_EPSILON),
            "Rescaling": _rescaling,
        }
    ),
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
