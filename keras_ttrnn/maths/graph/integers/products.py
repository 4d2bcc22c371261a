"""Round a product's matrix to 8 bits."""

import numpy as np

from keras_ttrnn.maths.graph.integers.calibration import Moments, Span
from keras_ttrnn.maths.graph.integers.forms import HEADROOM, Form, scale_for
from keras_ttrnn.maths.graph.integers.nodes import (
    PRODUCT_SHIFT,
    ScaledProduct,
    ShiftedProduct,
    Whole,
)
from keras_ttrnn.maths.graph.integers.sums import Sum
from keras_ttrnn.maths.graph.integers.values import Values
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Constant, Product

_MOST_WEIGHT, _MOST_MULTIPLIER = 127, 255
_MOST_TOTAL = 60_000  # Of the weights of one output. Times 2^15, that stays inside 32 bits.
_DAMPING = 0.01
_UNEVEN = 4  # The noise of rounding may be this many times the least, before an input is rescaled.
_LEAST_PEAK = 2**11
_SPECTRAL_HEADROOM = 4  # One band's peak is less sure than that of all.


def product(values: Values, node: Product) -> Sum:
    (arg, matrix), span = node.args, values.span(node)
    if isinstance(matrix, Constant):
        x = _operand(values, node, _matrix(node))
        return _scaled_product(
            node, x, span, values.calibration.moments[node], node in values.spectra
        )
    x, other = values.uniform(arg), values.uniform(matrix)
    unit = x.form.scale[0] * other.form.scale[0]
    least = node.contracted.bit_length()  # So that the sum of the terms cannot overflow.
    shift = int(np.clip(np.log2(Form.shared(span).scale[0] / unit), least, 30))
    scale = unit * 2**shift  # Each term is rounded down by half of that, on average.
    form = Form.of(node.size, scale, scale * node.contracted / 2)
    return Sum.of(ShiftedProduct(x.node, other.node, shift, node), form)


def _operand(values: Values, product: Product, matrix: Array) -> Sum:
    """Return the input in a form whose factors the matrix can take up, and lose little by it.

    All of an output's weights share one step. So where inputs differ much in size, each gets the
    scale that makes its row of weights as large as the others.
    """
    arg, shape = product.args[0], (product.before, product.contracted, product.after)
    span, rows = values.span(arg), abs(matrix).max(1)
    spreads = np.sqrt(abs(np.diag(values.calibration.moments[product].scatter)))

    def is_even(factors: Array) -> bool:
        noise = (rows * abs(factors)).max() * np.linalg.norm(spreads / factors)
        return bool(noise <= _UNEVEN * np.linalg.norm(rows * spreads))

    if (x := values[arg]).is_plain and x.form.scale.all():
        factors = x.form.scale.reshape(shape)
        peak = np.maximum(span.high - x.offset, x.offset - span.low) / abs(x.form.scale)
        is_alike = (factors == factors[:1, :, :1]).all()
        if is_alike and peak.max() >= _LEAST_PEAK and is_even(factors[0, :, 0]):
            return x
    if is_even(np.ones(product.contracted)):
        return values.uniform(arg)
    centre = (span.high + span.low) / 2
    least = scale_for(HEADROOM * (span.high - centre).reshape(shape).max((0, 2)))
    even = (rows * least).max() / np.maximum(rows, rows.max() * 2**-40)
    scale = np.broadcast_to(np.maximum(least, 2 ** np.floor(np.log2(even)))[:, None], shape).ravel()
    form = Form(scale, np.rint(centre / scale) * scale)
    return Sum.of(values.at(arg, form), form)


def _matrix(product: Product) -> Array:
    """Return a constant one as `(contracted, produced)`."""
    constant = product.args[1]
    assert isinstance(constant, Constant)
    matrix = constant.values.astype(np.float64)
    return matrix.T if product.is_transposed else matrix.reshape(product.contracted, -1)


def _scaled_product(
    product: Product, x: Sum, span: Span, moments: Moments, is_spectrum: bool
) -> Sum:
    """The offset of `x` passes through the matrix exactly, and so does its mean."""
    (node, factor), matrix = x.terms[0], _matrix(product)
    factor = factor.reshape(moments.mean.shape)[0, :, :1]

    def through(values: Array, weights: Array) -> Array:
        return np.ravel(np.einsum("bka,kp->bpa", values.reshape(moments.mean.shape), weights))

    offset, weights = through(x.offset, matrix), matrix * factor
    finest = np.maximum(abs(weights).max(0) / _MOST_WEIGHT, abs(weights).sum(0) / _MOST_TOTAL)
    finest *= 4**PRODUCT_SHIFT
    outputs = product.before, product.produced, product.after
    scale = Form.shared(Span(span.low - offset, span.high - offset)).scale[:1]
    if is_spectrum:
        peaks = np.maximum(offset - span.low, span.high - offset).reshape(outputs).max((0, 2))
        scale = np.minimum(scale, scale_for(_SPECTRAL_HEADROOM * peaks))
    least = 2 ** np.ceil(np.log2(np.maximum(finest / _MOST_MULTIPLIER, scale)))
    scale = least if is_spectrum else np.full(product.produced, least.max())
    multipliers = np.maximum(np.ceil(finest / scale), 1)
    steps = multipliers * scale / 4**PRODUCT_SHIFT
    rounded = _rounded(weights / steps, moments.scatter / factor / factor.T)
    offset += through(moments.mean.ravel() - x.offset, matrix - rounded * steps / factor)
    made = ScaledProduct(node, Whole(rounded, product.args[1].role), multipliers, product)
    return Sum.of(made, Form(np.broadcast_to(scale[:, None], outputs).ravel(), offset))


def _rounded(weights: Array, scatter: Array) -> Array:
    """Round a row at a time, and let the later rows make up for it, as in GPTQ (Frantar, 2022).

    That works as far as the inputs are correlated, which neighbouring bands and units are.
    """
    damping = _DAMPING * np.diag(scatter).mean() or 1
    shares = np.linalg.cholesky(np.linalg.inv(scatter + abs(damping) * np.eye(len(scatter)))).T
    rounded = weights.copy()
    for row, share in enumerate(shares):
        near = np.clip(np.rint(rounded[row]), -_MOST_WEIGHT, _MOST_WEIGHT)
        rounded[row + 1 :] += np.outer(share[row + 1 :] / share[row], near - rounded[row])
        rounded[row] = near
    is_safe = abs(rounded).sum(0) < 2**16
    return np.where(is_safe, rounded, np.trunc(weights))
