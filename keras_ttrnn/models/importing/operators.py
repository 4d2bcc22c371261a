"""ONNX's operators that compute, but for those over time, as arithmetic on views."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.arithmetic import Arithmetic
from keras_ttrnn.models.importing.call import Call, is_constant
from keras_ttrnn.models.importing.files import onnx
from keras_ttrnn.models.importing.views import View

Operator = Callable[[Arithmetic, Call], Any]  # It gives its one output, or a list of them.

_SELU_ALPHA, _SELU_GAMMA = 1.67326324, 1.05070098


def _function(name: str) -> Operator:
    return lambda t, call: t.apply(name, *call.inputs)


def _folded(name: str) -> Operator:
    """For an operator that takes any number of inputs, of which one at least is a view."""

    def operator(t: Arithmetic, call: Call) -> Any:
        inputs = sorted(call.inputs, key=is_constant)
        return functools.reduce(functools.partial(t.apply, name), inputs)

    return operator


def _activation(name: str) -> Operator:
    return lambda t, call: t.activate(call.inputs[0], name)


def _comparison(name: str, then: int, is_swapped: bool = False) -> Operator:
    """A flag is the number 0 or 1."""
    return lambda t, call: t.apply(name, *call.inputs[:: -1 if is_swapped else 1], then, 1 - then)


def _clipped(t: Arithmetic, x: View, lowest: Any, highest: Any) -> View:
    x = x if lowest is None else t.apply("maximum", x, lowest)
    return x if highest is None else t.apply("minimum", x, highest)


def _clip(t: Arithmetic, call: Call) -> View:
    ends = (call.get(name, call.input(index)) for index, name in ((1, "min"), (2, "max")))
    return _clipped(t, call.inputs[0], *ends)


def _hard_sigmoid(t: Arithmetic, x: View, slope: float, offset: float) -> View:
    return _clipped(t, t.affine(x, slope, offset), 0, 1)


def _power(t: Arithmetic, x: View, exponent: Any) -> View:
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


def _prelu(t: Arithmetic, x: View, slope: Any) -> View:
    x = View(x.addresses)  # It is read twice.
    return t.apply("if_less", x, 0, t.affine(x, slope, 0), x)


def _gelu(t: Arithmetic, call: Call) -> View:
    if call.get("approximate", "none") == "none":
        return t.activate(call.inputs[0], "gelu")
    x = View(call.inputs[0].addresses)
    inner = t.apply("add", x, t.affine(_power(t, x, 3), 0.044715, 0))
    return t.apply("multiply", x, t.activate(t.affine(inner, math.sqrt(8 / math.pi), 0), "sigmoid"))


def is_usual_selu(call: Call) -> bool:
    """Whether it is a `Selu` with the constants that Keras's has."""
    given = call.get("alpha", _SELU_ALPHA), call.get("gamma", _SELU_GAMMA)
    return call.kind == "Selu" and np.allclose(given, [_SELU_ALPHA, _SELU_GAMMA], 1e-6, 0)


def _selu(t: Arithmetic, call: Call) -> View:
    if is_usual_selu(call):
        return t.activate(call.inputs[0], "selu")
    elu = t.layer(keras.layers.ELU, call.get("alpha", _SELU_ALPHA))
    return t.affine(t.unary(call.inputs[0], elu), call.get("gamma", _SELU_GAMMA), 0)


def _mish(t: Arithmetic, call: Call) -> View:
    x = View(call.inputs[0].addresses)
    return t.apply("multiply", x, t.activate(t.activate(x, "softplus"), "tanh"))


def _hard_swish(t: Arithmetic, call: Call) -> View:
    x = View(call.inputs[0].addresses)
    return t.apply("multiply", x, _hard_sigmoid(t, x, 1 / 6, 0.5))


def _cast(t: Arithmetic, call: Call) -> Any:
    """Every number stays a float. `refusals.py` finds a cast to integers that would round."""
    (x,) = call.inputs
    return t.apply("if_equal", x, 0, 0, 1) if call.get("to") == onnx.TensorProto.BOOL else x


def _matmul(t: Arithmetic, a: Any, b: Any) -> View:
    constant, x = (a, b) if is_constant(a) else (b, a)
    if not is_constant(constant):
        if min(len(a.shape), len(b.shape)) < 2:
            raise UnsupportedError("it multiplies computed vectors")
        is_free = any(t.is_free(x.addresses).any() for x in (a, b))
        if min(a.shape[-2], *b.shape[-2:]) > 1 and not is_free:
            return t.matrix_product(a.addresses, b.addresses)
        terms = t.apply(
            "multiply", View(a.addresses[..., None]), View(b.addresses[..., None, :, :])
        )
        return View(t.reduce("sum", terms, -2).addresses[..., 0, :])
    if math.prod(constant.shape[:-2]) > 1:
        raise UnsupportedError("it has a stack of matrices")
    axis = -2 if x is b and len(x.shape) > 1 else -1
    if constant.ndim == 1:
        return View(t.dense(x, axis, constant[:, None]).addresses.squeeze(axis), True)
    matrix = constant.reshape(constant.shape[-2:])
    y = t.dense(x, axis, matrix.T if x is b else matrix).addresses
    return View(y.reshape((1,) * (constant.ndim - max(len(x.shape), 2)) + y.shape), True)


def _gemm(t: Arithmetic, call: Call) -> Any:
    a, b = (
        (x.T if is_constant(x) else View(x.addresses.T)) if call.get(flag) else x
        for x, flag in zip(call.inputs, ("transA", "transB"), strict=False)
    )
    if is_constant(a) and is_constant(b):
        y = call.get("alpha", 1) * a @ b
    else:
        y = t.affine(_matmul(t, a, b), call.get("alpha", 1), 0)
    if (c := call.input(2)) is None:
        return y
    beta = call.get("beta", 1)
    return t.apply("add", y, beta * c if is_constant(c) else t.affine(c, beta, 0))


def _reduced(t: Arithmetic, function: str, x: View, axes: Any) -> View:
    return functools.reduce(lambda y, axis: t.reduce(function, y, int(axis)), axes, x)


def _reduction(
    function: str,
    before: Callable[[Arithmetic, View], View] = lambda t, x: x,
    after: Callable[[Arithmetic, View], View] = lambda t, x: x,
) -> Operator:
    def operator(t: Arithmetic, call: Call) -> View:
        x, axes = call.inputs[0], list(call.get("axes", call.constant(1, [])))
        if not axes and not call.get("noop_with_empty_axes"):
            axes = list(range(len(x.shape)))
        y = after(t, _reduced(t, function, before(t, x), axes))
        return y if call.get("keepdims", 1) else View(y.addresses.squeeze(tuple(axes)))

    return operator


def _negated(t: Arithmetic, x: View) -> View:
    return t.affine(x, -1, 0)


def _squared(t: Arithmetic, x: View) -> View:
    return t.apply("multiply", x, x)


def _global_pool(function: str) -> Operator:
    return lambda t, call: _reduced(
        t, function, call.inputs[0], range(2, len(call.inputs[0].shape))
    )


def _softmax(t: Arithmetic, call: Call) -> View:
    x, axis = call.inputs[0], call.get("axis", -1 if call.opset >= 13 else 1)
    lines = View(x.addresses.reshape(*x.shape[:axis], -1) if call.opset < 13 else x.addresses)
    is_log = call.kind == "LogSoftmax"
    if not is_log and not t.is_over_time(lines, axis):
        layer = t.layer(keras.layers.Activation, "softmax")
        y = t.along(lines, axis, lambda rows, steps: t.add(layer(rows), steps))
        return View(y.addresses.reshape(x.shape))
    shifted = t.apply("subtract", lines, t.reduce("max", lines, axis))
    powers = t.activate(shifted, "exponential")
    total = t.reduce("sum", powers, axis)
    y = (
        t.apply("subtract", shifted, t.apply("log", total))
        if is_log
        else t.apply("divide", powers, total)
    )
    return View(y.addresses.reshape(x.shape))


def _with_weights(
    t: Arithmetic, x: View, axis: int, kind: type, *weights: Any, **options: Any
) -> View:
    arrays = [np.float32(each).ravel() for each in weights]
    return t.along(
        x, axis, lambda rows, steps: t.add(t.weighted(kind, options, arrays, rows), steps)
    )


def _batch_normalization(t: Arithmetic, call: Call) -> View:
    (x, *weights), epsilon = call.inputs, call.get("epsilon", 1e-5)
    shape = -1, *[1] * (len(x.shape) - 2)
    if all(map(is_constant, weights)):
        y = _with_weights(t, x, 1, keras.layers.BatchNormalization, *weights, epsilon=epsilon)
        mean, spread = weights[2].reshape(shape), np.sqrt(weights[3] + epsilon).reshape(shape)
        t.scalings.append((x.addresses, 1 / spread, -mean / spread, y.addresses))
        return y
    # That is how tf2onnx writes Keras 2's layer normalisation.
    mean, variance = (View(t.addresses(each).reshape(shape)) for each in weights[2:])
    spread = t.apply("sqrt", t.affine(variance, 1, epsilon))
    scale, offset = (call.constant(index).reshape(shape) for index in (1, 2))
    return t.affine(t.apply("divide", t.apply("subtract", x, mean), spread), scale, offset)


def _standardised(t: Arithmetic, call: Call, axes: Any, is_centred: bool = True) -> View:
    x = View(call.inputs[0].addresses)
    x = t.apply("subtract", x, _reduced(t, "mean", x, axes)) if is_centred else x
    variance = t.affine(_reduced(t, "mean", _squared(t, x), axes), 1, call.get("epsilon", 1e-5))
    return t.apply("divide", x, t.apply("sqrt", variance))


def _layer_normalization(t: Arithmetic, call: Call) -> View:
    x, scale, is_centred = call.inputs[0], call.constant(1), call.kind == "LayerNormalization"
    offset = call.constant(2, 0 * scale)
    axes = range(call.get("axis", -1) % len(x.shape), len(x.shape))
    if is_centred and len(axes) == 1 and scale.size == offset.size == x.shape[-1]:
        kind, epsilon = keras.layers.LayerNormalization, call.get("epsilon", 1e-5)
        return _with_weights(t, x, -1, kind, scale, offset, epsilon=epsilon)
    return t.affine(_standardised(t, call, axes, is_centred), scale, offset)


def _instance_normalization(t: Arithmetic, call: Call) -> View:
    axes = range(2, len(call.inputs[0].shape))
    scale, offset = (call.constant(index).reshape(-1, *[1] * len(axes)) for index in (1, 2))
    return t.affine(_standardised(t, call, axes), scale, offset)


def _lp_normalization(t: Arithmetic, call: Call) -> View:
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
    "Sum": _folded("add"),
    "Max": _folded("maximum"),
    "Min": _folded("minimum"),
    "Neg": lambda t, call: _negated(t, *call.inputs),
    "Reciprocal": lambda t, call: t.apply("divide", 1, *call.inputs),
    "Cos": lambda t, call: t.apply("sin", t.affine(call.inputs[0], 1, math.pi / 2)),
    "Pow": lambda t, call: _power(t, call.inputs[0], call.constant(1)),
    "Clip": _clip,
    "Elu": lambda t, call: t.unary(
        call.inputs[0], t.layer(keras.layers.ELU, call.get("alpha", 1.0))
    ),
    "LeakyRelu": lambda t, call: t.unary(
        call.inputs[0], t.layer(keras.layers.LeakyReLU, call.get("alpha", 0.01))
    ),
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
