"""The pass from a graph of real numbers to one of integers, with a rule for each operation."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers import nodes as i
from keras_ttrnn.maths.graph.integers.calibration import HEADROOM, Form, Span, scale_for
from keras_ttrnn.maths.graph.integers.nodes import MOST, PRODUCT_SHIFT, Exact, Whole, whole
from keras_ttrnn.maths.graph.integers.sums import (
    MOST_OFFSET,
    Sum,
    Values,
    is_in_own_units,
    is_power_of_two,
)
from keras_ttrnn.maths.graph.interpreter import FUNCTIONS, Array
from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Pointwise, Product
from keras_ttrnn.maths.graph.schedule import Graph, name_after, of_kind

_KNOTS = np.linspace(0, MOST + 1, i.SEGMENTS + 1)
_TANH_SCALE = 2**-12  # Its table ends at 8.
_EXP_WIDTH = 12  # This far below its top, an exponential has vanished in 16 bits.

_MOST_WEIGHT, _MOST_MULTIPLIER = 127, 255
_MOST_TOTAL = 60_000  # Of the weights of one output. Times 2^15, that stays inside 32 bits.
_DAMPING = 0.01
_UNEVEN = 4  # The noise of rounding may be this many times the least, before an input is rescaled.
_LEAST_PEAK = 2**11
_SPECTRAL_HEADROOM = 4  # The peak of one band is less certain than the peak of all bands.

# Outputs of these are probabilities or the like. They share a scale, so that C can compare them.
_BOUNDED = Function.DIVIDE, Function.TANH, Function.SIGMOID
_MOST_COUNT = 2**30


@dataclass(frozen=True)
class Quantised:
    """A graph of integers, and the scales of its inputs and outputs. Ids are not scaled."""

    graph: Graph
    inputs: tuple[Form, ...]
    outputs: tuple[Form, ...]


def quantise(graph: Graph, batches: Iterable[Sequence[Array]]) -> Quantised:
    """Calibrate on batches, each with an array for each input."""
    values, nodes = Values(graph, batches), _outside_means(graph)
    taken = tuple(values.form(port.node) for port in graph.inputs)
    for (_, x, _), form in zip(graph.inputs, taken, strict=True):
        values[x] = Sum.of(n.Input(x.size, x.clock, x.type), form, x.type is not n.Type.ID)
    inputs = tuple(port._replace(node=values[port.node].node) for port in graph.inputs)
    for node in nodes:
        if not isinstance(node, n.Input):
            values[node] = _sum(values, node)
    for state in of_kind(n.State, nodes):
        if not isinstance(state, n.Mean):
            _state(values, state).next = values.at(state.next, values[state].form)
    given = tuple(_output_form(values, port.node) for port in graph.outputs)
    outputs = tuple(
        port._replace(node=_with_clock(values.at(port.node, form), port.node.clock))
        for port, form in zip(graph.outputs, given, strict=True)
    )
    return Quantised(Graph(inputs, outputs), taken, given)


def _output_form(values: Values, node: Node) -> Form:
    if isinstance(node, Pointwise) and node.function in _BOUNDED:
        return Form.shared(values.span(node))
    return Form.separate(values.span(node), may_move_zero=True)


def _sum(values: Values, node: Node) -> Sum:
    match node:
        case Constant():
            return Sum((), node.values.astype(np.float64).ravel())
        case Pointwise():
            return _pointwise(values, node)
        case Product():
            return _product(values, node)
        case n.Reduction():
            return _reduction(values, node)
        case n.Part() if node.type is n.Type.ID:
            return values[node.args[0]].part(node.start, node.size)
        case n.Part():
            return values.single(node.args[0]).part(node.start, node.size)
        case n.Gather():
            return _gather(values, node)
        case n.Join():
            return _join(values, node)
        case n.Lookup():
            return _lookup(values, node)
        case n.Mean():
            return _mean(values, node)
        case n.State():
            return Sum.of(n.State(node.size, node.clock, node.role), values.form(node))
        case n.Final():
            return Sum.of(n.Final(_state(values, node.source)), values[node.source].form)
    assert isinstance(node, n.Rearranged)
    return _rearranged(values, node)


def _state(values: Values, state: n.State) -> n.State:
    made = values[state].node
    assert isinstance(made, n.State)
    return made


def _reduction(values: Values, node: n.Reduction) -> Sum:
    (arg,) = node.args
    x = values.plain(arg)
    if np.ptp(x.form.scale) or np.ptp(x.offset):
        x = values.uniform(arg)
    count = arg.size if node.function is Function.ADD else 1
    if count * i.reach(x.node) > i.MOST_WIDE:
        raise ValueError(f"A sum of {count:,} numbers does not fit in 32 bits.")
    least, most = i.bounds(x.node)
    total = n.Reduction(node.function, x.node)
    i.bounded(total, min(least, least * count), max(most, most * count))
    return Sum.of(total, Form(x.form.scale[:1], x.offset[:1] * count))


def _join(values: Values, node: n.Join) -> Sum:
    form = values.form(node)
    if is_in_own_units(node):  # Then its parts need no converting.
        forms = list(map(values.form, node.args))
        form = Form(np.hstack([x.scale for x in forms]), np.hstack([x.zero for x in forms]))
    ends = np.cumsum([arg.size for arg in node.args[:-1]], dtype=int)
    forms = list(map(Form, np.split(form.scale, ends), np.split(form.zero, ends)))
    return Sum.of(n.Join(*map(values.at, node.args, forms)), form)


def _gather(values: Values, node: n.Gather) -> Sum:
    x = values.single(node.args[0])
    offset = np.append(x.offset, 0)[node.indices]
    if not x.terms:
        return Sum((), offset)
    form = Form(x.form.scale[node.indices], offset)
    return Sum.of(n.Gather(x.node, node.indices), form, x.has_gaps)


def _lookup(values: Values, node: n.Lookup) -> Sum:
    """Each column of the table has its own scale, which later arithmetic takes up."""
    ids, table = values[node.args[0]].node, values[node.args[1]].offset.reshape(node.rows, -1)
    steps = np.maximum(abs(table).max(0) / 127, scale_for(0))
    made = n.Lookup(ids, Whole(np.rint(table / steps), "table"), node.limit, node.divisor)
    return Sum.of(i.bounded(made, -127, 127), Form(steps, 0 * steps))


def _mean(values: Values, node: n.Mean) -> Sum:
    """The mean, the count and the remainder of their division hold the sum exactly."""
    x = values.plain(node.source)
    mean, rest = (n.State(node.size, node.clock, role) for role in ("mean", "remainder"))
    count = n.State(1, node.clock, "count")
    i.bounded(count, 0, _MOST_COUNT)
    i.bounded(rest, -_MOST_COUNT, _MOST_COUNT)
    step, change = Whole(1), Exact(Function.SUBTRACT, x.node, mean)
    terms: list[Node] = [step, change]
    if node.mask and values[node.mask].terms:
        is_padding = _compared(values[node.mask], values.form(node.mask))
        terms = [Exact(Function.IF_EQUAL, *is_padding, 0, each) for each in terms]
    count.next = Exact(Function.MINIMUM, Exact(Function.ADD, count, terms[0]), _MOST_COUNT)
    total = Exact(Function.ADD, rest, terms[1])
    share = Exact(Function.QUOTIENT, total, count.next, within=(-(2**16), 2**16))
    mean.next = Exact(Function.SATURATE, Exact(Function.ADD, mean, share))
    shared = Exact(Function.MULTIPLY, share, count.next, within=i.bounds(total))
    rest.next = Exact(Function.SUBTRACT, total, shared, within=i.bounds(rest))
    name_after(node, mean.next, rest.next)
    return Sum.of(mean, x.form)


def _rearranged(values: Values, node: n.Rearranged) -> Sum:
    is_padded = isinstance(node, n.Taps) and node.is_padded
    x = values.single(node.source)
    if is_padded and (x.offset.any() or not x.terms):  # Padding is the integer 0.
        x = values.plain(node.source, may_move_zero=False)
    if not x.terms:
        return Sum((), np.resize(x.offset, node.size))
    if node.size % node.source.size and (np.ptp(x.form.scale) or np.ptp(x.offset)):
        x = values.uniform(node.source)
    made = node.of(_with_clock(x.node, node.source.clock))
    form = Form(np.resize(x.form.scale, node.size), np.resize(x.offset, node.size))
    return Sum.of(made, form, x.has_gaps)


def _outside_means(graph: Graph) -> list[Node]:
    """Return the graph's nodes, without those that compute its means in floats."""
    means = of_kind(n.Mean, graph.nodes)
    insides = [range(mean.serial + 1, mean.lost.next.serial + 1) for mean in means]
    return [node for node in graph.nodes if not any(node.serial in each for each in insides)]


def _pointwise(values: Values, node: Pointwise) -> Sum:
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


def _with_clock(x: Node, clock: Clock | None) -> Node:
    """Restore the clock that a sum loses if it is the same at every step."""
    if x.clock == clock:
        return x
    made = Exact(Function.COPY, x, within=i.bounds(x))
    made.clock = clock
    return made


def _compared(difference: Sum, finest: Form) -> list[Node]:
    """Return two integer nodes that compare as `difference` compares with zero."""
    if len(difference.terms) == 1:
        ((node, factor),) = difference.terms
        if (factor > 0).all() or (factor < 0).all():
            tie = whole(np.clip(np.rint(-difference.offset / factor), -i.MOST_WIDE, i.MOST_WIDE))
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
        sides, branches = [values[a].node, Whole(i.GAP)], branches[::-1]
    else:
        finest = np.minimum(values.form(a).scale, values.form(b).scale)
        sides = _compared(difference, Form.of(len(difference.offset), finest))
        # Padding may lie far outside the frames' range, and then arrives saturated.
        if isinstance(a, n.Input) and a.type is n.Type.REAL and isinstance(b, Constant):
            sides = [values[a].node, whole(values[a].form.integers(b.values.ravel()))]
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
    made = Exact(Function.INTERPOLATE, x.wide_at(argument), table=table)
    return Sum.of(made, Form.of(size, scale))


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


def _product(values: Values, node: Product) -> Sum:
    (arg, matrix), span = node.args, values.span(node)
    if isinstance(matrix, Constant):
        weights = matrix.values.astype(np.float64)
        weights = weights.T if node.is_transposed else weights.reshape(node.contracted, -1)
        return _scaled_product(values, node, weights)
    x, other = values.uniform(arg), values.uniform(matrix)
    unit = x.form.scale[0] * other.form.scale[0]
    least = node.contracted.bit_length()  # So that the sum of the terms cannot overflow.
    shift = int(np.clip(np.log2(Form.shared(span).scale[0] / unit), least, 30))
    scale = unit * 2**shift  # Each term is rounded down by half of that, on average.
    form = Form.of(node.size, scale, scale * node.contracted / 2)
    return Sum.of(i.ShiftedProduct(x.node, other.node, shift, node), form)


def _operand(values: Values, product: Product, matrix: Array) -> Sum:
    """Return the input in a form whose factors the matrix can take up, and lose little by it.

    All of an output's weights share one step. So where inputs differ much in size, each gets the
    scale that makes its row of weights as large as the others.
    """
    arg, shape = product.args[0], (product.before, product.contracted, product.after)
    span, rows = values.span(arg), abs(matrix).max(1)
    spreads = np.sqrt(abs(np.diag(values.moments[product].scatter)))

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


def _scaled_product(values: Values, product: Product, matrix: Array) -> Sum:
    """Round a `(contracted, produced)` matrix. The input's offset and mean pass through exactly."""
    span, moments = values.span(product), values.moments[product]
    x, is_spectrum = _operand(values, product, matrix), product in values.spectra
    factor = x.form.scale.reshape(moments.mean.shape)[0, :, :1]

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
    made = i.ScaledProduct(x.node, Whole(rounded, product.args[1].role), multipliers, product)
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
