"""The pass from a graph of real numbers to one of integers."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.integers import nodes as i
from keras_ttrnn.maths.graph.integers.calibration import Calibration, Form, scale_for
from keras_ttrnn.maths.graph.integers.nodes import Exact, Whole
from keras_ttrnn.maths.graph.integers.operations import compared, pointwise, product, with_clock
from keras_ttrnn.maths.graph.integers.sums import Sum, Values, is_in_own_units
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Function
from keras_ttrnn.maths.graph.schedule import Graph, name_after, of_kind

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
    values, nodes = Values(graph, Calibration(graph, batches)), _outside_means(graph)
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
        port._replace(node=with_clock(values.at(port.node, form), port.node.clock))
        for port, form in zip(graph.outputs, given, strict=True)
    )
    return Quantised(Graph(inputs, outputs), taken, given)


def _output_form(values: Values, node: n.Node) -> Form:
    if isinstance(node, n.Pointwise) and node.function in _BOUNDED:
        return Form.shared(values.span(node))
    return Form.separate(values.span(node), may_move_zero=True)


def _sum(values: Values, node: n.Node) -> Sum:
    match node:
        case n.Constant():
            return Sum((), node.values.astype(np.float64).ravel())
        case n.Pointwise():
            return pointwise(values, node)
        case n.Product():
            return product(values, node)
        case n.Reduction():
            return _reduction(values, node)
        case n.Part() if node.type is n.Type.ID:
            return values[node.args[0]].part(node.start, node.size)
        case n.Gather():
            return _gather(values, node)
        case n.Part():
            return values.single(node.args[0]).part(node.start, node.size)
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
    ends = itertools.pairwise(itertools.accumulate((arg.size for arg in node.args), initial=0))
    forms = [Form(form.scale[start:stop], form.zero[start:stop]) for start, stop in ends]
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
    terms: list[n.Node] = [step, change]
    if node.mask and values[node.mask].terms:
        is_padding = compared(values[node.mask], values.form(node.mask))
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
    made = node.of(with_clock(x.node, node.source.clock))
    form = Form(np.resize(x.form.scale, node.size), np.resize(x.offset, node.size))
    return Sum.of(made, form, x.has_gaps)


def _outside_means(graph: Graph) -> list[n.Node]:
    """Return the graph's nodes, without those that compute its means in floats."""
    means = of_kind(n.Mean, graph.nodes)
    insides = [range(mean.serial + 1, mean.lost.next.serial + 1) for mean in means]
    return [node for node in graph.nodes if not any(node.serial in each for each in insides)]
