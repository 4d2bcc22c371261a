"""ONNX's operators on views, but for the recurrent ones and those that slide a window."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import onnx

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.files import SHAPES, FixableError, NodeCall, is_constant
from keras_ttrnn.models.importing.tracer import Constant, LayerSpec, Tracer
from keras_ttrnn.models.importing.views import View

Operator = Callable[[Tracer, NodeCall], View]

_SELU_ALPHA, _SELU_GAMMA = 1.67326324, 1.05070098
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
    return [View(each, getattr(first, "is_sole", False)) for each in results]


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


def _function(name: str) -> Operator:
    return lambda t, call: t.apply(name, *call.inputs)


def _chained(name: str) -> Operator:
    """For an operator that takes any number of inputs. The constants among them come last."""
    return lambda t, call: functools.reduce(
        functools.partial(t.apply, name), sorted(call.inputs, key=is_constant)
    )


def _activation(name: str) -> Operator:
    return lambda t, call: t.activate(call.inputs[0], name)


def _with_alpha(kind: type, default: float) -> Operator:
    return lambda t, call: t.unary(call.inputs[0], kind, call.get("alpha", default))


def _comparison(name: str, then: int, is_swapped: bool = False) -> Operator:
    """In Keras, true and false are the numbers 1 and 0."""
    return lambda t, call: t.apply(name, *call.inputs[:: -1 if is_swapped else 1], then, 1 - then)


def _clipped(
    t: Tracer, x: View, lowest: View | Constant | None, highest: View | Constant | None
) -> View:
    x = x if lowest is None else t.apply("maximum", x, lowest)
    return x if highest is None else t.apply("minimum", x, highest)


def clip_limits(call: NodeCall) -> list[Any]:
    """Return the lower and the upper one, or None. They were attributes before opset 11."""
    return [call.get("min", call.input(1)), call.get("max", call.input(2))]


def _hard_sigmoid(t: Tracer, x: View, slope: float, offset: float) -> View:
    return _clipped(t, t.affine(x, slope, offset), 0, 1)


def _power(t: Tracer, x: View, exponent: Constant) -> View:
    if np.ptp(exponent):
        raise UnsupportedError("it has several exponents")
    if (power := float(np.ravel(exponent)[0])) < 0:
        return t.apply("divide", 1, _power(t, x, -power))
    if power == 0:
        return t.affine(x, 0, 1)
    if power == 0.5:
        return t.apply("sqrt", x)
    if power == 1:
        return x
    if power > 1 and power.is_integer():
        rest = _squared(t, _power(t, x, power // 2))
        return t.apply("multiply", rest, x) if power % 2 else rest
    return t.activate(t.affine(t.apply("log", x), power, 0), "exponential")


def _prelu(t: Tracer, x: View, slope: Constant) -> View:
    x = View(x.addresses)  # It is read twice.
    return t.apply("if_less", x, 0, t.affine(x, slope, 0), x)


def _gelu(t: Tracer, call: NodeCall) -> View:
    if call.get("approximate", "none") == "none":
        return t.activate(call.inputs[0], "gelu")
    x = View(call.inputs[0].addresses)
    inner = t.apply("add", x, t.affine(_power(t, x, 3), 0.044715, 0))
    return t.apply("multiply", x, t.activate(t.affine(inner, math.sqrt(8 / math.pi), 0), "sigmoid"))


def is_usual_selu(call: NodeCall) -> bool:
    """Whether it is a `Selu` with the constants that Keras's has."""
    given = call.get("alpha", _SELU_ALPHA), call.get("gamma", _SELU_GAMMA)
    return call.kind == "Selu" and np.allclose(given, [_SELU_ALPHA, _SELU_GAMMA], 1e-6, 0)


def _selu(t: Tracer, call: NodeCall) -> View:
    if is_usual_selu(call):
        return t.activate(call.inputs[0], "selu")
    elu = t.unary(call.inputs[0], keras.layers.ELU, call.get("alpha", _SELU_ALPHA))
    return t.affine(elu, call.get("gamma", _SELU_GAMMA), 0)


def _mish(t: Tracer, call: NodeCall) -> View:
    x = View(call.inputs[0].addresses)
    return t.apply("multiply", x, t.activate(t.activate(x, "softplus"), "tanh"))


def _hard_swish(t: Tracer, call: NodeCall) -> View:
    x = View(call.inputs[0].addresses)
    return t.apply("multiply", x, _hard_sigmoid(t, x, 1 / 6, 0.5))


def _cast(t: Tracer, call: NodeCall) -> View:
    """Every number stays a float. `check_operators` refuses a cast to integers that would round."""
    x: View = call.inputs[0]
    return t.apply("if_equal", x, 0, 0, 1) if call.get("to") == onnx.TensorProto.BOOL else x


def _matmul(t: Tracer, a: Any, b: Any) -> View:
    constant, x = (a, b) if is_constant(a) else (b, a)
    if not is_constant(constant):
        if min(len(a.shape), len(b.shape)) < 2:
            raise UnsupportedError("it multiplies computed vectors")
        is_free = any(t.is_free(x.addresses).any() for x in (a, b))
        if min(a.shape[-2], *b.shape[-2:]) > 1 and not is_free:
            return t.matrix_product(a.addresses, b.addresses)
        rows, columns = View(a.addresses[..., None]), View(b.addresses[..., None, :, :])
        return View(t.reduce("sum", t.apply("multiply", rows, columns), -2).addresses[..., 0, :])
    if math.prod(constant.shape[:-2]) > 1:
        raise UnsupportedError("it has a stack of matrices")
    axis = -2 if x is b and len(x.shape) > 1 else -1
    if constant.ndim == 1:
        return View(t.dense(x, axis, constant[:, None]).addresses.squeeze(axis), True)
    matrix = constant.reshape(constant.shape[-2:])
    y = t.dense(x, axis, matrix.T if x is b else matrix).addresses
    return View(y.reshape((1,) * (constant.ndim - max(len(x.shape), 2)) + y.shape), True)


def _transposed(x: Any) -> Any:
    return x.T if is_constant(x) else View(x.addresses.T)


def _gemm(t: Tracer, call: NodeCall) -> View:
    a, b, *_ = call.inputs
    a, b = _transposed(a) if call.get("transA") else a, _transposed(b) if call.get("transB") else b
    product = a @ b if is_constant(a) and is_constant(b) else _matmul(t, a, b)
    terms = (product, call.get("alpha", 1)), (call.input(2), call.get("beta", 1))
    y, *c = (x * k if is_constant(x) else t.affine(x, k, 0) for x, k in terms if x is not None)
    return t.apply("add", y, *c) if c else y


def _reduced(t: Tracer, function: str, x: View, axes: Iterable[int]) -> View:
    return functools.reduce(lambda y, axis: t.reduce(function, y, int(axis)), axes, x)


def _reduction(
    function: str,
    before: Callable[[Tracer, View], View] = lambda t, x: x,
    after: Callable[[Tracer, View], View] = lambda t, x: x,
) -> Operator:
    def operator(t: Tracer, call: NodeCall) -> View:
        x, axes = call.inputs[0], list(call.get("axes", call.constant(1, [])))
        if not axes and not call.get("noop_with_empty_axes"):
            axes = list(range(len(x.shape)))
        y = after(t, _reduced(t, function, before(t, x), axes))
        return y if call.get("keepdims", 1) else View(y.addresses.squeeze(tuple(axes)))

    return operator


def _negated(t: Tracer, x: View) -> View:
    return t.affine(x, -1, 0)


def _squared(t: Tracer, x: View) -> View:
    return t.apply("multiply", x, x)


def _global_pool(function: str) -> Operator:
    return lambda t, call: _reduced(t, function, call.inputs[0], _after_channels(call))


def _after_channels(call: NodeCall) -> range:
    return range(2, len(call.inputs[0].shape))


def _softmax(t: Tracer, call: NodeCall) -> View:
    x, axis = call.inputs[0], call.get("axis", -1 if call.opset >= 13 else 1)
    lines = View(x.addresses.reshape(*x.shape[:axis], -1) if call.opset < 13 else x.addresses)
    is_log = call.kind == "LogSoftmax"
    if not is_log and not t.is_over_time(lines, axis):
        y = t.on_lines(lines, axis, t.layer(keras.layers.Activation, "softmax"))
    else:
        shifted = t.apply("subtract", lines, t.reduce("max", lines, axis))
        total = t.reduce("sum", powers := t.activate(shifted, "exponential"), axis)
        if is_log:
            y = t.apply("subtract", shifted, t.apply("log", total))
        else:
            y = t.apply("divide", powers, total)
    return View(y.addresses.reshape(x.shape))


def _normalised(t: Tracer, call: NodeCall, axis: int, kind: type, *weights: np.ndarray) -> View:
    """Apply one of Keras's own normalisation layers."""
    arrays = [each.astype(np.float32).ravel() for each in weights]
    spec = LayerSpec(kind, {"epsilon": call.get("epsilon", 1e-5)}, arrays)
    return t.on_lines(call.inputs[0], axis, functools.partial(t.weighted, spec))


def _batch_normalization(t: Tracer, call: NodeCall) -> View:
    (x, *weights), epsilon = call.inputs, call.get("epsilon", 1e-5)
    shape = -1, *[1] * (len(x.shape) - 2)
    if all(map(is_constant, weights)):
        y = _normalised(t, call, 1, keras.layers.BatchNormalization, *weights)
        mean, spread = weights[2].reshape(shape), np.sqrt(weights[3] + epsilon).reshape(shape)
        t.scalings.append((x.addresses, 1 / spread, -mean / spread, y.addresses))
        return y
    # That is how tf2onnx writes Keras 2's layer normalisation.
    mean, variance = (View(t.addresses(each).reshape(shape)) for each in weights[2:])
    spread = t.apply("sqrt", t.affine(variance, 1, epsilon))
    scale, offset = (call.constant(index).reshape(shape) for index in (1, 2))
    return t.affine(t.apply("divide", t.apply("subtract", x, mean), spread), scale, offset)


def _standardised(t: Tracer, call: NodeCall, axes: Iterable[int], is_centred: bool = True) -> View:
    x = View(call.inputs[0].addresses)
    x = t.apply("subtract", x, _reduced(t, "mean", x, axes)) if is_centred else x
    variance = t.affine(_reduced(t, "mean", _squared(t, x), axes), 1, call.get("epsilon", 1e-5))
    return t.apply("divide", x, t.apply("sqrt", variance))


def _layer_normalization(t: Tracer, call: NodeCall) -> View:
    x, scale, is_centred = call.inputs[0], call.constant(1), call.kind == "LayerNormalization"
    offset = call.constant(2, 0 * scale)
    axes = range(call.get("axis", -1) % len(x.shape), len(x.shape))
    if is_centred and len(axes) == 1 and scale.size == offset.size == x.shape[-1]:
        return _normalised(t, call, -1, keras.layers.LayerNormalization, scale, offset)
    return t.affine(_standardised(t, call, axes, is_centred), scale, offset)


def _instance_normalization(t: Tracer, call: NodeCall) -> View:
    axes = _after_channels(call)
    scale, offset = (call.constant(index).reshape(-1, *[1] * len(axes)) for index in (1, 2))
    return t.affine(_standardised(t, call, axes), scale, offset)


def _lp_normalization(t: Tracer, call: NodeCall) -> View:
    x, power = View(call.inputs[0].addresses), call.get("p", 2)
    total = t.reduce("sum", _power(t, t.apply("abs", x), power), call.get("axis", -1))
    return t.apply("divide", x, t.apply("maximum", _power(t, total, 1 / power), 1e-30))


ACTIVATIONS = {"Relu": "relu", "Tanh": "tanh", "Sigmoid": "sigmoid", "Softsign": "softsign"}
ACTIVATIONS |= {"Softplus": "softplus", "Exp": "exponential"}

OPERATORS: dict[str, Operator] = {
    **{kind: _activation(name) for kind, name in ACTIVATIONS.items()},
    **{kind: _function(kind.lower()) for kind in ("Add", "Abs", "Log", "Sqrt", "Erf", "Sin")},
    "Sub": _function("subtract"),
    "Mul": _function("multiply"),
    "Div": _function("divide"),
    "Sum": _chained("add"),
    "Max": _chained("maximum"),
    "Min": _chained("minimum"),
    "Neg": lambda t, call: _negated(t, *call.inputs),
    "Reciprocal": lambda t, call: t.apply("divide", 1, *call.inputs),
    "Cos": lambda t, call: t.apply("sin", t.affine(call.inputs[0], 1, math.pi / 2)),
    "Pow": lambda t, call: _power(t, call.inputs[0], call.constant(1)),
    "Clip": lambda t, call: _clipped(t, call.inputs[0], *clip_limits(call)),
    "Elu": _with_alpha(keras.layers.ELU, 1.0),
    "LeakyRelu": _with_alpha(keras.layers.LeakyReLU, 0.01),
    "PRelu": lambda t, call: _prelu(t, call.inputs[0], call.constant(1)),
    "Gelu": _gelu,
    "Selu": _selu,
    "Mish": _mish,
    "HardSwish": _hard_swish,
    "HardSigmoid": lambda t, call: _hard_sigmoid(
        t, call.inputs[0], call.get("alpha", 0.2), call.get("beta", 0.5)
    ),
    "Cast": _cast,
    "Equal": _comparison("if_equal", 1),
    "Less": _comparison("if_less", 1),
    "GreaterOrEqual": _comparison("if_less", 0),
    "Greater": _comparison("if_less", 1, is_swapped=True),
    "LessOrEqual": _comparison("if_less", 0, is_swapped=True),
    "Not": lambda t, call: t.affine(call.inputs[0], -1, 1),
    "And": _function("minimum"),
    "Or": _function("maximum"),
    "Where": lambda t, call: t.apply("if_equal", call.inputs[0], 0, call.inputs[2], call.inputs[1]),
    "MatMul": lambda t, call: _matmul(t, *call.inputs),
    "Gemm": _gemm,
    "ReduceSum": _reduction("sum"),
    "ReduceMean": _reduction("mean"),
    "ReduceMax": _reduction("max"),
    "ReduceMin": _reduction("max", _negated, _negated),
    "ReduceSumSquare": _reduction("sum", _squared),
    "ReduceL1": _reduction("sum", lambda t, x: t.apply("abs", x)),
    "ReduceL2": _reduction("sum", _squared, lambda t, x: t.apply("sqrt", x)),
    "GlobalAveragePool": _global_pool("mean"),
    "GlobalMaxPool": _global_pool("max"),
    "Softmax": _softmax,
    "LogSoftmax": _softmax,
    "BatchNormalization": _batch_normalization,
    "LayerNormalization": _layer_normalization,
    "RMSNormalization": _layer_normalization,
    "InstanceNormalization": _instance_normalization,
    "LpNormalization": _lp_normalization,
}
