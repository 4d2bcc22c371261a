"""Write the statements that compute one step of a graph, for exported C and for training."""

import collections
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.nodes import Constant, Function, Node, Pointwise, State, Type
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library, padded

_OPERATORS = {Function.ADD: "+", Function.SUBTRACT: "-", Function.MULTIPLY: "*"}
_OPERATORS |= {Function.DIVIDE: "/", Function.SHIFT: ">>"}
_LONGEST_EXPRESSION = 48  # A longer one is put in a variable.


class CStep:
    """The `lines` that compute `results` and then update the states that those depend on.

    The states are members of the struct `state`, and temporary values lie in the array `work`.

    Args:
        results: The node to write to each C array.
        finals: The struct that holds final states.
        fetch: Returns the statement that copies one step of a rearranged sequence to an address.
        given: The C arrays that hold the inputs, and any other nodes that need no computing. A
            state among them is not updated.
        sums: The arrays of `results` to add to, and not to overwrite.

    Attributes:
        groups: In order, the pointwise nodes of each loop, or a single node of another kind.
        inputs: The inputs that it reads.
    """

    def __init__(
        self,
        library: Library,
        results: Mapping[str, Node],
        states: Sequence[State] = (),
        finals: str = "state",
        fetch: Callable[[n.Rearranged, str], str] | None = None,
        given: Mapping[Node, str] = {},
        sums: Container[str] = (),
    ) -> None:
        self._library, self._finals, self._fetch = library, finals, fetch
        self._given, self._sums = given, sums
        nodes = needed([*results.values(), *states], known=given)
        self.states = [state for state in of_kind(State, nodes) if state not in given]
        self.inputs = of_kind(n.Input, nodes)
        nexts = list(map(_next_of, self.states))
        placement = _Placement(results, sums, nexts, given, library.grain)
        self.groups, self._places, spans = placement.groups, placement.places, placement.spans
        self._names = {node: f"v{index}" for index, node in enumerate(spans)}
        work, wide = (
            max((span.stop for node, span in spans.items() if _is_wide(node) == kind), default=0)
            for kind in (False, True)
        )
        self.scratch_bytes = library.number_bytes * work + 4 * wide

        self.lines, owner = library.work(work), ""
        self.lines += [f"int32_t wide[{wide}];"] if wide else []
        for node, span in spans.items():
            start = f"{'wide' if _is_wide(node) else 'work'} + {span.start}"
            self.lines.append(f"{library.type_of(node)} *const {self._names[node]} = {start};")
        for group in placement.groups:
            if group[-1].owner not in (owner, ""):
                self.lines.append(f"\n/* {(owner := group[-1].owner)} */")
            self.lines += self._compute(group)
        self.lines += [""] * bool(self.lines and self.states)
        self.lines += [
            library.copy(self._pointer(state), self._pointer(value), state)
            for state, value in zip(self.states[::-1], nexts[::-1], strict=True)
        ]

    def is_stored(self, node: Node) -> bool:
        return node in self._places

    def _compute(self, group: list[Node]) -> Iterator[str]:
        node = group[0]
        if isinstance(node, Pointwise):
            yield self._loop(of_kind(Pointwise, group))
        elif isinstance(node, n.Reduction):
            x, total = node.args[0], self._stored(node)
            first = self._stored(x.part(0, 1))
            rest = _applied(self._library, node.function, [total, self._stored(x)])
            yield f"{total} = {first};"
            yield syntax.block(f"for (int i = 1; i < {x.size}; ++i)", [self._store(node, rest)])
        elif isinstance(node, n.Lookup):
            yield self._lookup(node)
        elif isinstance(node, n.Gather):
            yield self._gather(node)
        elif isinstance(node, n.Rearranged):
            assert self._fetch
            yield self._fetch(node, self._pointer(node))
        else:
            yield self._library.product(node, self._pointer)

    def _loop(self, nodes: list[Pointwise]) -> str:
        uses = collections.Counter(arg for node in nodes for arg in node.args)
        values: dict[Node, str] = {}
        lines: list[str] = []
        for node in nodes:
            args = [values.get(arg) or self._stored(arg) for arg in node.args]
            args += [self._pointer(node.table)] if node.table else []
            value, is_stored = _applied(self._library, node.function, args), self.is_stored(node)
            is_long = not is_stored and len(value) > _LONGEST_EXPRESSION
            if uses[node] + is_stored > 1 or is_long or node.is_rounded:
                kind = f"{'volatile' if node.is_rounded else 'const'} {self._library.local}"
                lines.append(f"{kind} e{len(values)} = {_bare(value)};")
                value = f"e{len(values)}"
            lines += [self._store(node, value)] if is_stored else []
            values[node] = value
        return syntax.loop("i", nodes[0].size, lines)

    def _store(self, node: Node, value: str) -> str:
        assign = "+=" if self._places[node].array in self._sums else "="
        return f"{self._stored(node)} {assign} {self._library.stored(node, _bare(value))};"

    def _lookup(self, node: n.Lookup) -> str:
        table = node.args[1]
        assert isinstance(table, Constant)
        values, scales = self._library.constant(table)
        given = self._stored(node.args[0])
        row = f"{given} >= 0 && {given} < {node.limit} ? {given} : 0"
        if node.rows < node.limit or node.divisor > 1:
            row = f"({row}) / {node.divisor} % {node.rows}"
        value = f"{values}[row * {node.size} + i]"
        value = f"(float){value} * {scales}[row]" if scales else value
        lines = [f"const int32_t row = {row};", f"{self._stored(node)} = {value};"]
        return syntax.loop("i", node.size, lines)

    def _gather(self, node: n.Gather) -> str:
        starts, grain = node.indices[:: node.grain], node.grain
        narrowest = starts.astype(np.min_scalar_type(-1 - max(starts.max(), 1)))
        table = self._library.array(f"{node.owner or 'model'}_places", narrowest)
        value = f"({self._pointer(node.args[0])})[{table}[j]{' + i' * (grain > 1)}]"
        value = f"{table}[j] < 0 ? 0 : {value}" if starts.min() < 0 else value
        if grain == 1:
            return syntax.loop("j", node.size, [f"({self._pointer(node)})[j] = {value};"])
        run = syntax.loop("i", grain, [f"({self._pointer(node)})[j * {grain} + i] = {value};"])
        return syntax.loop("j", len(starts), [run])

    def _stored(self, node: Node) -> str:
        """Return the C expression of a node's element `i`."""
        if isinstance(node, Constant) and node.size == 1 and node not in self._given:
            return self._library.shared(syntax.literal(node.values.item()))
        array, start = self._start(node)
        index = start if node.size == 1 else f"{start} + i" if start else "i"
        element = f"({array})[{index}]" if " " in array else f"{array}[{index}]"
        return self._library.shared(element) if node.type is Type.WEIGHT else element

    def _pointer(self, node: Node) -> str:
        array, start = self._start(node)
        return f"{array} + {start}" if start else array

    def _start(self, node: Node) -> tuple[str, int]:
        if node in self._given:
            return self._given[node], 0
        if isinstance(node, n.Part):
            array, start = self._start(node.args[0])
            return array, start + node.start
        if isinstance(node, Constant):
            return self._library.constant(node)[0], 0
        if isinstance(node, State):
            return f"state->{self._library.name_of(node)}", 0
        if isinstance(node, n.Final):
            return f"{self._finals}->{self._library.name_of(node.source)}", 0
        place = self._places[node]
        array = self._names[place.array] if isinstance(place.array, Node) else place.array
        return array, place.start


def _next_of(state: State) -> Node:
    """States are updated from last to first. Copy a value that would be overwritten by then."""
    source = state.next
    while isinstance(source, n.Part):
        source = source.args[0]
    has_moved = isinstance(source, State) and source.serial >= state.serial
    return Pointwise(Function.COPY, state.next) if has_moved else state.next


def _applied(library: Library, function: Function, args: list[str]) -> str:
    if function is Function.COPY:
        return args[0]
    if function in _OPERATORS:
        return f"({f' {_OPERATORS[function]} '.join(args)})"
    return f"{library.function(function)}({', '.join(map(_bare, args))})"


def _bare(expression: str) -> str:
    """Drop the brackets that `_applied` puts around a sum or product."""
    is_bracketed = expression[0] + expression[-1] == "()" and not expression.startswith("(float)")
    return expression[1:-1] if is_bracketed else expression


class _Address(NamedTuple):
    """An offset into a named C array, or into a node's scratch memory."""

    array: str | Node
    start: int = 0


class _Placement:
    """Decides in which loop each node of a `CStep` is computed, and where its value is stored.

    Pointwise nodes share loops, and each part of a join is computed straight into the join.

    Args:
        kept: Nodes whose values must last to the end of the step.

    Attributes:
        places: The address of each stored value. Any other value is used only in its own loop.
        spans: Each node's scratch memory, which is reused after its last read. Integers of 32 bits
            have a separate array.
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
        self.places: dict[Node, _Address] = {}
        roots = [self._put(node, _Address(array)) for array, node in results.items()]
        for join in reversed(of_kind(n.Join, nodes)):
            if join not in self.places and join not in given:
                self._put(join, _Address(join))

        self.groups: list[list[Node]] = []
        self._open: dict[int, list[Node]] = {}  # For each size, the loop that may still grow.
        self._seen: set[Node] = set()
        for node in (*nodes, *roots):
            self._schedule(node)
        self.groups += self._open.values()
        self.spans = self._spans(kept)

    def _is_ready(self, node: Node) -> bool:
        return node in self._given or isinstance(node, n.Input | Constant | State | n.Final)

    def _put(self, node: Node, place: _Address) -> Node:
        """Return the node that fills `place`: this one, or a copy if it lies elsewhere."""
        is_term = place.array in self._sums and not isinstance(node, n.Outer)
        if is_term or node in self.places or self._is_ready(node) or isinstance(node, n.Part):
            source, node = node, Pointwise(Function.COPY, node)
            node.owner, self._args[node] = source.owner, node.args
            self._copies[source].append(node)
        self.places[node] = place
        if isinstance(node, n.Join):
            self._args[node] = tuple(
                self._put(part, _Address(place.array, place.start + start))
                for part, start in n.side_by_side(node.args)
            )
        return node

    def _schedule(self, node: Node) -> None:
        if node in self._seen:
            return
        self._seen.add(node)
        for arg in self._args[node]:
            self._schedule(arg)
        if self._is_ready(node) or isinstance(node, n.Part | n.Join):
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
        if isinstance(node, n.Part | n.Join):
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
                last_read[self.places.setdefault(node, _Address(node)).array] = index
        spans: dict[Node, range] = {}
        live: list[Node] = []
        for index, group in enumerate(self.groups):
            live = [each for each in live if last_read[each] >= index]
            for array in (self.places[node].array for node in group if node in self.places):
                if isinstance(array, Node) and array not in spans:
                    held = [spans[each] for each in live if _is_wide(each) == _is_wide(array)]
                    live += [array] * (last_read[array] >= index)
                    spans[array] = _first_gap(array.size, held, self._grain)
        return spans


def _is_wide(node: Node) -> bool:
    return node.type is Type.WIDE


def _first_gap(size: int, held: list[range], grain: int) -> range:
    start = 0
    for span in sorted(held, key=lambda span: span.start):
        if start + size <= span.start:
            break
        start = padded(span.stop, grain)
    return range(start, start + size)
