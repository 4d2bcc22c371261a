"""Pointwise functions, activations and matrix products, in integers."""

import functools
from collections.abc import Iterable

import numpy as np

from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers.calibration import HEADROOM, Form, Moments, Span, scale_for
from keras_ttrnn.maths.graph.integers.nodes import (
    GAP,
    MOST,
    MOST_WIDE,
    PRODUCT_SHIFT,
    SEGMENTS,
    Exact,
    ScaledProduct,
    ShiftedProduct,
    Whole,
    bounds,
)
from keras_ttrnn.maths.graph.integers.sums import MOST_OFFSET, Sum, Values, is_power_of_two, whole
from keras_ttrnn.maths.graph.interpreter import FUNCTIONS, Array
from keras_ttrnn.maths.graph.nodes import Constant, Function, Input, Node, Pointwise, Product, Type

_KNOTS = np.linspace(0, MOST + 1, SEGMENTS + 1)
_TANH_SCALE = 2**-12  # Its table ends at 8.
_EXP_WIDTH = 12  # This far below its top, an exponential has vanished in 16 bits.

_MOST_WEIGHT, _MOST_MULTIPLIER = 127, 255
_MOST_TOTAL = 60_000  # Of the weights of one output. Times 2^15, that stays inside 32 bits.
_DAMPING = 0.01
_UNEVEN = 4  # The noise of rounding may be this many times the least, before an input is rescaled.
_LEAST_PEAK = 2**11
_SPECTRAL_HEADROOM = 4  # The peak of one band is less certain than the peak of all bands.


def pointwise(values: Values, node: Pointwise) -> Sum:
    function, args = node.function, [values[arg] for arg in node.args]
    if not any(arg.terms for arg in args):
        return Sum((), np.array(FUNCTIONS[function](*(arg.offset for arg in args))))
    match function:
        case Function.COPY:
            return args[0]
        case Function.FROM_ID:
            return Sum.of(Exact(function, args[0].node), Form.of(1, 1))
        case Function.ADD:
            return args[0].plus(args[1])
        case Function.SUBTRACT:
            return args[0].plus(args[1].times(-1))
        case Function.MULTIPLY | Function.DIVIDE:
            return _multiplied(values, node)
        case Function.MAXIMUM | Function.MINIMUM:
            return _extreme(values, node)
        case Function.IF_LESS | Function.IF_EQUAL:
            return _chosen(values, node)
        case Function.ABS:
            x = values.plain(node.args[0], may_move_zero=False)
            return Sum.of(Exact(Function.SATURATE, Exact(function, x.node)), x.form)
        case Function.SQRT:
            return _root(values, node)
    return _curve(function, args[0], values.span(node.args[0]))


def with_clock(x: Node, clock: Clock | None) -> Node:
    """Restore the clock that a sum loses if it is the same at every step."""
    if x.clock == clock:
        return x
    made = Exact(Function.COPY, x, within=bounds(x))
    made.clock = clock
    return made


def compared(difference: Sum, finest: Form) -> list[Node]:
    """Return two integer nodes that compare as `difference` compares with zero."""
    if len(difference.terms) == 1:
        ((node, factor),) = difference.terms
        if (factor > 0).all() or (factor < 0).all():
            tie = whole(np.clip(np.rint(-difference.offset / factor), -MOST_WIDE, MOST_WIDE))
            return [node, tie] if factor[0] > 0 else [tie, node]
    return [difference.wide_at(finest), Whole(0)]


def _root(values: Values, node: Pointwise) -> Sum:
    """A sum of squares keeps its 32 bits. In 16, it would leave its root only 8."""
    squares, form = values[node.args[0]], values.form(node, may_move_zero=False)
    if node in values.spectra and not squares.is_narrow:
        steps = np.max([abs(term.factor) for term in squares.terms], 0)
        finest = np.maximum(np.sqrt(steps) * (MOST + 1), values.span(node).high)
        form = Form(np.minimum(scale_for(finest), form.scale), form.zero)
    wide = Form(form.scale**2, form.zero)
    if not squares.is_narrow and (abs(squares.offset) <= MOST_OFFSET * wide.scale).all():
        root = Exact(Function.ROOT, Exact(Function.MINIMUM, squares.wide_at(wide), MOST**2))
        return Sum.of(root, form)
    x = values.plain(node.args[0], may_move_zero=False)
    widening = 2 ** (14 + np.log2(x.form.scale) % 2)  # To an even power of two.
    root = Exact(Function.ROOT, Exact(Function.MULTIPLY, x.node, whole(widening)))
    return Sum.of(root, Form(np.sqrt(x.form.scale / widening), x.offset))


def _multiplied(values: Values, node: Pointwise) -> Sum:
    (a, b), is_division = node.args, node.function is Function.DIVIDE
    if not is_division and not values[a].terms:
        a, b = b, a
    if not values[b].terms:
        x, factor = values[a], values[b].offset ** (-1 if is_division else 1)
        is_free = is_power_of_two(factor) or x.is_narrow
        return (x if is_free else values.plain(a)).times(factor)
    left, right = (values.plain(each, may_move_zero=False) for each in (a, b))
    if is_division:
        made = Exact(Function.QUOTIENT, Exact(Function.MULTIPLY, left.node, 2**15), right.node)
        return Sum.of(made, Form.of(node.size, left.form.scale / right.form.scale / 2**15))
    made = Exact(Function.MULTIPLY, left.node, right.node)
    return Sum.of(made, Form.of(node.size, left.form.scale * right.form.scale))


def _extreme(values: Values, node: Pointwise) -> Sum:
    """Saturation keeps order, so both sides can take the form of the result."""
    x, limit = (values[arg] for arg in node.args)
    sign = 1 if node.function is Function.MAXIMUM else -1
    if not limit.terms and (sign * (x.offset - limit.offset) >= x.swing).all():
        return x.of_size(node.size)  # It cannot reach the limit.
    form = values.form(node)
    return Sum.of(Exact(node.function, *_operands(values, node.args, form)), form)


def _chosen(values: Values, node: Pointwise) -> Sum:
    a, b, *branches = node.args
    difference = values[a].plus(values[b].times(-1))
    is_test_for_gaps = a is b and node.function is Function.IF_EQUAL
    if is_test_for_gaps and not values[a].has_gaps:
        return values[branches[0]].of_size(node.size)
    if not difference.terms and not np.ptp(difference.offset):
        taken = FUNCTIONS[node.function](difference.offset[0], 0, 0, 1)
        return values[branches[taken]].of_size(node.size)
    if is_test_for_gaps:
        sides, branches = [values[a].node, Whole(GAP)], branches[::-1]
    else:
        finest = np.minimum(values.form(a).scale, values.form(b).scale)
        sides = compared(difference, Form.of(len(difference.offset), finest))
        # Padding may lie far outside the frames' range, and then arrives saturated.
        if isinstance(a, Input) and a.type is Type.REAL and isinstance(b, Constant):
            sides = [
                values[a].node,
                whole(values[a].form.integers(b.values.ravel())),
            ]
    # A gap survives only in the form of the frame that it came from.
    gapped = [each for each in branches if values[each].has_gaps and each.size == node.size]
    form = values[gapped[0]].form if gapped else values.form(node)
    has_gaps = any(each is not a or not is_test_for_gaps for each in gapped)
    return Sum.of(Exact(node.function, *sides, *_operands(values, branches, form)), form, has_gaps)


def _operands(values: Values, args: Iterable[Node], form: Form) -> list[Node]:
    """Return the arguments in one form. At least one of them keeps its full size."""
    made = [values.at(arg, form) for arg in args]
    if all(isinstance(each, Constant) for each in made):
        return made
    return [whole(each.values) if isinstance(each, Constant) else each for each in made]


def _curve(function: Function, x: Sum, span: Span) -> Sum:
    """Interpolate a function of `x` in a table. Every tanh and sigmoid shares one."""
    size = len(x.offset)
    if function is Function.SIGMOID:
        half = Sum((), np.full(size, 0.5))
        return _curve(Function.TANH, x.times(0.5), span).times(0.5).plus(half)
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
    """Return a product's constant matrix as `(contracted, produced)`."""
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
