"""The books of the pass: each real node's `Sum`, and the integers that have been made of it."""

import functools

import numpy as np

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.integers.calibration import Calibration, Span
from keras_ttrnn.maths.graph.integers.forms import HEADROOM, Form, scale_for
from keras_ttrnn.maths.graph.integers.nodes import MOST
from keras_ttrnn.maths.graph.integers.sums import Sum, is_power_of_two
from keras_ttrnn.maths.graph.schedule import Graph, name_after, needed, of_kind

_OF_SQUARES = n.Function.ADD, n.Function.MULTIPLY
_WILD = 64  # Times the range of a form.


class Values:
    """A sum becomes one node of 16 bits only when a user of it needs that.

    Attributes:
        spectra: The nodes from a product to the root of a sum of its outputs' squares. Their
            numbers differ too much in size to share a scale.
    """

    def __init__(self, graph: Graph, calibration: Calibration) -> None:
        self.calibration, self.spectra = calibration, _spectra(graph)
        self._sums: dict[n.Node, Sum] = {}
        self._made: dict[tuple[n.Node, bytes], n.Node] = {}
        self._state_of = {state.next: state for state in of_kind(n.State, graph.nodes)}

    def __getitem__(self, node: n.Node) -> Sum:
        return self._sums[node]

    def __setitem__(self, node: n.Node, value: Sum) -> None:
        self._sums[node] = value
        name_after(node, *(term.node for term in value.terms))

    def span(self, node: n.Node) -> Span:
        """Return the calibrated values, with the constants that the examples may not have met."""
        if isinstance(node, n.State):
            source = node.source if isinstance(node, n.Mean) else node.next
            span = (self.calibration if isinstance(source, n.State) else self).span(source)
            return span.including(np.zeros(1)) if node.needs_zeros else span
        constants = list(node.args[2:]) if _is_condition(node) else []
        met = (each.values.astype(np.float64).ravel() for each in of_kind(n.Constant, constants))
        return functools.reduce(Span.including, met, self.calibration.span(node))

    def form(self, node: n.Node, may_move_zero: bool = True) -> Form:
        """Return the form that suits a node, or the state that it becomes."""
        node = self._state_of.get(node, node)
        if is_in_own_units(node):
            has_zeros = isinstance(node, n.State) and node.needs_zeros
            return Form.separate(self.span(node), may_move_zero and not has_zeros)
        known = None if isinstance(node, n.State) else self._sums.get(node)
        if node in self.spectra and known and known.is_plain and is_power_of_two(known.form.scale):
            peak = np.maximum(-self.span(node).low, self.span(node).high)
            return Form.of(node.size, np.maximum(abs(known.form.scale), scale_for(HEADROOM * peak)))
        limit = (abs(known.offset) + known.swing).max() if known else np.inf
        return Form.shared(self.span(node), limit)

    def at(self, node: n.Node, form: Form) -> n.Node:
        if (key := (node, form.scale.tobytes() + form.zero.tobytes())) not in self._made:
            # A number that never varied may have any factor, as after a variance of zero.
            x, span = self[node], self.span(node)
            is_wild = (span.low == span.high) & (x.swing > _WILD * MOST * form.scale)
            self._made[key] = (x.fixed(is_wild, span.low) if is_wild.any() else x).at(form)
            name_after(node, self._made[key])
        return self._made[key]

    def single(self, node: n.Node) -> Sum:
        """Return it as one node of 16 bits, with any factors. A constant stays one."""
        x = self[node]
        return x if x.is_plain or not x.terms else self._converted(node, may_move_zero=True)

    def plain(self, node: n.Node, may_move_zero: bool = True) -> Sum:
        """Return it as one node of 16 bits, whose scales are powers of two."""
        x = self[node]
        is_plain = x.is_plain and is_power_of_two(x.form.scale) and x.form.scale.min() > 0
        is_usable = is_plain and (may_move_zero or not x.offset.any())
        return x if is_usable else self._converted(node, may_move_zero)

    def uniform(self, node: n.Node) -> Sum:
        """Return it as one node of 16 bits, with one scale and no offset."""
        form = Form.shared(self.span(node))
        return Sum.of(self.at(node, form), form)

    def _converted(self, node: n.Node, may_move_zero: bool) -> Sum:
        form = self.form(node, may_move_zero)
        made = Sum.of(self.at(node, form), form)
        if self[node].terms and not self[node].is_plain:  # Later users need not add it up again.
            self[node] = made
        return made


def is_in_own_units(node: n.Node) -> bool:
    """Whether no matrix has mixed its numbers, so that each may have a unit of its own."""
    return not any(isinstance(x, n.Product | n.Lookup) for x in needed([node], within_loop=False))


def _spectra(graph: Graph) -> set[n.Node]:
    products, found = set(of_kind(n.Product, graph.nodes)), set[n.Node]()
    for root in of_kind(n.Pointwise, graph.nodes):
        if root.function is n.Function.SQRT:
            inside = needed(root.args, known=products)
            if all(x in products or _keeps_bands_apart(x) for x in inside):
                found.update(inside, [root])
    return found


def _keeps_bands_apart(node: n.Node) -> bool:
    is_arithmetic = isinstance(node, n.Pointwise) and node.function in _OF_SQUARES
    return is_arithmetic or isinstance(node, n.Part | n.Gather | n.Constant)


def _is_condition(node: n.Node) -> bool:
    return isinstance(node, n.Pointwise) and node.function in n.CONDITIONS
