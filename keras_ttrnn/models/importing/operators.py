"""ONNX's operators on views, but for the recurrent ones.

One that computes is a function of the node's inputs, with its attributes as keyword arguments.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.addresses import ZERO, Addresses
from keras_ttrnn.models.importing.files import SHAPES, FixableError, NodeCall, is_constant
from keras_ttrnn.models.importing.views import Constant, LayerSpec, Operand, Tracer, View, apply

_SELU_ALPHA, _SELU_GAMMA = 1.67326324, 1.05070098
_LEAST_FOURIER_WIDTH = 32
_LOWEST = -1e30
ENDLESS = 2**24  # A slice's bound past this stands for the end.

_OF_THE_FIRST = """
    Expand Flatten Gather GatherElements GatherND Reshape ReverseSequence Slice Split Squeeze Tile
    Transpose Unsqueeze
""".split()  # noqa: SIM905
_IDLE = ("Identity", "Dropout", "CastLike")

# The inputs whose numbers each one moves. Its others say how.
MOVES = {
    **dict.fromkeys((*_OF_THE_FIRST, *_IDLE), slice(1)),
    **dict.fromkeys(("Pad", "ScatterND", "ScatterElements"), slice(0, 3, 2)),
    "Concat": slice(None),
    "Where": slice(1, 3),
}


# Operators that only move numbers run on addresses as they would on numbers.


def moves(call: NodeCall) -> bool:
    if call.kind in (*SHAPES, *_IDLE):
        return True
    if call.kind not in MOVES or call.get("reduction", "none") != "none" or call.get("value"):
        return False
    how = set(range(len(call.inputs))) - set(_moved_inputs(call))
    return all(call.inputs[index] is None or is_constant(call.inputs[index]) for index in how)


def moved(t: Tracer, call: NodeCall) -> list[object]:
    first = call.inputs[0]
    if call.kind in SHAPES:
        return call.fold({0: np.broadcast_to(0, first.shape)})
    if call.kind == "Dropout":
        if call.constant(2, False) and call.constant(1, 0.5):
            raise FixableError("it drops numbers at random. Export the model after `eval()`")
        return [first, np.ones(first.shape, bool)]
    if call.kind in _IDLE:
        return [first]
    if call.kind == "Slice":
        _check_reach(t, call)
    results = call.fold({index: t.addresses(call.inputs[index]) for index in _moved_inputs(call)})
    return [View(t, each, getattr(first, "is_sole", False)) for each in results]


def _check_reach(t: Tracer, call: NodeCall) -> None:
    """Refuse a slice of a free length, if it would pick other steps than this trace suggests."""
    names, x = ("starts", "ends", "axes", "steps"), call.inputs[0].addresses
    starts, ends, axes, steps = (call.get(name, call.input(1 + i)) for i, name in enumerate(names))
    axes = range(len(starts)) if axes is None else axes
    steps = [1] * len(axes) if steps is None else steps
    for start, end, axis, step in zip(starts, ends, axes, steps, strict=True):
        # In a short trace, "the last 100 steps" are all of them.
        is_beyond = any(x.shape[axis] < abs(int(bound)) < ENDLESS for bound in (start, end))
        if is_beyond and axis % x.ndim in t.free_axes(x):
            raise UnsupportedError("it takes more steps than were traced")
        if step > 1 and -step < end < 0 and axis % x.ndim in t.free_axes(x):
            raise UnsupportedError("it strides up to a step that counts from the end")


def _moved_inputs(call: NodeCall) -> list[int]:
    every = range(len(call.inputs))
    return [index for index in every[MOVES[call.kind]] if call.inputs[index] is not None]


# Operators that compute


def computed(call: NodeCall) -> View:
    """Return the output of one of the `OPERATORS`."""
    if call.wants(1) or call.wants(2):
        raise UnsupportedError("a layer gives only the first of its outputs")
    x, *others = call.inputs
    if call.kind in ("Pow", "Conv", *_NORMALISATIONS) or call.kind.startswith("Reduce"):
        others = [call.constant(1 + index) for index in range(len(others))]
    attributes = {name.lower(): value for name, value in call.attributes.items()}
    if call.kind in ("Softmax", "LogSoftmax") and call.opset < 13:  # It took all the later axes.
        rows = x.reshape(*x.shape[: attributes.get("axis", 1)], -1)
        return OPERATORS[call.kind](rows).reshape(*x.shape)
    return OPERATORS[call.kind](x, *others, **attributes)


def _chained(function: Callable[..., View]) -> Callable[..., View]:
    """For an operator that takes any number of inputs. The constants among them come last."""
    return lambda *inputs: functools.reduce(function, sorted(inputs, key=is_constant))


def _clip(x: View, min: Operand | None = None, max: Operand | None = None) -> View:
    x = x if min is None else apply("maximum", x, min)
    return x if max is None else apply("minimum", x, max)


def _hard_sigmoid(x: View, alpha: float = 0.2, beta: float = 0.5) -> View:
    return _clip(x.affine(alpha, beta), 0, 1)


def _gelu(x: View, approximate: str = "none") -> View:
    if approximate == "none":
        return x.activated("gelu")
    return x * ((x + 0.044715 * x**3) * math.sqrt(8 / math.pi)).activated("sigmoid")


def is_usual_selu(alpha: float = _SELU_ALPHA, gamma: float = _SELU_GAMMA) -> bool:
    return np.allclose([alpha, gamma], [_SELU_ALPHA, _SELU_GAMMA], 1e-6, 0)


def _selu(x: View, alpha: float = _SELU_ALPHA, gamma: float = _SELU_GAMMA) -> View:
    if is_usual_selu(alpha, gamma):
        return x.activated("selu")
    return gamma * x.through(keras.layers.ELU, alpha)


def _cast(x: View, to: int, **_: object) -> View:
    """Every number stays a float. A cast to integers that would round was refused earlier."""
    return apply("if_equal", x, 0, 0, 1) if to == onnx.TensorProto.BOOL else x


def _matmul(a: Any, b: Any) -> View:
    constant, x = (a, b) if is_constant(a) else (b, a)
    if not is_constant(constant):
        return _product_of_views(a, b)
    if math.prod(constant.shape[:-2]) > 1:
        raise UnsupportedError("it has a stack of matrices")
    axis = -2 if x is b and len(x.shape) > 1 else -1
    if constant.ndim == 1:
        return View(x.tracer, x.dense(axis, constant[:, None]).addresses.squeeze(axis), True)
    matrix = constant.reshape(constant.shape[-2:])
    y: View = x.dense(axis, matrix.T if x is b else matrix)
    return y.reshape(*[1] * (constant.ndim - max(len(x.shape), 2)), *y.shape)


def _product_of_views(x: View, y: View) -> View:
    t, a, b = x.tracer, x.addresses, y.addresses
    if min(a.ndim, b.ndim) < 2:
        raise UnsupportedError("it multiplies computed vectors")
    if min(a.shape[-2], *b.shape[-2:]) == 1 or t.has_free_length(a) or t.has_free_length(b):
        terms = x.at(a[..., None]) * y.at(b[..., None, :, :])
        return x.at(terms.reduced("sum", -2).addresses[..., 0, :])
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(each, (*stack, *each.shape[-2:])) for each in (a, b.swapaxes(-1, -2)))
    order = t.by_example(a, [a.ndim - 2, a.ndim - 1])[..., 0] // math.prod(a.shape[-2:])
    products = np.zeros((order.size, a.shape[-2], b.shape[-2]), np.int64)
    for head in order.T:  # One matrix of each example.
        pair = [t.tensor(each.reshape(-1, *each.shape[-2:])[head]) for each in (a, b)]
        products[head] = t.add(t.layer(keras.layers.Dot, 2)(pair))
    return x.at(products.reshape(*stack, *products.shape[1:]))


def _gemm(a: Any, b: Any, c: Any = None, alpha: float = 1, beta: float = 1, **flags: int) -> Any:
    a, b = a.transpose() if flags.get("transa") else a, b.transpose() if flags.get("transb") else b
    y = alpha * (a @ b if is_constant(a) and is_constant(b) else _matmul(a, b))
    return y if c is None else y + beta * c


def _reduction(function: Callable[..., View]) -> Callable[..., View]:
    """`function` is given the view and its axes, and keeps those."""

    def reduce(x: View, axes: Sequence[int] | None = None, keepdims: int = 1, **flags: int) -> View:
        axes = [] if axes is None else list(axes)
        if not axes and not flags.get("noop_with_empty_axes"):
            axes = range(len(x.shape))
        y = function(x, *axes)
        return y if keepdims else y.at(y.addresses.squeeze(tuple(axes)))

    return reduce


def _softmax(x: View, axis: int = -1) -> View:
    if not x.is_over_time(axis):
        return x.as_features(axis, x.tracer.layer(keras.layers.Activation, "softmax"))
    powers = (x - x.reduced("max", axis)).activated("exponential")
    return powers / powers.reduced("sum", axis)


def _log_softmax(x: View, axis: int = -1) -> View:
    shifted = x - x.reduced("max", axis)
    return shifted - apply("log", shifted.activated("exponential").reduced("sum", axis))


def _normalised(x: View, axis: int, kind: type, epsilon: float, *weights: np.ndarray) -> View:
    """Apply one of Keras's own normalisation layers."""
    spec = LayerSpec(kind, {"epsilon": epsilon}, [w.astype(np.float32).ravel() for w in weights])
    return x.as_features(axis, partial(x.tracer.weighted, spec))


def _batch_norm(x: View, *weights: Any, epsilon: float = 1e-5, **_: object) -> Any:
    scale, offset, mean, variance = (w.reshape(-1, *[1] * (len(x.shape) - 2)) for w in weights)
    spread = (variance + epsilon) ** 0.5
    if not all(map(is_constant, weights)):  # So tf2onnx writes Keras 2's layer normalisation.
        return (x - mean) / spread * scale + offset
    y = _normalised(x, 1, keras.layers.BatchNormalization, epsilon, *weights)
    x.tracer.scalings.append((x.addresses, 1 / spread, -mean / spread, y.addresses))
    return y


def _rms_norm(
    x: View, scale: Constant, offset: Constant = 0, axis: int = -1, epsilon: float = 1e-5, **_: int
) -> View:
    mean_square = (x * x).reduced("mean", *range(axis % len(x.shape), len(x.shape)))
    return (x / (mean_square + epsilon) ** 0.5).affine(scale, offset)


def _layer_norm(
    x: View, scale: np.ndarray, offset: Any = None, axis: int = -1, epsilon: float = 1e-5, **_: int
) -> View:
    axes = range(axis % len(x.shape), len(x.shape))
    offset = 0 * scale if offset is None else offset
    if len(axes) == 1 and scale.size == offset.size == x.shape[-1]:
        return _normalised(x, -1, keras.layers.LayerNormalization, epsilon, scale, offset)
    return _rms_norm(x - x.reduced("mean", *axes), scale, offset, axis, epsilon)


def _instance_norm(x: View, scale: np.ndarray, offset: np.ndarray, epsilon: float = 1e-5) -> View:
    shape, centred = (-1, *[1] * (len(x.shape) - 2)), x - _over_space("mean", x)
    return _rms_norm(centred, scale.reshape(shape), offset.reshape(shape), 2, epsilon)


def _lp_norm(x: View, axis: int = -1, p: int = 2) -> View:
    return x / _clip((apply("abs", x) ** p).reduced("sum", axis) ** (1 / p), 1e-30)


def _over_space(function: str, x: View) -> View:
    return x.reduced(function, *range(2, len(x.shape)))


# Operators that slide a window along one axis


class _Window(NamedTuple):
    """`gap` is the dilation. `front` and `back` are the padding, and `is_same` is Keras's rule."""

    width: int
    stride: int
    gap: int
    front: int
    back: int
    is_same: bool

    def padded(self, x: Addresses) -> Addresses:
        return np.pad(x, [(0, 0), (self.front, self.back), (0, 0)], constant_values=ZERO)

    def steps_out(self, steps: int) -> int:
        return (self.front + steps + self.back - (self.width - 1) * self.gap - 1) // self.stride + 1


def _sliding(function: Callable[..., Addresses], x: View, *weights: Any, **options: Any) -> View:
    """Give `function` the input as `(batch, steps, channels)`, and the window.

    tf2onnx writes two axes, of which one has a size of 1.
    """
    widths, rule = options.get("kernel_shape") or weights[0].shape[2:], options.get("auto_pad", "")
    count, sizes = len(widths), x.shape[2:]
    pads = np.reshape(options.get("pads", [0, 0] * count), (2, count)).T
    at, *others = [i for i in range(count) if max(sizes[i], widths[i]) > 1 or pads[i].any()] or [0]
    if others:
        raise UnsupportedError("it works along several axes")
    stride, gap = (options.get(name, [1] * count)[at] for name in ("strides", "dilations"))
    front, back = pads[at].tolist()
    if rule.startswith("SAME"):
        if rule == "SAME_LOWER" and stride > 1 and x.tracer.has_free_length(x.addresses):
            raise UnsupportedError("its padding depends on the length")
        total = max((widths[at] - 1) * gap - (sizes[at] - 1) % stride, 0)
        front = total // 2 if rule == "SAME_UPPER" else total - total // 2
        back = total - front
    window = _Window(widths[at], stride, gap, front, back, rule == "SAME_UPPER")
    sequence = x.addresses.reshape(*x.shape[:2], sizes[at]).swapaxes(1, 2)
    y = function(x.tracer, sequence, window, *weights, **options)
    shape = [y.shape[1] if axis == at else 1 for axis in range(count)]
    return x.at(y.swapaxes(1, 2).reshape(len(y), -1, *shape), True)


def _convolution(t: Tracer, x: Addresses, window: _Window, *given: Any, **flags: int) -> Addresses:
    weights, *bias = (each for each in given if each is not None)
    kernel = weights.reshape(*weights.shape[:2], -1).T  # (width, channels of a group, filters)
    group = flags.get("group", 1)
    if (window.width, window.stride, group, window.front, window.back) == (1, 1, 1, 0, 0):
        return (View(t, x).dense(2, kernel[0]) + sum(bias)).addresses
    if min(window.stride, window.gap) > 1:  # Keras takes a stride or a dilation.
        every = _convolution(t, x, window._replace(stride=1, is_same=False), *given, **flags)
        return _strided(t, every, window.stride)
    steps = window.steps_out(x.shape[1])
    x, padding = (x, "same") if window.is_same else _named_padding(window.padded(x), window)
    options = {"kernel_size": window.width, "padding": padding}
    options |= {"strides": window.stride, "dilation_rate": window.gap}
    if group == x.shape[2] > 1 and padding != "causal":
        kind, kernel = keras.layers.DepthwiseConv1D, kernel.reshape(window.width, group, -1)
        options["depth_multiplier"] = kernel.shape[2]
    else:
        kind = keras.layers.Conv1D
        options |= {"filters": kernel.shape[2], "groups": group}
        options["trainable"] = bool(bias) or not _is_fourier_basis(kernel)
    return t.product(LayerSpec(kind, options, [kernel, *bias]), t.tensor(x), steps)


def _named_padding(x: Addresses, window: _Window) -> tuple[Addresses, str]:
    """Return the layer's input and its `padding`. An earlier `Pad` of zeros counts too."""
    total, real = (window.width - 1) * window.gap, np.flatnonzero((x != ZERO).any(axis=(0, 2)))
    names = {(total, 0): "causal", (total // 2, total - total // 2): "same"}
    name = names.get((real[0], x.shape[1] - 1 - real[-1])) if window.stride == 1 else None
    return (x[:, real[0] : real[-1] + 1], name) if name and total else (x, "valid")


def _is_fourier_basis(kernel: np.ndarray) -> bool:
    """Whether each filter is a windowed sine wave. Such filters are not trained, so stay frozen."""
    if kernel.shape[1] > 1 or min(kernel.shape[::2]) < _LEAST_FOURIER_WIDTH:
        return False
    power = np.sort(abs(np.fft.rfft(kernel[:, 0], axis=0)) ** 2, axis=0)
    return bool((power[-5:].sum(0) >= 0.999 * power.sum(0)).all())


def _pooling(kind: type, t: Tracer, x: Addresses, window: _Window, **flags: int) -> Addresses:
    width, stride, gap, front, back, is_same = window
    if gap > 1:
        raise UnsupportedError("it has `dilations`")
    # With `ceil_mode` a window may overhang the end, if it starts before the padding there.
    beyond = min(stride, width - back) - 1 if flags.get("ceil_mode") else 0
    if flags.get("count_include_pad"):
        x, front, back, is_same = window.padded(x), 0, 0, False
    window = window._replace(front=front, back=(back := back + beyond))
    steps = window.steps_out(x.shape[1])

    def pooled(x: Addresses, padding: str = "valid") -> Addresses:
        return t.add(t.layer(kind, width, stride, padding)(t.tensor(x)), steps)

    if is_same or not (front or back):
        return pooled(x, "same" if is_same else "valid")
    # Keras's "same" leaves padding out of a window. With a stride, it depends on the length.
    if min(start := (width - 1) // 2 - front, cut := width // 2 - back) >= 0:
        every = t.add(t.layer(kind, width, 1, "same")(t.tensor(x)), x.shape[1])
        return _strided(t, every, stride, start, -cut or None)
    # There is more padding than "same" has. Ones, padded likewise, tell the real steps.
    x, is_real = window.padded(x), window.padded(View(t, x[..., :1]).affine(0, 1).addresses)
    if kind is keras.layers.MaxPooling1D:
        return pooled(apply("if_equal", View(t, is_real), 0, _LOWEST, View(t, x)).addresses)
    return (View(t, pooled(x)) / View(t, pooled(is_real))).addresses


def _strided(
    t: Tracer, x: Addresses, stride: int, start: int = 0, stop: int | None = None
) -> Addresses:
    """Slice the steps with a layer. From addresses alone, a free length's `stop` is not clear."""
    if (start, stop, stride) == (0, None, 1):
        return x
    y = t.layer(Steps, None, start, stop, stride)(t.tensor(x))
    return t.add(y, x[:, start:stop:stride].shape[1])


ACTIVATIONS = {"Relu": "relu", "Tanh": "tanh", "Sigmoid": "sigmoid", "Softsign": "softsign"}
ACTIVATIONS |= {"Softplus": "softplus", "Exp": "exponential"}
_NORMALISATIONS: dict[str, Callable[..., View]] = {
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "InstanceNormalization": _instance_norm,
    "LpNormalization": _lp_norm,
}
OPERATORS: dict[str, Callable[..., View]] = {
    **{kind: partial(View.activated, name=name) for kind, name in ACTIVATIONS.items()},
    **{kind: partial(apply, kind.lower()) for kind in ("Abs", "Log", "Sqrt", "Erf", "Sin")},
    **{kind: getattr(operator, kind.lower()) for kind in ("Add", "Sub", "Mul", "Pow")},
    "Div": operator.truediv,
    "Sum": _chained(operator.add),
    **dict.fromkeys(("Max", "Or"), _chained(partial(apply, "maximum"))),
    **dict.fromkeys(("Min", "And"), _chained(partial(apply, "minimum"))),
    "Neg": lambda x: -1 * x,
    "Reciprocal": lambda x: 1 / x,
    "Cos": lambda x: apply("sin", x + math.pi / 2),
    "Clip": _clip,
    "Elu": lambda x, alpha=1.0: x.through(keras.layers.ELU, alpha),
    "LeakyRelu": lambda x, alpha=0.01: x.through(keras.layers.LeakyReLU, alpha),
    "PRelu": lambda x, slope: apply("if_less", x, 0, x * slope, x),
    "Gelu": _gelu,
    "Selu": _selu,
    # It reads `x` twice, so `at` keeps the activation from joining the layer that made `x`.
    "Mish": lambda x: x * x.at(x.addresses).activated("softplus").activated("tanh"),
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "HardSigmoid": _hard_sigmoid,
    # In Keras, true and false are the numbers 1 and 0.
    "Cast": _cast,
    "Equal": lambda a, b: apply("if_equal", a, b, 1, 0),
    "Less": lambda a, b: apply("if_less", a, b, 1, 0),
    "Greater": lambda a, b: apply("if_less", b, a, 1, 0),
    "GreaterOrEqual": lambda a, b: apply("if_less", a, b, 0, 1),
    "LessOrEqual": lambda a, b: apply("if_less", b, a, 0, 1),
    "Not": lambda x: 1 - x,
    "Where": lambda flag, a, b: apply("if_equal", flag, 0, b, a),
    "MatMul": _matmul,
    "Gemm": _gemm,
    "Conv": partial(_sliding, _convolution),
    "MaxPool": partial(_sliding, partial(_pooling, keras.layers.MaxPooling1D)),
    "AveragePool": partial(_sliding, partial(_pooling, keras.layers.AveragePooling1D)),
    "ReduceSum": _reduction(lambda x, *axes: x.reduced("sum", *axes)),
    "ReduceMean": _reduction(lambda x, *axes: x.reduced("mean", *axes)),
    "ReduceMax": _reduction(lambda x, *axes: x.reduced("max", *axes)),
    "ReduceMin": _reduction(lambda x, *axes: -1 * (-1 * x).reduced("max", *axes)),
    "ReduceSumSquare": _reduction(lambda x, *axes: (x * x).reduced("sum", *axes)),
    "ReduceL1": _reduction(lambda x, *axes: apply("abs", x).reduced("sum", *axes)),
    "ReduceL2": _reduction(lambda x, *axes: (x * x).reduced("sum", *axes) ** 0.5),
    "GlobalAveragePool": partial(_over_space, "mean"),
    "GlobalMaxPool": partial(_over_space, "max"),
    "Softmax": _softmax,
    "LogSoftmax": _log_softmax,
    "BatchNormalization": _batch_norm,
    **_NORMALISATIONS,
}
