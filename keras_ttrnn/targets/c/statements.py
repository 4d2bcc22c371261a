"""The statements that compute one step's nodes. Every C target is written through these."""

import collections
from collections.abc import Callable, Container, Iterator, Mapping, Sequence

import numpy as np

from keras_ttrnn.maths.graph.nodes import (
    Constant,
    Final,
    Function,
    Gather,
    Input,
    Lookup,
    Node,
    Part,
    Pointwise,
    Rearranged,
    Reduction,
    State,
    Type,
)
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library
from keras_ttrnn.targets.c.placement import Placement, is_wide

_OPERATORS = {Function.ADD: "+", Function.SUBTRACT: "-", Function.MULTIPLY: "*"}
_OPERATORS |= {Function.DIVIDE: "/", Function.SHIFT: ">>"}
_LONGEST_EXPRESSION = 48  # A longer one gets a name.


class Step:
    """Computes `results` into their arrays, and moves the states that they need a step on.

    It reads the states in `state`. Whatever else it stores lies in the array `work`.

    Args:
        library: It says what a number is: a float, or a vector with a sequence in each lane.
        finals: The struct that holds final states.
        fetch: Returns the statement that copies a rearranged step to a place.
        given: The arrays of the inputs and of any other nodes. A state among them is not moved on.
        sums: The arrays of `results` that are added to.

    Attributes:
        groups: Those of `Placement`.
        inputs: Those that it reads.
    """

    def __init__(
        self,
        library: Library,
        results: Mapping[str, Node],
        states: Sequence[State] = (),
        finals: str = "state",
        fetch: Callable[[Rearranged, str], str] | None = None,
        given: Mapping[Node, str] = {},
        sums: Container[str] = (),
    ) -> None:
        self._library, self._finals, self._fetch = library, finals, fetch
        self._given, self._sums = given, sums
        nodes = needed([*results.values(), *states], known=given)
        self.states = [state for state in of_kind(State, nodes) if state not in given]
        self.inputs = of_kind(Input, nodes)
        nexts = list(map(_next_of, self.states))
        placement = Placement(results, sums, nexts, given, library.grain)
        self.groups, self._places, spans = placement.groups, placement.places, placement.spans
        self._names = {node: f"v{index}" for index, node in enumerate(spans)}
        work, wide = (
            max((span.stop for node, span in spans.items() if is_wide(node) == kind), default=0)
            for kind in (False, True)
        )
        self.scratch_bytes = library.number_bytes * work + 4 * wide

        self.lines, owner = library.work(work), ""
        self.lines += [f"int32_t wide[{wide}];"] if wide else []
        for node, span in spans.items():
            start = f"{'wide' if is_wide(node) else 'work'} + {span.start}"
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
        elif isinstance(node, Reduction):
            x, total = node.args[0], self._stored(node)
            first = self._stored(x.part(0, 1))
            rest = _applied(self._library, node.function, [total, self._stored(x)])
            yield f"{total} = {first};"
            yield syntax.block(f"for (int i = 1; i < {x.size}; ++i)", [self._store(node, rest)])
        elif isinstance(node, Lookup):
            yield self._lookup(node)
        elif isinstance(node, Gather):
            yield self._take(node)
        elif isinstance(node, Rearranged):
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

    def _lookup(self, node: Lookup) -> str:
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

    def _take(self, node: Gather) -> str:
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
        """Return the expression of its number `i`."""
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
        if isinstance(node, Part):
            array, start = self._start(node.args[0])
            return array, start + node.start
        if isinstance(node, Constant):
            return self._library.constant(node)[0], 0
        if isinstance(node, State):
            return f"state->{self._library.name_of(node)}", 0
        if isinstance(node, Final):
            return f"{self._finals}->{self._library.name_of(node.source)}", 0
        place = self._places[node]
        array = self._names[place.array] if isinstance(place.array, Node) else place.array
        return array, place.start


def _next_of(state: State) -> Node:
    """States move on from the last to the first. A value in one that has by then needs a copy."""
    source = state.next
    while isinstance(source, Part):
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
    """Drop the brackets around a sum or product, which are the only ones that start and end it."""
    is_bracketed = expression[0] + expression[-1] == "()" and not expression.startswith("(float)")
    return expression[1:-1] if is_bracketed else expression
