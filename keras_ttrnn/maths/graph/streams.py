"""Whether a graph can take a frame at a time, and the pass that makes it wait for later frames.

A stream has no end to pad. So a convolution that looks ahead gives each step when its last tap has
come, and whatever is combined with it is held back until then.
"""

import functools

from keras_ttrnn.maths.graph import moving
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Edge, Final, Input, Node, Rearranged, State, Taps
from keras_ttrnn.maths.graph.schedule import Graph, name_after, needed, of_kind


def obstacle(graph: Graph) -> Node | None:
    """Return a node that needs the whole of a sequence."""
    clock = None if graph.clock and graph.clock.origin is None else graph.clock

    def needs_all(node: Node) -> bool:
        if not node.clock:
            return False
        is_out_of_order = isinstance(node, Rearranged) and not node.may_stream
        return (
            node.clock.of_input != clock or is_out_of_order or any(of_kind(Final, needed([node])))
        )

    computed = (node for node in graph.nodes if not isinstance(node, Input))
    return next(filter(needs_all, [*computed, *(port.node for port in graph.inputs)]), None)


def looking_ahead(graph: Graph) -> list[Taps]:
    """Return the nodes for which a stream lags behind the model, and lacks its last steps."""
    return [x for x in of_kind(Taps, graph.nodes) if x.right or x.edge is Edge.CENTRED]


def as_stream(graph: Graph) -> Graph | None:
    """Return a graph whose steps are the first of this one's, or None if it cannot stream."""
    if obstacle(graph):
        return None
    if not looking_ahead(graph):
        return graph
    try:
        stream = _Delayer().stream(graph)
    except _OutOfStepError:
        return None
    ends_too_soon = any(node.clock and node.clock.length == 0 for node in stream.nodes)
    return None if ends_too_soon else stream


class _OutOfStepError(Exception):
    """Two branches lag each other by a fraction of a step, or one depends on no frame."""


class _Delayer:
    def __init__(self) -> None:
        self._open: list[tuple[State, State]] = []
        self._pace, self._made = functools.cache(self._own_pace), functools.cache(self._new)

    def stream(self, graph: Graph) -> Graph:
        for node in graph.nodes:
            if self._pace(node) or not node.clock:
                self._at(node, self._pace(node))
        while self._open:
            old, new = self._open.pop()
            new.next = self._at(old.next, new.clock)
        ends = (y._replace(node=self._at(y.node, self._pace(y.node))) for y in graph.outputs)
        return Graph(graph.inputs, tuple(ends))

    def _own_pace(self, node: Node) -> Clock | None:
        """Return the clock of its steps in a stream. It is None if it needs no frame."""
        if isinstance(node, Input) or not node.clock:
            return node.clock
        if isinstance(node, Taps):
            if not (source := self._pace(node.source)):
                raise _OutOfStepError
            return source.changed(1, node.left - node.width + node.stride, node.stride)
        sources = (x for x in needed([node]) if isinstance(x, Input | Taps) and x.clock)
        return max(filter(None, map(self._pace, sources)), key=lambda x: x.delay, default=None)

    def _at(self, node: Node, pace: Clock | None) -> Node:
        made = self._made(node, pace if node.clock else None)
        name_after(node, made)
        return made

    def _new(self, node: Node, pace: Clock | None) -> Node:
        own = self._pace(node)
        if own and pace and own != pace:
            steps = int((pace.delay - own.delay) * own.rate)
            if own.changed(plus=-steps) != pace:
                raise _OutOfStepError
            return moving.taps(self._at(node, own), 1, right=-steps)
        if isinstance(node, Final | Taps):
            if not (of_source := self._pace(node.source)):
                raise _OutOfStepError
            source = self._at(node.source, of_source)
            if isinstance(node, Taps):
                return moving.taps(source, node.width, node.stride, node.left)
            assert isinstance(source, State)
            return Final(source)
        if not (node.args or isinstance(node, State)):
            return node
        made = node.copy([self._at(arg, pace) for arg in node.args])
        made.clock = pace
        if isinstance(node, State) and isinstance(made, State):
            self._open.append((node, made))
        return made
