"""Functions of each number, in integers."""

from collections.abc import Iterable

import numpy as np

from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers import tables
from keras_ttrnn.maths.graph.integers.forms import Form, scale_for
from keras_ttrnn.maths.graph.integers.nodes import GAP, MOST, MOST_WIDE, Exact, Whole, bounds
from keras_ttrnn.maths.graph.integers.sums import MOST_OFFSET, Sum, is_power_of_two, whole
from keras_ttrnn.maths.graph.integers.values import Values
from keras_ttrnn.maths.graph.interpreter import FUNCTIONS
from keras_ttrnn.maths.graph.nodes import Constant, Function, Input, Node, Pointwise, Type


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
    return tables.curve(function, args[0], values.span(node.args[0]))


def with_clock(x: Node, clock: Clock | None) -> Node:
    """A sequence that is the same at every step loses its clock in a sum. Give that back."""
    if x.clock == clock:
        return x
    made = Exact(Function.COPY, x, within=bounds(x))
    made.clock = clock
    return made


def compared(difference: Sum, finest: Form) -> list[Node]:
    """Return two integers that are in the order of a difference and zero."""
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
    """Return them in one form. One of them at least has its whole size."""
    made = [values.at(arg, form) for arg in args]
    if all(isinstance(each, Constant) for each in made):
        return made
    return [whole(each.values) if isinstance(each, Constant) else each for each in made]
