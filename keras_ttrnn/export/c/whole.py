"""The functions of a model that needs the whole sequence.

A loop whose steps are read in another order is a function. It keeps a block of them, and runs again
from its start when a step outside that block is asked for. So memory is fixed, and any length
works. A loop without states computes just the step that is asked for, and keeps the last few.
"""

import collections
import itertools
from collections.abc import Sequence

from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Edge, Node, Permuted, Rearranged, Reversed, State, Taps
from keras_ttrnn.maths.graph.schedule import Graph, needed, of_kind
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library
from keras_ttrnn.targets.c.statements import Step

_USUAL_KEPT_STEPS = 128
_MOST_KEPT_STEPS = 1024


def code(graph: Graph, api: Interface, library: Library, head: str | None = None) -> Code:
    """`head` starts the function that takes the sequence, if that is not to be `run`."""
    return _Writer(graph, api, library).code(head or api.run)


class _Writer:
    def __init__(self, graph: Graph, api: Interface, library: Library) -> None:
        self._graph, self._api, self._library = graph, api, library
        declared = [clock.declared or _USUAL_KEPT_STEPS for clock in graph.clocks]
        declared += [x.clock.steps(0) for x in graph.nodes if x.clock and x.clock.origin is None]
        self._kept = min(max(declared, default=1), _MOST_KEPT_STEPS)
        self._fields = [f"const {x.type} *{x.whole};" for x in api.inputs]
        self._fields += [f"int {name};" for name in api.lengths.values()]
        self._given = {x.node: f"run->{x.whole}" for x in api.inputs}
        sequences = (x for x in api.inputs if x.node.clock)
        self._given |= {x.node: "step_of_" * bool(api.inputs[1:]) + x.name for x in sequences}
        self._start: list[str] = []
        self._steps: list[tuple[Step, Clock | None]] = []
        self._bytes = 0  # Of the fields.

    def code(self, head: str) -> Code:
        graph, api = self._graph, self._api
        sources = list(dict.fromkeys(node.source for node in of_kind(Rearranged, graph.nodes)))
        functions = [self._row_function(source) for source in sources]
        start = ["sequence whole;", "sequence *const run = &whole;"]
        given = [*(x.whole for x in api.inputs), *api.lengths.values()]
        start += [*(f"run->{name} = {name};" for name in given), *self._start]
        loops = [self._pass(states) for states in graph.passes()]
        ending = []
        for clock in dict.fromkeys(y.node.clock for y in api.outputs):
            own = {y.name: y.node for y in api.outputs if y.node.clock == clock}
            after = [f"{name} += {node.size};" for name, node in own.items()]
            lines = self._loop(self._step(clock, own), clock, after=after)
            ending += [syntax.block(f"/* {', '.join(own)} */", lines)] if api.outputs[1:] else lines
        struct = syntax.block("typedef struct", self._fields) + " sequence;"
        kept = (
            "/* A longer sequence than this is computed several times over, a block at a time. */\n"
            f"#ifndef KEPT_STEPS\n#define KEPT_STEPS {self._kept}\n#endif"
        )
        body = [*self._guards(), *start, *loops, *ending]
        functions = [kept, struct, *functions, syntax.function(head, body)]
        pieces: dict[str, float] = {"sequence": len(sources), "pass": len(loops)}
        # The row functions may call each other. The loops of the last function share their memory.
        each = [x.scratch_bytes + self._library.bytes_of(*x.states) for x, _ in self._steps]
        stack = self._bytes + sum(each[: len(sources)]) + max(each[len(sources) :])
        return Code(functions, [], 0, stack, steps=self._rates(sources), pieces=pieces)

    def _rates(self, sources: list[Node]) -> list[tuple[Step, float]]:
        """Rows without states are not kept, so each loop that reads them computes them again."""
        reads: dict[Node, float] = collections.defaultdict(float)
        rates = []
        for (step, clock), source in reversed(list(itertools.zip_longest(self._steps, sources))):
            loops = 1 if source is None or step.states else reads[source]
            for fetched in of_kind(Rearranged, (group[0] for group in step.groups)):
                reads[fetched.source] += loops
            rates.append(
                (step, loops * float(clock.rate) if clock else 1 / self._graph.usual_steps)
            )
        return rates

    def _guards(self) -> list[str]:
        """Some models would read outside a sequence of another length."""
        refusal = [*(f"{y.name}[0] = {self._library.gap};" for y in self._api.outputs), "return;"]
        return [
            syntax.block(f"if ({name} != {clock.declared})", refusal)
            for clock, name in self._api.lengths.items()
            if clock and not self._graph.takes_any_length(clock)
        ]

    def _pass(self, states: Sequence[State]) -> str:
        library, clock = self._library, states[0].clock
        self._fields += map(library.member, states)
        self._bytes += library.bytes_of(*states)
        lines = self._loop(self._step(clock, {}, states), clock)
        for state in states:
            name = library.name_of(state)
            lines.append(library.copy(f"run->{name}", f"state->{name}", state))
        return syntax.block("/* A pass over the sequence. */", lines)

    def _row_function(self, source: Node) -> str:
        """Return the function that gives a step of `source`. Without states, it needs no others."""
        rows, has_states = self._rows(source), bool(of_kind(State, needed([source])))
        count = self._kept if has_states else self._reach(source)
        kept, number = "KEPT_STEPS" if has_states else count, self._api.number
        self._bytes += self._library.bytes_of(source) * count
        self._fields += [f"{number} {rows}[{kept}][{source.size}];"]
        step = self._step(source.clock, {f"run->{rows}[t % {kept}]": source})
        if has_states:
            self._fields += [f"int {rows}_first;"]
            held, first = f"run->{rows}_first", f"wanted - wanted % {kept}"
            self._start += [f"{held} = -1;"]
            loop = self._loop(step, source.clock, "0", f" && t < first + {kept}")
        else:
            self._fields += [f"int {rows}_steps[{kept}];"]
            held, first = f"run->{rows}_steps[wanted % {kept}]", "wanted"
            self._start += [syntax.loop("i", kept, [f"run->{rows}_steps[i] = -1;"])]
            self._bytes += 4 * (count - 1)
            loop = self._loop(step, source.clock, "first", " && t <= first")
        return syntax.function(
            f"static const {number} *{rows}(sequence *run, int wanted)",
            [
                f"const int first = {first};",
                syntax.block(f"if ({held} != first)", [*loop, f"{held} = first;"]),
                f"return run->{rows}[wanted % {kept}];",
            ],
        )

    def _reach(self, source: Node) -> int:
        """Return how many steps to keep, so that overlapping taps need none computed twice.

        Under a residual branch several loops read it, each as far ahead as the taps after it are.
        """
        taps = [x for x in of_kind(Taps, self._graph.nodes) if x.width > x.stride]
        own = [x for x in taps if x.source is source]
        later = [x for x in taps if set(own).intersection(needed([x.source], within_loop=False))]
        ends = [x.source for x in of_kind(Rearranged, self._graph.nodes)]
        ends += [*(y.node for y in self._api.outputs), *itertools.chain(*self._graph.passes())]
        readers = sum(x in needed([end]) for x in own for end in set(ends))
        return sum(x.width for x in own + later * (readers > 1)) or 1

    def _step(
        self, clock: Clock | None, results: dict[str, Node], states: Sequence[State] = ()
    ) -> Step:
        step = Step(self._library, results, states, "run", self._fetch, self._given)
        self._steps.append((step, clock))
        return step

    def _loop(
        self,
        step: Step,
        clock: Clock | None,
        start: str = "0",
        condition: str = "",
        after: Sequence[str] = (),
    ) -> list[str]:
        if clock is None:
            return step.lines
        fields = list(map(self._library.member, step.states))
        states = [syntax.block("struct", fields) + " state[1];", self._library.clear("state")]
        frames = [
            f"const {x.type} *const {self._given[x.node]} = run->{x.whole} + t * {x.size};"
            for x in self._api.frames
            if x.node.clock and x.node in step.inputs
        ]
        head = f"for (int t = {start}; t < {self._length(clock)}{condition}; ++t)"
        body = [*frames, *step.lines, *after]
        return [*(states if fields else []), syntax.block(head, body)]

    def _fetch(self, node: Rearranged, to: str) -> str:
        assert node.clock
        rows, width = self._rows(node.source), node.source.size
        if isinstance(node, Reversed):
            return self._library.copy(to, f"{rows}(run, {self._length(node.clock)} - 1 - t)", node)
        if isinstance(node, Permuted):
            order = self._library.array(f"{node.owner}_order", node.order)
            return self._library.copy(to, f"{rows}(run, {order}[t])", node)
        if isinstance(node, Taps):
            return syntax.loop("j", node.width, self._tap(node, f"{to} + j * {width}"))
        at = f"const int at = t * {node.size} + i;"
        value = f"({to})[i] = {rows}(run, at / {width})[at % {width}];"
        return syntax.loop("i", node.size, [at, value])

    def _tap(self, node: Taps, to: str) -> list[str]:
        source, left = node.source, str(node.left)
        assert source.clock
        lines = [f"const int last = {self._length(source.clock)} - 1;"] if node.is_padded else []
        if node.edge is Edge.CENTRED:
            lines += [f"const int padding = {node.width - 1} - last % {node.stride};"]
            left = "padding > 0 ? padding / 2 : 0"
        lines += [f"int at = t * {node.stride} + j" + f" - ({left})" * (left != "0") + ";"]
        if node.edge is Edge.MIRROR and node.is_padded:
            lines += ["at = at < 0 ? -at : at;", "at = at > last ? 2 * last - at : at;"]
        copy = self._library.copy(to, f"{self._rows(source)}(run, at)", source)
        if not node.is_padded:
            return [*lines, copy]
        zeros = syntax.loop("i", source.size, [f"({to})[i] = 0;"])
        inside = syntax.block("if (at >= 0 && at <= last)", [copy])
        return [*lines, syntax.block(f"{inside} else", [zeros])]

    def _rows(self, source: Node) -> str:
        return self._library.name((source, "rows"), f"{source.owner or 'input'}_rows")

    def _length(self, clock: Clock) -> str:
        if clock.origin is None:
            return str(clock.declared)
        return length(clock, f"run->{self._api.lengths[clock.of_input]}")


def length(clock: Clock, steps: str) -> str:
    """Return the expression of a clock's length. Below zero it rounds up, which does no harm."""
    for times, plus, over in clock.changes:
        steps += f" * {times}" * (times > 1)
        steps = f"({steps} {'-' if plus < 0 else '+'} {abs(plus)})" if plus else steps
        steps += f" / {over}" * (over > 1)
    return steps
