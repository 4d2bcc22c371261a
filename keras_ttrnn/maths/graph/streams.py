"""The two passes that let a graph take a frame at a time.

`as_stream` makes it wait for later frames. A stream has no end to pad, so a convolution that looks
ahead gives each step when its last tap has come, and whatever it meets is held back until then.

`unrolled` turns short sequences of fixed length into vectors. What one call of a model does then
has no clock, and so can be one step of a stream.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.interpreter import FUNCTIONS, evaluate
from keras_ttrnn.maths.graph.nodes import Node
from keras_ttrnn.maths.graph.schedule import Graph, Port, name_after, needed, of_kind

MOST_STEPS = 256  # Of a recurrence. Each is written out.

_SHORT_STEPS, _SHORT_NUMBERS = 8, 2**14


def obstacle(graph: Graph) -> Node | None:
    """Return a node that needs the whole of a sequence."""
    clock = None if graph.clock and graph.clock.origin is None else graph.clock

    def needs_all(node: Node) -> bool:
        is_out_of_order = isinstance(node, n.Rearranged) and not node.may_stream
        is_of_other_input = node.clock and node.clock.of_input != clock
        return bool(is_out_of_order or is_of_other_input or of_kind(n.Final, needed([node])))

    computed = (node for node in graph.nodes if not isinstance(node, n.Input))
    nodes = *computed, *(port.node for port in graph.inputs)
    return next((node for node in nodes if node.clock and needs_all(node)), None)


def looking_ahead(graph: Graph) -> list[n.Taps]:
    """Return the nodes for which a stream lags behind the model, and lacks its last steps."""
    return [x for x in of_kind(n.Taps, graph.nodes) if x.right or x.edge is n.Edge.CENTRED]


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
        self._open: list[tuple[n.State, n.State]] = []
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
        if isinstance(node, n.Input) or not node.clock:
            return node.clock
        if isinstance(node, n.Taps):
            if not (source := self._pace(node.source)):
                raise _OutOfStepError
            return source.changed(1, node.left - node.width + node.stride, node.stride)
        sources = (x for x in needed([node]) if isinstance(x, n.Input | n.Taps) and x.clock)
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
            return f.taps(self._at(node, own), 1, right=-steps)
        if isinstance(node, n.Final | n.Taps):
            if not (of_source := self._pace(node.source)):
                raise _OutOfStepError
            source = self._at(node.source, of_source)
            if isinstance(node, n.Taps):
                return f.taps(source, node.width, node.stride, node.left)
            assert isinstance(source, n.State)
            return n.Final(source)
        if not (node.args or isinstance(node, n.State)):
            return node
        made = node.copy([self._at(arg, pace) for arg in node.args])
        made.clock = pace
        if isinstance(node, n.State) and isinstance(made, n.State):
            self._open.append((node, made))
        return made


def is_short(graph: Graph) -> bool:
    """Whether every length is fixed, and unrolling leaves the graph small."""
    return all(
        (steps := node.clock.length) is not None
        and steps * node.size <= _SHORT_NUMBERS
        and (steps <= _SHORT_STEPS or not _is_recurrence(node))
        for node in (*graph.nodes, *(port.node for port in graph.inputs))
        if node.clock
    )


def unrolled(graph: Graph) -> Graph:
    """Return the same model, with each input and output as one vector."""
    given = {port.node: _whole_input(port.node, None) for port in graph.inputs}
    unroller = _Unroller(given)
    return Graph(
        tuple(port._replace(node=given[port.node]) for port in graph.inputs),
        tuple(port._replace(node=unroller.whole(port.node)) for port in graph.outputs),
    )


def carried(graph: Graph, carry: Mapping[str, str]) -> Graph:
    """Return the model whose step is all of `graph`. `carry` maps outputs to inputs, by name."""
    steps = max((_steps(node) for node in graph.nodes if _is_recurrence(node)), default=0)
    if steps > MOST_STEPS:
        raise ValueError(
            f"With `carry`, a recurrent layer may take {MOST_STEPS} steps in one call of the "
            f"model. Here one takes {steps:,}."
        )
    clock, flat = Clock(None), unrolled(graph)
    ends = {port.name: port.node for port in flat.outputs}
    states: dict[str, list[n.State]] = {}
    for source, target in carry.items():
        # States that travel in one tensor are kept apart, since their ranges differ.
        states[target] = [n.State(part.size, clock, "carried") for part in _parts(ends[source])]
    given = {
        port.node: f.joined([*states[port.name]])
        if port.name in states
        else _whole_input(port.node, clock)
        for port in graph.inputs
    }
    unroller = _Unroller(given)
    ends = {port.name: unroller.whole(port.node) for port in graph.outputs}
    for source, target in carry.items():
        for state, start in n.side_by_side(states[target]):
            state.next = f.take(ends[source], range(start, start + state.size))
            state.owner = state.next.owner

    def with_steps(port: Port, node: Node) -> Port:
        if node.clock is None:
            raise ValueError(f"Output {port.name!r} depends on no input.")
        return Port(port.name, node, (None, *port.shape))

    return Graph(
        tuple(with_steps(x, given[x.node]) for x in graph.inputs if x.name not in states),
        tuple(with_steps(y, ends[y.name]) for y in graph.outputs if y.name not in carry),
    )


class _Unroller:
    """A node that needs no state is computed for all its steps at once, and any other by steps."""

    def __init__(self, given: Mapping[Node, Node]) -> None:
        self._whole = dict(given)
        self._rows: dict[Node, list[Node]] = {}

    def whole(self, root: Node) -> Node:
        """Return its steps one after another."""
        self._compute(root)
        if root not in self._whole:
            self._whole[root] = f.joined(self._rows[root])
            name_after(root, self._whole[root])
        return self._whole[root]

    def _compute(self, root: Node) -> None:
        in_loop: dict[Node, list[Node]] = {}
        for node in needed([root]):
            if node in self._whole or node in self._rows:
                continue
            if isinstance(node, n.State) or any(x in in_loop or x in self._rows for x in node.args):
                in_loop[node] = []
            else:
                self._whole[node] = self._at_once(node)
                name_after(node, self._whole[node])
        self._rows |= in_loop
        for t in range(_steps(root)):
            for node, rows in in_loop.items():
                rows.append(self._step(node, t))
                name_after(node, rows[-1])

    def _step(self, node: Node, t: int) -> Node:
        if isinstance(node, n.State):
            return self._next(node, t - 1) if t else n.Constant(np.zeros(node.size))
        return _applied(node, [self._row(arg, t) for arg in node.args])

    def _next(self, state: n.State, t: int) -> Node:
        return _of_size(self._row(state.next, t), state.size)

    def _row(self, node: Node, t: int) -> Node:
        if node in self._rows:
            return self._rows[node][t]
        whole = self._whole[node]
        return f.take(whole, _places(node)[t]) if node.clock else whole

    def _at_once(self, node: Node) -> Node:
        steps = _steps(node)
        if isinstance(node, n.Constant):
            return node
        if isinstance(node, n.Final):
            self._compute(node.source)
            return self._next(node.source, _steps(node.source) - 1)
        if isinstance(node, n.Rearranged):
            return f.take(self.whole(node.source), node.places(_steps(node.source)))
        if steps > 1 and isinstance(node, n.Part | n.Gather):
            own = range(node.start, node.start + node.size) if isinstance(node, n.Part) else None
            places = np.pad(_places(node.args[0]), [(0, 0), (0, 1)], constant_values=-1)
            return f.take(self._whole[node.args[0]], places[:, own or vars(node)["indices"]])
        if steps > 1 and isinstance(node, n.Join):
            parts = [self._whole[arg] for arg in node.args]
            pairs = zip(node.args, n.side_by_side(parts), strict=True)
            columns = [start + _places(x, steps) for x, (_, start) in pairs]
            return f.take(f.joined(parts), np.hstack(columns))
        if steps > 1 and isinstance(node, n.Pointwise):
            return _applied(node, [self._spread(arg, node) for arg in node.args], steps)
        if isinstance(node, n.Product) and isinstance(node.args[1], n.Constant):
            return _applied(node, [self._whole[node.args[0]], node.args[1]], steps)
        return f.joined([self._step(node, t) for t in range(steps)])

    def _spread(self, arg: Node, user: Node) -> Node:
        """Return an argument with a number for each of its user's, unless one stands for all."""
        whole, shape = self._whole[arg], (_steps(user), user.size)
        return whole if whole.size == 1 else f.take(whole, np.broadcast_to(_places(arg), shape))


def _applied(node: Node, args: list[Node], steps: int = 1) -> Node:
    """Return the operation of `node` on other arguments, with what is constant worked out."""
    size = steps * node.size
    if isinstance(node, n.Part):
        return f.take(args[0], range(node.start, node.start + size))
    if isinstance(node, n.Gather):
        return f.take(args[0], node.indices)
    if isinstance(node, n.Pointwise):
        if node.function is n.Function.COPY:
            return _of_size(args[0], size)
        known = [x.values.item() for x in of_kind(n.Constant, args[:2]) if x.size == 1]
        if node.function in n.CONDITIONS and len(known) == 2:
            return _of_size(args[FUNCTIONS[node.function](*known, 2, 3)], size)
    made = _product(node, args, steps) if isinstance(node, n.Product) else node.copy(args, size)
    is_known = all(isinstance(arg, n.Constant) for arg in args)
    return n.Constant(evaluate(made, {})) if is_known else made


def _product(node: n.Product, args: list[Node], steps: int) -> Node:
    """The steps share the matrix, less the rows that only ever meet padding."""
    x, matrix = args
    if isinstance(x, n.Gather) and isinstance(matrix, n.Matrix) and node.after == 1:
        is_used = (x.indices.reshape(-1, node.contracted) >= 0).any(0)
        if not is_used.all():
            x = f.take(x, np.arange(x.size).reshape(-1, node.contracted)[:, is_used])
            matrix = n.Matrix(matrix.values[is_used], matrix.role, matrix.output_axis)
    return n.Product(x, matrix, steps * node.before, node.after, node.is_transposed)


def _parts(x: Node) -> list[Node]:
    return [part for arg in x.args for part in _parts(arg)] if isinstance(x, n.Join) else [x]


def _of_size(x: Node, size: int) -> Node:
    return x if x.size == size else f.take(x, np.zeros(size, int))


def _places(node: Node, steps: int | None = None) -> np.ndarray:
    """Return where each number of each step lies in the whole."""
    shape = _steps(node), node.size
    places = np.arange(math.prod(shape)).reshape(shape)
    return np.broadcast_to(places, (steps or shape[0], node.size))


def _steps(node: Node) -> int:
    steps = node.clock.length if node.clock else 1
    if not steps:
        raise ValueError("An input is too short: some layer is left with no step.")
    return steps


def _whole_input(x: Node, clock: Clock | None) -> Node:
    return n.Input(_steps(x) * x.size, clock, x.type)


def _is_recurrence(node: Node) -> bool:
    return isinstance(node, n.State) and node in needed([node.next])
