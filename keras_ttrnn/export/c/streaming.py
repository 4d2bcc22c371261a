"""The functions of a model that takes one step at a time.

A layer with a stride makes a slower clock. Its frames gather in the state, and what follows it runs
only when they fill a step.
"""

from collections.abc import Iterator

from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.c.statements import Step
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.nodes import Clock, Final, Node, Regrouped
from keras_ttrnn.graph.schedule import Graph, needed, of_kind


def code(graph: Graph, api: Interface, library: Library) -> Code:
    finals = [final.source for final in of_kind(Final, needed([graph.latest]))]
    groups = of_kind(Regrouped, graph.nodes)
    held: dict[Node, str] = {group: f"state->{library.name_of(group)}" for group in groups}
    phases = {group.clock: library.name(group.clock, "phase") for group in groups}
    steps: list[tuple[Step, float]] = []

    def at(clock: Clock | None) -> Iterator[str]:
        assert clock
        own = [group for group in groups if group.source.clock == clock]
        places = (f"{held[x]} + state->{phases[x.clock]} * {x.source.size}" for x in own)
        results = dict(zip(places, (group.source for group in own), strict=True))
        step = Step(library, results, [x for x in finals if x.clock == clock], given=held)
        steps.append((step, float(clock.rate)))
        yield from (
            [syntax.block("/* At every step of this clock. */", step.lines)] if own else step.lines
        )
        for slower, count in {x.clock: x.size // x.source.size for x in own}.items():
            phase = f"state->{phases[slower]}"
            yield syntax.block(f"if (++{phase} == {count})", [f"{phase} = 0;", *at(slower)])

    lines, output = list(at(graph.input.clock)), Step(library, {"output": graph.latest})
    states = [*(state for step, _ in steps for state in step.states), *groups]
    states.sort(key=lambda state: -library.bytes_of(state) // state.size)  # So that none is padded.
    last = graph.output.clock
    steps.append((output, float(last.rate) if last else 1 / graph.usual_steps))
    return Code(
        functions=[
            syntax.function(api.reset, [library.clear("state")]),
            syntax.function(api.step, lines),
            syntax.function(api.output, output.lines),
            run_function(graph, api),
        ],
        state=[*(f"int {phase};" for phase in phases.values()), *map(library.member, states)],
        state_bytes=4 * len(phases) + library.bytes_of(*states),
        scratch_bytes=max(step.scratch_bytes for step, _ in steps),
        steps=steps,
    )


def run_function(graph: Graph, api: Interface) -> str:
    """Return `run`, made of the other three."""
    name, clock = api.prefix, graph.output.clock
    each_step = [f"{name}_step(&state, frames);", f"frames += {api.macro}_INPUTS;"]
    emit = [f"{name}_output(&state, output);"]
    if clock:
        emit += [f"output += {api.macro}_OUTPUTS;"]
        is_due = f"if ((t + 1) % {clock.rate.denominator} == 0)"
        each_step = [*each_step, *([syntax.block(is_due, emit)] if clock.ratios else emit)]
        emit = []
    run = [f"{name}_state state;", f"{name}_reset(&state);", syntax.loop("t", "steps", each_step)]
    return syntax.function(api.run, [*run, *emit])
