"""The functions of a model that needs the whole sequence.

A loop whose steps are read in another order is a function. It keeps a block of them, and runs again
from its start when a step outside that block is asked for. So memory is fixed, and any length
works.
"""

import collections
import itertools
from collections.abc import Sequence

from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.c.statements import Step
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.nodes import Clock, Node, Permuted, Rearranged, Reversed, State
from keras_ttrnn.graph.schedule import Graph, needed, of_kind

_USUAL_KEPT_STEPS = 128
_MOST_KEPT_STEPS = 1024


def code(graph: Graph, api: Interface, library: Library, head: str | None = None) -> Code:
    """`head` starts the function that takes the sequence, if that is not to be `run`."""
    return _Writer(graph, api, library).code(head or api.run)


class _Writer:
    def __init__(self, graph: Graph, api: Interface, library: Library) -> None:
        self._graph, self._api, self._library = graph, api, library
        assert graph.input.clock
        self._kept = min(graph.input.clock.declared or _USUAL_KEPT_STEPS, _MOST_KEPT_STEPS)
        self._fields = [f"const {api.frame_type} *frames;", "int steps;"]
        self._steps: list[tuple[Step, Clock | None]] = []
        self._bytes = 0  # Of the fields.

    def code(self, head: str) -> Code:
        graph = self._graph
        sources = list(dict.fromkeys(node.source for node in of_kind(Rearranged, graph.nodes)))
        functions = [self._row_function(source) for source in sources]
        start = ["sequence whole;", "sequence *const run = &whole;"]
        start += ["run->frames = frames;", "run->steps = steps;"]
        start += [f"run->{self._rows(source)}_first = -1;" for source in sources]
        loops = [self._pass(states) for states in graph.passes()]
        step = self._step(graph.output.clock, {"output": graph.output})
        ending = self._loop(step, graph.output.clock, after=[f"output += {graph.output.size};"])
        struct = syntax.block("typedef struct", self._fields) + " sequence;"
        kept = (
            "/* A longer sequence than this is computed several times over, a block at a time. */\n"
            f"#ifndef KEPT_STEPS\n#define KEPT_STEPS {self._kept}\n#endif"
        )
        body = [*self._guard(), *start, *loops, *ending]
        functions = [kept, struct, *functions, syntax.function(head, body)]
        pieces: dict[str, float] = {"sequence": len(sources), "pass": len(loops)}
        # The row functions may call each other. The loops of the last function share their memory.
        own = [x.scratch_bytes + self._library.bytes_of(*x.states) for x, _ in self._steps]
        stack = self._bytes + sum(own[: len(sources)]) + max(own[len(sources) :])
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

    def _guard(self) -> list[str]:
        """A permutation would read outside a sequence of another length."""
        assert self._graph.input.clock
        if not of_kind(Permuted, self._graph.nodes):
            return []
        is_wrong = f"if (steps != {self._graph.input.clock.declared})"
        return [syntax.block(is_wrong, [f"output[0] = {self._library.gap};", "return;"])]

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
        kept = "KEPT_STEPS" if has_states else "1"
        number = self._api.number
        self._fields += [f"{number} {rows}[{kept}][{source.size}];", f"int {rows}_first;"]
        self._bytes += self._library.bytes_of(source) * (self._kept if has_states else 1)
        step = self._step(source.clock, {f"run->{rows}[t % {kept}]": source})
        start = "0" if has_states else "first"
        loop = self._loop(step, source.clock, start, f" && t < first + {kept}")
        return syntax.function(
            f"static const {number} *{rows}(sequence *run, int wanted)",
            [
                f"const int first = wanted - wanted % {kept};",
                syntax.block(
                    f"if (run->{rows}_first != first)", [*loop, f"run->{rows}_first = first;"]
                ),
                f"return run->{rows}[wanted - first];",
            ],
        )

    def _step(
        self, clock: Clock | None, results: dict[str, Node], states: Sequence[State] = ()
    ) -> Step:
        step = Step(self._library, results, states, "run", self._fetch)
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
        inputs = f"{self._api.macro}_INPUTS"
        frame = [f"const {self._api.frame_type} *const frame = run->frames + t * {inputs};"]
        head = f"for (int t = {start}; t < {_steps(clock)}{condition}; ++t)"
        body = [*(frame if step.reads_frame else []), *step.lines, *after]
        return [*(states if fields else []), syntax.block(head, body)]

    def _fetch(self, node: Rearranged, to: str) -> str:
        assert node.clock
        rows, width = self._rows(node.source), node.source.size
        if isinstance(node, Reversed):
            return self._library.copy(to, f"{rows}(run, {_steps(node.clock)} - 1 - t)", node)
        if isinstance(node, Permuted):
            order = self._library.array(f"{node.owner}_order", node.order)
            return self._library.copy(to, f"{rows}(run, {order}[t])", node)
        if node.may_stream:
            count = node.size // width
            row = f"{rows}(run, t * {count} + j)"
            return syntax.loop(
                "j", count, [self._library.copy(f"{to} + j * {width}", row, node.source)]
            )
        at = f"const int at = t * {node.size} + i;"
        value = f"({to})[i] = {rows}(run, at / {width})[at % {width}];"
        return syntax.loop("i", node.size, [at, value])

    def _rows(self, source: Node) -> str:
        return self._library.name((source, "rows"), f"{source.owner}_rows")


def _steps(clock: Clock) -> str:
    factors = (f" * {ratio.numerator} / {ratio.denominator}" for ratio in clock.ratios)
    return "run->steps" + "".join(factors).replace(" * 1 /", " /")
