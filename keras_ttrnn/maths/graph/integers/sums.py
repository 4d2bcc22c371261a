"""Real values as sums of integer nodes.

Adding two sums, and any arithmetic with a constant, changes only their factors and offsets. So
scaling layers and biases cost nothing of their own, and a whole sum is rounded once.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.integers.calibration import HEADROOM, Form, Span, calibrate, scale_for
from keras_ttrnn.maths.graph.integers.nodes import MOST, Exact, Whole, is_narrow, reach, whole
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Function, Node
from keras_ttrnn.maths.graph.schedule import Graph, name_after, needed, of_kind

MOST_OFFSET = 2**24  # In units of the result's scale.

_ROOM = 2**31 - 2**26  # The most that a sum's terms may reach. The rest allows for rounding.
_LEAST_MULTIPLIER = 128  # Below this, a factor that is not whole gets a shift of its own.
_OF_SQUARES = Function.ADD, Function.MULTIPLY
_WILD = 64  # A constant element that could swing this many times a form's range is fixed.


class Term(NamedTuple):
    """If the node has 32 bits, its factors are powers of two: any other would overflow."""

    node: Node
    factor: Array


@dataclass(frozen=True, eq=False)
class Sum:
    """`offset` plus each term's integers times its factors.

    Attributes:
        has_gaps: Whether it holds an input's own integers, among which `GAP` stands for NaN.
    """

    terms: tuple[Term, ...]
    offset: Array
    has_gaps: bool = False

    @classmethod
    def of(cls, node: Node, form: Form, has_gaps: bool = False) -> "Sum":
        return cls((Term(node, form.scale),), form.zero, has_gaps)

    @property
    def node(self) -> Node:
        """The node of a sum that has only one term."""
        ((node, _),) = self.terms
        return node

    @property
    def form(self) -> Form:
        """The scale and zero of a sum that has only one term."""
        ((_, factor),) = self.terms
        return Form(factor, self.offset)

    @property
    def is_plain(self) -> bool:
        """Whether it is one node of 16 bits."""
        nodes = [term.node for term in self.terms]
        return len(nodes) == 1 and is_narrow(nodes[0]) and nodes[0].size == len(self.offset)

    @property
    def is_narrow(self) -> bool:
        """Whether all its nodes have 16 bits, and so can take any factors."""
        return all(is_narrow(term.node) for term in self.terms)

    @property
    def swing(self) -> Array:
        """The furthest that it can be from its offset."""
        return sum((abs(factor) * reach(node) for node, factor in self.terms), 0 * self.offset)

    def plus(self, other: "Sum") -> "Sum":
        offset = self.offset + other.offset
        terms = (Term(node, factor + 0 * offset) for node, factor in (*self.terms, *other.terms))
        return Sum(tuple(terms), offset)

    def of_size(self, size: int) -> "Sum":
        return self if len(self.offset) == size else self.plus(Sum((), np.zeros(size)))

    def times(self, values: Array | float) -> "Sum":
        terms = (Term(node, factor * values) for node, factor in self.terms)
        return Sum(tuple(terms), self.offset * values)

    def fixed(self, where: NDArray[np.bool_], values: Array) -> "Sum":
        """Return it with constants in place of some of its numbers."""
        terms = (Term(x, np.where(where, 0, f)) for x, f in self.terms)
        return Sum(tuple(terms), np.where(where, values, self.offset)) if self.is_narrow else self

    def part(self, start: int, size: int) -> "Sum":
        chosen = slice(start, start + size)
        terms = (Term(x if x.size == 1 else x.part(start, size), f[chosen]) for x, f in self.terms)
        return replace(self, terms=tuple(terms), offset=self.offset[chosen])

    def at(self, form: Form) -> Node:
        """Return its integers in a form, saturated to 16 bits."""
        if not self.terms:
            return Whole(form.integers(self.offset), least_bytes=2)
        node = self.wide_at(form)
        if node.size < len(form.scale):
            node = Exact(Function.ADD, node, np.zeros(len(form.scale)))
        return node if is_narrow(node) else Exact(Function.SATURATE, node)

    def wide_at(self, form: Form) -> Node:
        """Return its integers in a form, in up to 32 bits."""
        constant = np.clip((self.offset - form.zero) / form.scale, -MOST_OFFSET, MOST_OFFSET)
        if not self.terms:
            return Whole(np.rint(constant))
        terms = [Term(node, factor / form.scale) for node, factor in self.terms]
        if _total(terms) > _ROOM:  # Most of that range would saturate anyway.
            terms = [_clipped(term, _ROOM // len(terms)) for term in terms]
        bits = _guard_bits(terms)
        scaled = [_times(node, factor * 2**bits) for node, factor in terms]
        total = functools.reduce(functools.partial(Exact, Function.ADD), scaled)
        if not constant.any():
            return _shifted(_plus(total, 2**bits // 2), bits)
        # A shift rounds down, by nearly a half on average.
        return _plus(_shifted(total, bits), np.rint(constant + 0.5 - 0.5 / 2**bits))


def is_power_of_two(values: Array) -> bool:
    return bool((abs(np.frexp(values)[0]) == 0.5).all())


def _total(terms: list[Term]) -> float:
    return float(sum(abs(factor).max() * reach(node) for node, factor in terms))


def _clipped(term: Term, most: int) -> Term:
    largest = 2 ** int(math.log2(most))
    node, factor = term.node, np.clip(term.factor, -largest, largest)
    if abs(factor).max() * reach(node) > most:
        limit = int(most / abs(factor).max())
        node = Exact(Function.MINIMUM, Exact(Function.MAXIMUM, node, -limit), limit)
    return Term(node, factor)


def _guard_bits(terms: list[Term]) -> int:
    """Return how many fractional bits to keep while the terms are added up."""
    most = min(int(math.log2(_ROOM / max(_total(terms), 1))), 24)
    if largest := max((abs(f).max() for x, f in terms if is_narrow(x)), default=0):
        most = min(most, max(math.floor(math.log2(MOST / largest)), 0))  # Factors keep to 16 bits.
    exact = (bits for bits in range(most) if not any((f * 2**bits % 1).any() for _, f in terms))
    return next(exact, most)


def _times(node: Node, factor: Array) -> Node:
    bits: Array | int = 0
    if not is_narrow(node):
        bits = np.clip(-np.log2(abs(factor)), 0, 31)
    elif (factor % 1).any() and abs(factor).max() < _LEAST_MULTIPLIER:
        bits = min(int(math.log2(MOST / abs(factor).max())), 31)
    multiplier = np.rint(factor * 2.0**bits)
    if (multiplier != 1).any():
        node = Exact(Function.MULTIPLY, node, whole(multiplier, "factors"))
    return _shifted(node, bits)


def _shifted(node: Node, bits: ArrayLike) -> Node:
    return Exact(Function.SHIFT, node, whole(bits, "shifts")) if np.any(bits) else node


def _plus(node: Node, constant: ArrayLike) -> Node:
    return Exact(Function.ADD, node, whole(constant, "offsets")) if np.any(constant) else node


class Values:
    """Maps each float node to its `Sum`, and rounds that to 16 bits only where that is needed.

    Attributes:
        spectra: The nodes from a product to the root of a sum of its outputs' squares. Their
            numbers differ too much in size to share a scale.
    """

    def __init__(self, graph: Graph, batches: Iterable[Sequence[Array]]) -> None:
        self._spans, self.moments = calibrate(graph, batches)
        self.spectra = _spectra(graph)
        self._sums: dict[Node, Sum] = {}
        self._made: dict[tuple[Node, bytes], Node] = {}
        self._state_of = {state.next: state for state in of_kind(n.State, graph.nodes)}

    def __getitem__(self, node: Node) -> Sum:
        return self._sums[node]

    def __setitem__(self, node: Node, value: Sum) -> None:
        self._sums[node] = value
        name_after(node, *(term.node for term in value.terms))

    def span(self, node: Node) -> Span:
        """Return the calibrated range, widened by constants that the examples may not have hit."""
        if isinstance(node, n.State):
            source = node.source if isinstance(node, n.Mean) else node.next
            span = self._calibrated(source) if isinstance(source, n.State) else self.span(source)
            return span.including(np.zeros(1)) if node.needs_zeros else span
        is_condition = isinstance(node, n.Pointwise) and node.function in n.CONDITIONS
        constants = of_kind(n.Constant, node.args[2:] if is_condition else ())
        met = (each.values.astype(np.float64).ravel() for each in constants)
        return functools.reduce(Span.including, met, self._calibrated(node))

    def _calibrated(self, node: Node) -> Span:
        return self._spans.get(node) or Span(np.zeros(node.size), np.zeros(node.size))

    def form(self, node: Node, may_move_zero: bool = True) -> Form:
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

    def at(self, node: Node, form: Form) -> Node:
        if (key := (node, form.scale.tobytes() + form.zero.tobytes())) not in self._made:
            # A number that never varied may have any factor, as after a variance of zero.
            x, span = self[node], self.span(node)
            is_wild = (span.low == span.high) & (x.swing > _WILD * MOST * form.scale)
            self._made[key] = (x.fixed(is_wild, span.low) if is_wild.any() else x).at(form)
            name_after(node, self._made[key])
        return self._made[key]

    def single(self, node: Node) -> Sum:
        """Return it as one node of 16 bits, with any factors. A constant stays one."""
        x = self[node]
        return x if x.is_plain or not x.terms else self._converted(node, may_move_zero=True)

    def plain(self, node: Node, may_move_zero: bool = True) -> Sum:
        """Return it as one node of 16 bits, whose scales are powers of two."""
        x = self[node]
        is_plain = x.is_plain and is_power_of_two(x.form.scale) and x.form.scale.min() > 0
        is_usable = is_plain and (may_move_zero or not x.offset.any())
        return x if is_usable else self._converted(node, may_move_zero)

    def uniform(self, node: Node) -> Sum:
        """Return it as one node of 16 bits, with one scale and no offset."""
        form = Form.shared(self.span(node))
        return Sum.of(self.at(node, form), form)

    def _converted(self, node: Node, may_move_zero: bool) -> Sum:
        form = self.form(node, may_move_zero)
        made = Sum.of(self.at(node, form), form)
        if self[node].terms and not self[node].is_plain:  # So that it is added up only once.
            self[node] = made
        return made


def is_in_own_units(node: Node) -> bool:
    """Whether no matrix has mixed its numbers, so that each may have a unit of its own."""
    return not any(isinstance(x, n.Product | n.Lookup) for x in needed([node], within_loop=False))


def _spectra(graph: Graph) -> set[Node]:
    products, found = set(of_kind(n.Product, graph.nodes)), set[Node]()
    for root in of_kind(n.Pointwise, graph.nodes):
        if root.function is Function.SQRT:
            inside = needed(root.args, known=products)
            if all(x in products or _keeps_bands_apart(x) for x in inside):
                found.update(inside, [root])
    return found


def _keeps_bands_apart(node: Node) -> bool:
    is_arithmetic = isinstance(node, n.Pointwise) and node.function in _OF_SQUARES
    return is_arithmetic or isinstance(node, n.Part | n.Gather | n.Constant)
