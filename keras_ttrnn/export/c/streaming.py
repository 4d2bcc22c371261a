"""The functions of a model that takes one step at a time.

Taps make a slower or a later clock. Their frames gather in the state, and what follows them runs
only when they fill a step.
"""

import graphlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

from keras_ttrnn.export.c import whole
from keras_ttrnn.export.c.interface import Code, Interface, Parameter
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.functions import last
from keras_ttrnn.maths.graph.nodes import Final, Node, State, Taps
from keras_ttrnn.maths.graph.schedule import Graph, needed, of_kind
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library
from keras_ttrnn.targets.c.statements import Step


def code(graph: Graph, api: Interface, library: Library) -> Code:
    """`graph` is that of the stream. If the model's own differs, `run` is written from that."""
    latest = {
        y.name: last(node) if node.clock else node
        for y, (_, node, _) in zip(api.outputs, graph.outputs, strict=True)
    }
    vectors = [x for x in api.inputs if not x.node.clock]
    kept = [*of_kind(Taps, graph.nodes), *(x.node for x in vectors)]
    held = {node: f"state->{library.name_of(node)}" for node in kept}
    finals = [final.source for final in of_kind(Final, needed(latest.values()))]
    clocks = _Clocks(graph, library, {x.node: x.name for x in api.frames} | held, finals)
    output = Step(library, latest, given=held)

    def taking(parameters: list[Parameter]) -> list[str]:
        stored = [library.copy(held[x.node], x.name, x.node) for x in parameters if x in vectors]
        unread = (x for x in parameters if x not in vectors and x.node not in graph.nodes)
        return [*stored, *(f"(void){x.name};" for x in unread)]

    states = [*(state for step, _ in clocks.steps for state in step.states), *kept]
    states.sort(key=lambda state: -library.bytes_of(state) // state.size)  # So that none is padded.
    rates = (float(y.node.clock.rate) for y in graph.outputs if y.node.clock)
    steps = [*clocks.steps, (output, max(rates, default=1 / graph.usual_steps))]
    made = Code(
        functions=[
            syntax.function(api.reset, [library.clear("state"), *taking(api.held)]),
            syntax.function(api.step, [*taking(api.frames), *clocks.lines]),
            syntax.function(api.output, output.lines),
        ],
        state=[*(f"int {x};" for x in clocks.phases.values()), *map(library.member, states)],
        state_bytes=4 * len(clocks.phases) + library.bytes_of(*states),
        scratch_bytes=max(step.scratch_bytes for step, _ in steps),
        steps=steps,
    )
    if graph is api.graph:
        return replace(made, functions=[*made.functions, run_function(api, library, latest)])
    exact = whole.code(api.graph, api, library)
    return replace(
        made,
        functions=[*made.functions, *exact.functions],
        steps=[*steps, *((step, 0) for step, _ in exact.steps)],
        pieces=exact.pieces,
        run_bytes=exact.scratch_bytes,
    )


class _Clocks:
    """The lines of `step`: a block for each clock, after those of the clocks that it takes from.

    Attributes:
        phases: For taps from one clock to another, the count of frames towards their next step.
    """

    def __init__(
        self, graph: Graph, library: Library, given: Mapping[Node, str], finals: list[State]
    ) -> None:
        self._library, self._given, self._finals = library, given, finals
        self._taps = of_kind(Taps, graph.nodes)
        pairs = dict.fromkeys((x.source.clock, x.clock) for x in self._taps)
        self.phases = {pair: library.name(pair, "phase") for pair in pairs}
        self.steps: list[tuple[Step, float]] = []
        order = graphlib.TopologicalSorter[Clock | None]({graph.clock: ()})
        for source, clock in pairs:
            order.add(clock, source)
        clocks = list(filter(None, order.static_order()))
        self._due = {clock: f"is_due_{index}" for index, clock in enumerate(clocks) if index}
        self.lines = [f"int {name} = 0;" for name in self._due.values()]
        for clock in clocks:
            lines = list(self._at(clock))
            is_slower = clock in self._due
            self.lines += [syntax.block(f"if ({self._due[clock]})", lines)] if is_slower else lines

    def _at(self, clock: Clock) -> Iterator[str]:
        own = [x for x in self._taps if x.source.clock == clock]
        finals = [x for x in self._finals if x.clock == clock]
        step = Step(
            self._library, {self._slot(x): x.source for x in own}, finals, given=self._given
        )
        self.steps.append((step, float(clock.rate)))
        yield from (
            [syntax.block("/* At every step of this clock. */", step.lines)] if own else step.lines
        )
        for x in self._taps:
            if x.clock == clock and x.width > x.stride:
                held, passed = self._given[x], x.stride * x.source.size
                yield syntax.loop("i", x.size - passed, [f"{held}[i] = {held}[i + {passed}];"])
        for slower, x in {x.clock: x for x in own if x.clock}.items():
            phase = f"state->{self.phases[clock, slower]}"
            restart = [f"{phase} = {x.width - x.left - x.stride};", f"{self._due[slower]} = 1;"]
            yield syntax.block(f"if (++{phase} == {x.width - x.left})", restart)

    def _slot(self, x: Taps) -> str:
        """Return where the next frame goes. One that is skipped lies where the next will."""
        slot = f"state->{self.phases[x.source.clock, x.clock]}"
        slot = f"({slot} + {x.left})" if x.left else slot
        if x.left < 0 or x.stride > x.width:
            slot = f"({slot} < 0 ? 0 : {slot})"
        return f"{self._given[x]} + {slot} * {x.source.size}"


def run_function(api: Interface, library: Library, latest: Mapping[str, Node] = {}) -> str:
    """Return `run`, made of the other three. `latest` has each output as `output` gives it."""

    def call(function: str, arguments: list[str]) -> str:
        return f"{api.prefix}_{function}({', '.join(['&state', *arguments])});"

    start = [f"{api.prefix}_state state;", call("reset", [x.whole for x in api.held])]
    each_step = [call("step", [x.whole for x in api.frames])]
    each_step += [f"{x.whole} += {x.size};" for x in api.frames]
    for y in api.outputs:
        if clock := y.node.clock:
            emit = [call("output", [y.name]), f"{y.name} += {y.size};"]
            if api.outputs[1:] and isinstance(final := latest[y.name], Final):
                emit[0] = library.copy(y.name, f"state.{library.name_of(final.source)}", final)
            is_due = f"t >= {clock.delay} && (t - {clock.delay}) % {clock.rate.denominator} == 0"
            each_step += [syntax.block(f"if ({is_due})", emit)] if clock.changes else emit
    ending = []
    if not all(y.node.clock for y in api.outputs):
        ending = [f"{y.type} last_{y.name}[{y.size}];" for y in api.outputs if y.node.clock]
        ending += [call("output", ["last_" * bool(y.node.clock) + y.name for y in api.outputs])]
    return syntax.function(api.run, [*start, syntax.loop("t", "steps", each_step), *ending])
