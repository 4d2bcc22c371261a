"""The statements that compute one step's nodes, in as little scratch memory as is easily had."""

import collections
from collections.abc import Callable, Iterator, Sequence

from keras_ttrnn.export.c import syntax
from keras_ttrnn.export.c.library import Library
from keras_ttrnn.graph.nodes import (
    Constant,
    Final,
    Input,
    Join,
    Lookup,
    Node,
    Part,
    Pointwise,
    Product,
    Rearranged,
    Reduction,
    State,
)
from keras_ttrnn.graph.schedule import needed, of_kind

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_FUNCTIONS = {
    **{name: f"{name}f" for name in ("exp", "log", "sqrt", "erf", "sin")},
    **{"abs": "fabsf", "tanh": "fast_tanh", "from_id": "(float)"},
}
_LONGEST_EXPRESSION = 48  # A longer one gets a name.
_GRAIN = 8  # Floats. Vectors start on a multiple of it.


class Step:
    """Computes `results` into their destinations, and moves the states that they need a step on.

    It reads `frame`, and the states in `state`. A pointwise node that only one other reads is
    computed in that one's loop. Any other gets a place in the array `work`, until its last use.

    Args:
        finals: The struct that holds final states.
        fetch: Returns the statement that copies a rearranged step to a place.
    """

    def __init__(
        self,
        library: Library,
        results: dict[str, Node],
        states: Sequence[State] = (),
        finals: str = "state",
        fetch: Callable[[Rearranged, str], str] | None = None,
    ) -> None:
        self._library, self._finals, self._fetch = library, finals, fetch
        nodes = needed([*results.values(), *states])
        self.states = of_kind(State, nodes)
        self.reads_frame = bool(of_kind(Input, nodes))
        results = results | {self._place(state): state.next for state in self.states}
        readers = collections.defaultdict(list)
        for node in nodes:
            for arg in node.args:
                readers[arg].append(node)
        self._fused = {
            node
            for node in of_kind(Pointwise, nodes)
            if node not in results.values() and len(readers[node]) == 1
            if _shares_loop(node, readers[node][0])
        }
        self._places: dict[Node, str] = {}
        self.work_size = 0
        computed = [node for node in nodes if self._is_computed(node)]
        lines = list(self._statements(computed, list(results.values())))
        copies = [syntax.copy(to, self._place(node), node.size) for to, node in results.items()]
        work = [f"float work[{self.work_size}] ALIGNED;"] if self.work_size else []
        self.lines = [*work, *lines, *[""] * bool(lines), *copies]

    def _is_computed(self, node: Node) -> bool:
        is_stored = isinstance(node, Input | Constant | State | Final | Part)
        return not is_stored and node not in self._fused

    def _reads(self, node: Node) -> Iterator[Node]:
        """Yield the computed nodes whose places a use of this one reads."""
        if self._is_computed(node):
            yield node
        else:
            yield from (each for arg in node.args for each in self._reads(arg))

    def _statements(self, computed: list[Node], results: list[Node]) -> Iterator[str]:
        last_use = {
            read: index
            for index, args in enumerate([*(node.args for node in computed), results])
            for arg in args
            for read in self._reads(arg)
        }
        held: dict[Node, range] = {}
        owner = None
        for index, node in enumerate(computed):
            held = {each: span for each, span in held.items() if last_use[each] >= index}
            held[node] = span = _first_gap(node.size, list(held.values()))
            self.work_size = max(self.work_size, span.stop)
            self._places[node] = f"v{index}"
            if node.owner != owner:
                yield f"\n/* {(owner := node.owner)} */"
            yield f"float *const v{index} = work + {span.start};"
            yield from self._compute(node, f"v{index}")

    def _compute(self, node: Node, to: str) -> Iterator[str]:
        if isinstance(node, Product):
            yield self._product(node, to)
        elif isinstance(node, Lookup):
            yield self._lookup(node, to)
        elif isinstance(node, Join):
            start = 0
            for part in node.args:
                yield syntax.copy(f"{to} + {start}", self._place(part), part.size)
                start += part.size
        elif isinstance(node, Rearranged):
            assert self._fetch
            yield self._fetch(node, to)
        elif isinstance(node, Reduction):
            lines: list[str] = []
            value = self._element(node.args[0], lines)
            is_sum = node.function == "add"
            yield f"{to}[0] = 0.0f;"
            update = f"+= {value}" if is_sum else f"= maximum({value}, i ? {to}[0] : {value})"
            yield syntax.loop("i", node.args[0].size, [*lines, f"{to}[0] {update};"])
        else:
            assert isinstance(node, Pointwise)
            lines = []
            value = self._expression(node, lines)
            yield syntax.loop("i", node.size, [*lines, f"{to}[i] = {_bare(value)};"])

    def _product(self, node: Product, to: str) -> str:
        x, matrix = node.args
        data, function = self._place(x), self._library.product(node)
        if isinstance(matrix, Constant):
            weights, scales = self._library.constant(matrix)
        else:
            weights, scales = self._place(matrix), None
        is_repeated = node.after > 1 and node.before > 1
        if is_repeated:
            data += f" + i * {node.contracted * node.after}"
            to += f" + i * {node.produced * node.after}"
        factors = [data, weights] if node.after == 1 else [weights, data]
        call = f"{function}({', '.join(filter(None, [*factors, scales, to]))});"
        return syntax.loop("i", node.before, [call]) if is_repeated else call

    def _lookup(self, node: Lookup, to: str) -> str:
        table = node.args[1]
        assert isinstance(table, Constant)
        values, scales = self._library.constant(table)
        row = f"frame[0] >= 0 && frame[0] < {node.limit} ? frame[0] : 0"
        if node.rows < node.limit or node.divisor > 1:
            row = f"({row}) / {node.divisor} % {node.rows}"
        value = f"{values}[row * {node.size} + i]"
        value = f"(float){value} * {scales}[row]" if scales else value
        return syntax.loop("i", node.size, [f"const int32_t row = {row};", f"{to}[i] = {value};"])

    def _expression(self, node: Pointwise, lines: list[str]) -> str:
        args = [self._element(arg, lines) for arg in node.args]
        if node.function in _OPERATORS:
            return f"({f' {_OPERATORS[node.function]} '.join(args)})"
        return f"{_FUNCTIONS.get(node.function, node.function)}({', '.join(map(_bare, args))})"

    def _element(self, node: Node, lines: list[str]) -> str:
        """Return the expression of its number `i`, and add to `lines` what that needs first."""
        if isinstance(node, Constant) and node.size == 1:
            return syntax.literal(node.values.item())
        if isinstance(node, Pointwise) and node in self._fused:
            expression = self._expression(node, lines)
            if len(expression) <= _LONGEST_EXPRESSION:
                return expression
            lines.append(f"const float e{len(lines)} = {_bare(expression)};")
            return f"e{len(lines) - 1}"
        name, start = self._start(node)
        index = start if node.size == 1 else f"{start} + i" if start else "i"
        return f"{name}[{index}]"

    def _place(self, node: Node) -> str:
        name, start = self._start(node)
        return f"{name} + {start}" if start else name

    def _start(self, node: Node) -> tuple[str, int]:
        if isinstance(node, Part):
            name, start = self._start(node.args[0])
            return name, start + node.start
        if isinstance(node, Constant):
            return self._library.constant(node)[0], 0
        if isinstance(node, State):
            return f"state->{self._library.name_of(node)}", 0
        if isinstance(node, Final):
            return f"{self._finals}->{self._library.name_of(node.source)}", 0
        return "frame" if isinstance(node, Input) else self._places[node], 0


def _shares_loop(node: Pointwise, reader: Node) -> bool:
    if isinstance(reader, Reduction):
        return reader.function == "add"
    return isinstance(reader, Pointwise) and reader.size == node.size


def _first_gap(size: int, held: list[range]) -> range:
    start = 0
    for span in sorted(held, key=lambda span: span.start):
        if start + size <= span.start:
            break
        start = -(-span.stop // _GRAIN) * _GRAIN
    return range(start, start + size)


def _bare(expression: str) -> str:
    """Drop the brackets around a sum or product, which are the only ones that start and end it."""
    is_bracketed = expression.startswith("(") and not expression.startswith("(float)")
    return expression[1:-1] if is_bracketed else expression
