"""Decide in which loops a step's nodes are computed, and where their values lie."""

import collections
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Final,
    Function,
    Input,
    Join,
    Node,
    Outer,
    Part,
    Pointwise,
    State,
    Type,
)
from keras_ttrnn.maths.graph.schedule import needed, of_kind


class Place(NamedTuple):
    """Numbers from `start` on, in a C array or in the span of scratch memory that a node has."""

    array: str | Node
    start: int = 0


class Placement:
    """Pointwise nodes share loops, and a part of a join is computed where the join wants it.

    Args:
        results: What is to be written to each array.
        sums: Those of the arrays that are added to.
        kept: Nodes whose values must last to the end.
        given: Nodes whose values are somewhere already.
        grain: Each span starts on a multiple of it.

    Attributes:
        groups: In order: the pointwise nodes of one loop, or one node of any other kind.
        places: Of each value that is stored. Any other is used in its own loop alone.
        spans: The scratch memory that a node has, from its first write to its last read. Wide
            integers have a memory of their own.
    """

    def __init__(
        self,
        results: Mapping[str, Node],
        sums: Container[str],
        kept: list[Node],
        given: Container[Node],
        grain: int,
    ) -> None:
        self._given, self._sums, self._grain = given, sums, grain
        nodes = needed([*results.values(), *kept], known=given)
        self._args = {node: () if self._is_ready(node) else node.args for node in nodes}
        self._copies: dict[Node, list[Node]] = collections.defaultdict(list)
        self.places: dict[Node, Place] = {}
        roots = [self._put(node, Place(array)) for array, node in results.items()]
        for join in reversed(of_kind(Join, nodes)):
            if join not in self.places and join not in given:
                self._put(join, Place(join))

        self.groups: list[list[Node]] = []
        self._open: dict[int, list[Node]] = {}  # For each size, the loop that may still grow.
        self._seen: set[Node] = set()
        for node in (*nodes, *roots):
            self._schedule(node)
        self.groups += self._open.values()
        self.spans = self._spans(kept)

    def _is_ready(self, node: Node) -> bool:
        return node in self._given or isinstance(node, Input | Constant | State | Final)

    def _put(self, node: Node, place: Place) -> Node:
        """Return the node that fills `place`: this one, or a copy if it lies elsewhere."""
        is_term = place.array in self._sums and not isinstance(node, Outer)
        if is_term or node in self.places or self._is_ready(node) or isinstance(node, Part):
            source, node = node, Pointwise(Function.COPY, node)
            node.owner, self._args[node] = source.owner, node.args
            self._copies[source].append(node)
        self.places[node] = place
        if isinstance(node, Join):
            parts, start = [], place.start
            for part in node.args:
                parts.append(self._put(part, Place(place.array, start)))
                start += part.size
            self._args[node] = tuple(parts)
        return node

    def _schedule(self, node: Node) -> None:
        if node in self._seen:
            return
        self._seen.add(node)
        for arg in self._args[node]:
            self._schedule(arg)
        if self._is_ready(node) or isinstance(node, Part | Join):
            return
        own = self._open.get(node.size, []) if isinstance(node, Pointwise) else []
        awaited = {each for arg in node.args if arg not in own for each in self._writers(arg)}
        for size, loop in list(self._open.items()):
            if awaited.intersection(loop):
                self.groups.append(self._open.pop(size))
        if not isinstance(node, Pointwise):
            self.groups.append([node])
            return
        self._open.setdefault(node.size, []).append(node)
        for copy in self._copies[node]:
            self._schedule(copy)

    def _writers(self, node: Node) -> Iterator[Node]:
        """Yield the computed nodes whose numbers a use of this one reads."""
        if isinstance(node, Part | Join):
            yield from (each for arg in self._args[node] for each in self._writers(arg))
        elif not self._is_ready(node):
            yield node

    def _spans(self, kept: list[Node]) -> dict[Node, range]:
        reads = [
            [arg for node in group for arg in node.args if arg not in group]
            for group in self.groups
        ]
        last_read: dict[str | Node, int] = {}
        for index, args in enumerate([*reads, kept]):
            for node in (each for arg in args for each in self._writers(arg)):
                last_read[self.places.setdefault(node, Place(node)).array] = index
        spans: dict[Node, range] = {}
        live: list[Node] = []
        for index, group in enumerate(self.groups):
            live = [each for each in live if last_read[each] >= index]
            for array in (self.places[node].array for node in group if node in self.places):
                if isinstance(array, Node) and array not in spans:
                    held = [spans[each] for each in live if is_wide(each) == is_wide(array)]
                    live += [array] * (last_read[array] >= index)
                    spans[array] = _first_gap(array.size, held, self._grain)
        return spans


def is_wide(node: Node) -> bool:
    return node.type is Type.WIDE


def _first_gap(size: int, held: list[range], grain: int) -> range:
    start = 0
    for span in sorted(held, key=lambda span: span.start):
        if start + size <= span.start:
            break
        start = -(-span.stop // grain) * grain
    return range(start, start + size)
