"""Reverse-mode differentiation, as a pass from graph to graph."""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.nodes import Function, Node
from keras_ttrnn.maths.graph.schedule import Loop, needed

# From the gradient `d` of a result `y`, and the arguments, to the gradient of each argument.
# Where two branches meet, the second one counts. That is how Keras's activations have it.
_RULES: dict[Function, Callable[..., Sequence[Node | None]]] = {
    Function.ADD: lambda d, y, a, b: (d, d),
    Function.SUBTRACT: lambda d, y, a, b: (d, 0 - d),
    Function.MULTIPLY: lambda d, y, a, b: (d * b, d * a),
    Function.DIVIDE: lambda d, y, a, b: (d / b, 0 - d * y / b),
    Function.MAXIMUM: lambda d, y, a, b: _branches(f.if_less, b, a, d),
    Function.MINIMUM: lambda d, y, a, b: _branches(f.if_less, a, b, d),
    Function.ABS: lambda d, y, a: (f.if_less(0, a, d, 0 - d),),
    Function.EXP: lambda d, y, a: (d * y,),
    Function.LOG: lambda d, y, a: (d / a,),
    Function.SQRT: lambda d, y, a: (d / (2 * y),),
    Function.ERF: lambda d, y, a: (d * f.exp(0 - a * a) * (2 / math.sqrt(math.pi)),),
    Function.SIN: lambda d, y, a: (d * f.sin(a + math.pi / 2),),
    Function.TANH: lambda d, y, a: (d * (1 - y * y),),
    Function.SIGMOID: lambda d, y, a: (d * (y - y * y),),
    Function.IF_LESS: lambda d, y, a, b, *_: (None, None, *_branches(f.if_less, a, b, d)),
    Function.IF_EQUAL: lambda d, y, a, b, *_: (None, None, *_branches(f.if_equal, a, b, d)),
    Function.COPY: lambda d, y, a: (d,),
    Function.FROM_ID: lambda d, y, a: (None,),
}
_DERIVED_FROM_RESULT = Function.TANH, Function.SIGMOID


class _Term(NamedTuple):
    """A share of a node's gradient, for its numbers from `start` on."""

    start: int
    value: Node


class StepGradients(NamedTuple):
    """A step of a loop, backwards. All follow from `after`, the gradients of the next states."""

    after: list[n.Argument]
    frame: Node
    states: list[Node]
    weights: list[Node]

    @classmethod
    def of(cls, loop: Loop) -> "StepGradients":
        after = [n.Argument(state.size, n.Type.REAL) for state in loop.states]
        sources = loop.frames[0], *loop.states, *loop.weights
        frame, *rest = gradients(zip(loop.nexts, after, strict=True), sources)
        return cls(after, frame, rest[: len(after)], rest[len(after) :])


def gradients(seeds: Iterable[tuple[Node, Node]], sources: Sequence[Node]) -> list[Node]:
    """Return the gradient of each source within one step, given results and their gradients.

    A state counts as an argument of the step. A weight's gradient is one sequence's share of it.
    """
    terms: dict[Node, list[_Term]] = collections.defaultdict(list)
    for result, d in seeds:
        terms[result].append(_Term(0, d))
    joined = functools.cache(n.Join)  # Two products that are added get one gradient.
    for node in reversed(needed(list(terms), known=sources)):
        if terms[node] and node.args and node not in sources:
            for arg, share in _passed_back(node, _total(node, terms[node], joined)):
                terms[arg].append(_Term(node.start if isinstance(node, n.Part) else 0, share))
    return [_total(source, terms[source], joined) for source in sources]


def recorded(nodes: Sequence[Node], least_terms: int, users: type[Node] = Node) -> list[Node]:
    """Choose what a forward step keeps for the backward one, besides the states.

    That is each product, or sum of several, of at least `least_terms` terms that `users` read.
    If the backward step needs only its activation, that takes its place.
    """
    terms: dict[Node, int] = {}
    used: set[Node] = set()
    for node in nodes:
        if isinstance(node, n.Part) or _is_sum(node):
            terms[node] = sum(terms.get(arg, 0) for arg in node.args)
        else:
            terms[node] = node.contracted if isinstance(node, n.Product) else 0
            used.update(node.args if isinstance(node, users) else ())
    return [_activated(x, nodes) for x in nodes if x in used and terms[x] >= least_terms]


def terms_of(total: Node) -> Iterator[Node]:
    """Yield the terms of a weight's gradient, which a target can add up apart over the steps."""
    if _is_sum(total):
        yield from (each for term in total.args for each in terms_of(term))
    else:
        yield total


def _activated(total: Node, nodes: Sequence[Node]) -> Node:
    user, *others = (node for node in nodes if total in node.args)
    is_enough = isinstance(user, n.Pointwise) and user.function in _DERIVED_FROM_RESULT
    return user if is_enough and not others else total


def _is_sum(node: Node) -> bool:
    is_added = isinstance(node, n.Pointwise) and node.function is Function.ADD
    return is_added and all(term.size == node.size for term in node.args)


def _passed_back(node: Node, d: Node) -> Iterator[tuple[Node, Node]]:
    x = node.args[0]
    match node:
        case n.Pointwise():
            shares = _RULES[node.function](d, node, *node.args)
            for arg, share in zip(node.args, shares, strict=True):
                if share is not None:
                    yield arg, f.total(share) if arg.size < share.size else share
        case n.Reduction(function=Function.ADD):
            yield x, d + _zeros(x.size)
        case n.Reduction():
            is_largest = f.if_equal(x, node, 1, 0)
            yield x, is_largest * (d / f.total(is_largest))
        case n.Part():
            yield x, d
        case n.Join():
            yield from ((x, d.part(start, x.size)) for x, start in n.side_by_side(node.args))
        case n.Product():
            matrix, axes = node.args[1], (node.before, node.after)
            yield matrix, n.Outer(d, x, *axes) if node.is_transposed else n.Outer(x, d, *axes)
            yield x, n.Product(d, matrix, *axes, not node.is_transposed)
        case _:
            raise NotImplementedError(f"{type(node).__name__} has no gradient.")


def _total(node: Node, terms: list[_Term], joined: Callable[..., Node]) -> Node:
    """Cut the node wherever a term starts or ends, and add up the terms of each piece."""
    ends = {0, node.size, *(term.start + end for term in terms for end in (0, term.value.size))}
    pieces = []
    for start, stop in itertools.pairwise(sorted(ends)):
        parts = [
            term.value.part(start - term.start, stop - start)
            for term in terms
            if term.start <= start < term.start + term.value.size
        ]
        pieces.append(functools.reduce(operator.add, parts) if parts else _zeros(stop - start))
    return joined(*pieces) if pieces[1:] else pieces[0]


def _branches(choose: Callable[..., Node], a: Node, b: Node, d: Node) -> tuple[Node, Node]:
    return choose(a, b, d, 0), choose(a, b, 0, d)


def _zeros(size: int) -> Node:
    return n.Constant(np.zeros(size), "zeros")
