"""Real values as sums of integer nodes.

Adding two sums, and any arithmetic with a constant, changes only their factors and offsets. So
scaling layers and biases cost nothing of their own, and a whole sum is rounded once.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.maths.graph.integers.forms import Form
from keras_ttrnn.maths.graph.integers.nodes import MOST, Exact, Whole, is_narrow, reach
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Function, Node

MOST_OFFSET = 2**24  # In steps of a sum's result.

_ROOM = 2**31 - 2**26  # For the terms of a sum. The rest is for rounding its factors.
_LEAST_MULTIPLIER = 128  # Below this, a factor that is not whole gets a shift of its own.


class Term(NamedTuple):
    """A node of 32 bits has factors that are powers of two, since only shifts are left for it."""

    node: Node
    factor: Array


@dataclass(frozen=True, eq=False)
class Sum:
    """`offset` plus each term's integers times its factors.

    Attributes:
        has_gaps: Whether it is a frame's own integers, among which one stands for NaN.
    """

    terms: tuple[Term, ...]
    offset: Array
    has_gaps: bool = False

    @classmethod
    def of(cls, node: Node, form: Form, has_gaps: bool = False) -> "Sum":
        return cls((Term(node, form.scale),), form.zero, has_gaps)

    @property
    def node(self) -> Node:
        """Of a sum that has one term."""
        ((node, _),) = self.terms
        return node

    @property
    def form(self) -> Form:
        """Likewise."""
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
        """How far from its offset it can be."""
        return sum((abs(factor) * reach(node) for node, factor in self.terms), 0 * self.offset)

    def plus(self, other: "Sum") -> "Sum":
        offset = self.offset + other.offset
        terms = (Term(node, factor + 0 * offset) for node, factor in (*self.terms, *other.terms))
        return Sum(tuple(terms), offset)

    def of_size(self, size: int) -> "Sum":
        return self if len(self.offset) == size else self.plus(Sum((), np.zeros(size)))

    def times(self, values: Any) -> "Sum":
        terms = (Term(node, factor * values) for node, factor in self.terms)
        return Sum(tuple(terms), self.offset * values)

    def fixed(self, where: Any, values: Array) -> "Sum":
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


def whole(values: Any, role: str = "constant") -> Whole:
    """Return a constant for arithmetic. If its numbers are all equal, one stands for them."""
    return Whole(values if np.ptp(values) else np.ravel(values)[:1], role)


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
    """Return the bits below the result's last that the sum is to be computed with."""
    most = min(int(math.log2(_ROOM / max(_total(terms), 1))), 24)
    if largest := max((abs(f).max() for x, f in terms if is_narrow(x)), default=0):
        most = min(most, max(math.floor(math.log2(MOST / largest)), 0))  # Factors keep to 16 bits.
    exact = (bits for bits in range(most) if not any((f * 2**bits % 1).any() for _, f in terms))
    return next(exact, most)


def _times(node: Node, factor: Array) -> Node:
    bits: Any = 0
    if not is_narrow(node):
        bits = np.clip(-np.log2(abs(factor)), 0, 31)
    elif (factor % 1).any() and abs(factor).max() < _LEAST_MULTIPLIER:
        bits = min(int(math.log2(MOST / abs(factor).max())), 31)
    multiplier = np.rint(factor * 2.0**bits)
    if (multiplier != 1).any():
        node = Exact(Function.MULTIPLY, node, whole(multiplier, "factors"))
    return _shifted(node, bits)


def _shifted(node: Node, bits: Any) -> Node:
    return Exact(Function.SHIFT, node, whole(bits, "shifts")) if np.any(bits) else node


def _plus(node: Node, constant: Any) -> Node:
    return Exact(Function.ADD, node, whole(constant, "offsets")) if np.any(constant) else node
