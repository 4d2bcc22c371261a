"""Write a graph as the C functions `reset`, `step`, `output` and `run`.

A model that can take a frame at a time has all four. So has one that needs only a fixed window,
which `step` keeps. Any other model has `run` alone.
"""

import collections
import graphlib
import itertools
from collections.abc import Iterator, Mapping, Sequence

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.functions import last
from keras_ttrnn.maths.graph.integers.quantising import Quantised
from keras_ttrnn.maths.graph.nodes import Edge, Final, Node, Rearranged, State, Taps
from keras_ttrnn.maths.graph.schedule import Graph, needed, of_kind
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library
from keras_ttrnn.targets.c.program import CProgram, Parameter, length_expression
from keras_ttrnn.targets.c.steps import CStep

_USUAL_KEPT_STEPS = 128
_MOST_KEPT_STEPS = 1024


def write(model: Graph | Quantised, stem: str, is_int8: bool = False) -> CProgram:
    """`stem` names the files. With `is_int8`, a model in floats stores its matrices in 8 bits."""
    program = CProgram(model, stem, is_int8)
    if program.stream:
        _add_stream(program, program.stream)
    elif program.graph.window:
        _add_window(program, program.graph.window)
    else:
        program.scratch_bytes = _WholeSequence(program).add(program.api.head("run"), runs=1)
    program.scratch_bytes += 2 * program.library.longest_row
    return program


def _add_stream(program: CProgram, graph: Graph) -> None:
    """`graph` is the stream's. It differs from the model's if a convolution looks ahead."""
    api, library = program.api, program.library
    latest = {
        y.name: last(node) if node.clock else node
        for y, (_, node, _) in zip(api.outputs, graph.outputs, strict=True)
    }
    vectors = [x for x in api.inputs if not x.node.clock]
    kept = [*of_kind(Taps, graph.nodes), *(x.node for x in vectors)]
    held = {node: f"state->{library.name_of(node)}" for node in kept}
    finals = [final.source for final in of_kind(Final, needed(latest.values()))]
    clocks = _Clocks(graph, library, {x.node: x.name for x in api.frames} | held, finals)
    output = CStep(library, latest, given=held)

    def taking(parameters: list[Parameter]) -> list[str]:
        stored = [library.copy(held[x.node], x.name, x.node) for x in parameters if x in vectors]
        unread = (x for x in parameters if x not in vectors and x.node not in graph.nodes)
        return [*stored, *(f"(void){x.name};" for x in unread)]

    states = [*(state for step, _ in clocks.steps for state in step.states), *kept]
    # The widest types come first, so that the struct has no padding.
    states.sort(key=lambda state: -library.bytes_of(state) // state.size)
    program.state += [*(f"int {x};" for x in clocks.phases.values()), *map(library.member, states)]
    program.state_bytes = 4 * len(clocks.phases) + library.bytes_of(*states)
    rates = (float(y.node.clock.rate) for y in graph.outputs if y.node.clock)
    program.steps += [*clocks.steps, (output, max(rates, default=1 / graph.usual_steps))]
    program.scratch_bytes = max(step.scratch_bytes for step, _ in program.steps)
    program.functions += [
        syntax.function(api.head("reset"), [library.clear("state"), *taking(api.held)]),
        syntax.function(api.head("step"), [*taking(api.frames), *clocks.lines]),
        syntax.function(api.head("output"), output.lines),
    ]
    if graph is program.graph:
        _add_run_of_steps(program, latest)
    else:  # The stream lags, and lacks the last steps, which `run` must give.
        program.run_bytes = _WholeSequence(program).add(api.head("run"), runs=0)


def _add_window(program: CProgram, window: int) -> None:
    api, library = program.api, program.library
    head = f"static void of_window({api.parameters('run')})"
    program.scratch_bytes = _WholeSequence(program).add(head, runs=window)
    size = program.graph.input.size
    older = (window - 1) * size
    # A missing reading takes the value before it, which may be older than the window.
    reset = [syntax.loop("i", older + size, [f"state->frames[i] = {library.gap};"])]
    is_gap = library.is_gap.format("frame[i]")
    step = [
        syntax.loop("i", older, [f"state->frames[i] = state->frames[i + {size}];"]),
        syntax.loop("i", size, [f"if (!{is_gap}) state->frames[{older} + i] = frame[i];"]),
    ]
    program.functions += [
        syntax.function(api.head("reset"), reset),
        syntax.function(api.head("step"), step),
        syntax.function(api.head("output"), [f"of_window(state->frames, {window}, output);"]),
    ]
    program.state.append(f"{api.number} frames[{older + size}];")
    program.state_bytes = library.number_bytes * (older + size)
    _add_run_of_steps(program, {})


def _add_run_of_steps(program: CProgram, latest: Mapping[str, Node]) -> None:
    """Write `run` as calls of the other three. `latest` has each output as `output` gives it."""
    api, library = program.api, program.library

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
    lines = [*start, syntax.loop("t", "steps", each_step), *ending]
    program.functions.append(syntax.function(api.head("run"), lines))


class _Clocks:
    """The lines of `step`: a block for each clock, after the blocks of the clocks that it reads.

    Taps, such as a convolution's, make a slower or a later clock. Their frames gather in the state,
    and what follows them runs only when they fill a step.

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
        self.steps: list[tuple[CStep, float]] = []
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
        slots = {self._slot(x): x.source for x in own}
        step = CStep(self._library, slots, finals, given=self._given)
        self.steps.append((step, float(clock.rate)))
        scoped = [syntax.block("/* At every step of this clock. */", step.lines)]
        yield from scoped if own else step.lines
        for x in self._taps:
            if x.clock == clock and x.width > x.stride:
                held, passed = self._given[x], x.stride * x.source.size
                yield syntax.loop("i", x.size - passed, [f"{held}[i] = {held}[i + {passed}];"])
        for slower, x in {x.clock: x for x in own if x.clock}.items():
            phase = f"state->{self.phases[clock, slower]}"
            restart = [f"{phase} = {x.width - x.left - x.stride};", f"{self._due[slower]} = 1;"]
            yield syntax.block(f"if (++{phase} == {x.width - x.left})", restart)

    def _slot(self, x: Taps) -> str:
        """Return where the next frame goes. A frame that is skipped is overwritten by the next."""
        slot = f"state->{self.phases[x.source.clock, x.clock]}"
        slot = f"({slot} + {x.left})" if x.left else slot
        if x.left < 0 or x.stride > x.width:
            slot = f"({slot} < 0 ? 0 : {slot})"
        return f"{self._given[x]} + {slot} * {x.source.size}"


class _WholeSequence:
    """Writes a function that takes a whole sequence, of any length, in a fixed amount of memory.

    A sequence that is read out of order gets a *row function*, which returns any one of its steps.
    That keeps a block of steps, and runs its loop again from the start when a step outside the
    block is asked for. If it has no states, it computes just that step, and keeps the last few.
    """

    def __init__(self, program: CProgram) -> None:
        graph, api = program.graph, program.api
        self._program, self._graph, self._api, self._library = program, graph, api, program.library
        declared = [clock.declared or _USUAL_KEPT_STEPS for clock in graph.clocks]
        declared += [x.clock.steps(0) for x in graph.nodes if x.clock and x.clock.origin is None]
        self._kept = min(max(declared, default=1), _MOST_KEPT_STEPS)
        self._fields = [f"const {x.type} *{x.whole};" for x in api.inputs]
        self._fields += [f"int {name};" for name in api.lengths.values()]
        self._given = {x.node: f"run->{x.whole}" for x in api.inputs}
        sequences = (x for x in api.inputs if x.node.clock)
        self._given |= {x.node: "step_of_" * bool(api.inputs[1:]) + x.name for x in sequences}
        self._start: list[str] = []
        self._steps: list[tuple[CStep, Clock | None]] = []
        self._bytes = 0  # The size of the arrays among the fields.

    def add(self, head: str, runs: int) -> int:
        """Add the function, and return its stack in bytes. `runs` scales its cost a frame."""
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
        self._program.functions += [kept, struct, *functions, syntax.function(head, body)]
        self._program.pieces |= {"sequence": len(sources), "pass": len(loops)}
        self._program.steps += [(step, runs * rate) for step, rate in self._rates(sources)]
        # The row functions may call each other. The loops of the last function share their memory.
        each = [x.scratch_bytes + self._library.bytes_of(*x.states) for x, _ in self._steps]
        return self._bytes + sum(each[: len(sources)]) + max(each[len(sources) :])

    def _rates(self, sources: list[Node]) -> list[tuple[CStep, float]]:
        """Return each step's runs for one frame. A row without states runs for each reader."""
        reads: dict[Node, float] = collections.defaultdict(float)
        rates = []
        for (step, clock), source in reversed(list(itertools.zip_longest(self._steps, sources))):
            loops = 1 if source is None or step.states else reads[source]
            for fetched in of_kind(Rearranged, (group[0] for group in step.groups)):
                reads[fetched.source] += loops
            rate = loops * float(clock.rate) if clock else 1 / self._graph.usual_steps
            rates.append((step, rate))
        return rates

    def _guards(self) -> list[str]:
        """Refuse a length other than a fixed one, at which the model would read out of bounds."""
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
        """Return the function that gives any one step of `source`."""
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
    ) -> CStep:
        step = CStep(self._library, results, states, "run", self._fetch, self._given)
        self._steps.append((step, clock))
        return step

    def _loop(
        self,
        step: CStep,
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
        if isinstance(node, n.Reversed):
            return self._library.copy(to, f"{rows}(run, {self._length(node.clock)} - 1 - t)", node)
        if isinstance(node, n.Permuted):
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
        return length_expression(clock, f"run->{self._api.lengths[clock.of_input]}")
