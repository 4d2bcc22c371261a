"""The functions of a model that takes one step at a time."""

from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.c.statements import Step
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.nodes import Final
from keras_ttrnn.graph.schedule import Graph, needed, of_kind


def code(graph: Graph, api: Interface, library: Library) -> Code:
    finals = of_kind(Final, needed([graph.latest]))
    step = Step(library, {}, [final.source for final in finals])
    output = Step(library, {"output": graph.latest})
    return Code(
        functions=[
            syntax.function(api.reset, ["memset(state, 0, sizeof *state);"]),
            syntax.function(api.step, step.lines),
            syntax.function(api.output, output.lines),
            run_function(graph, api),
        ],
        state=[f"float {library.name_of(state)}[{state.size}];" for state in step.states],
        state_bytes=4 * sum(state.size for state in step.states),
        scratch_bytes=4 * max(step.work_size, output.work_size),
    )


def run_function(graph: Graph, api: Interface) -> str:
    """Return `run`, made of the other three."""
    name, macro = api.prefix, api.prefix.upper()
    each_step = [f"{name}_step(&state, frames);", f"frames += {macro}_INPUTS;"]
    emit = [f"{name}_output(&state, output);"]
    if graph.output.clock:
        each_step, emit = [*each_step, *emit, f"output += {macro}_OUTPUTS;"], []
    run = [f"{name}_state state;", f"{name}_reset(&state);", syntax.loop("t", "steps", each_step)]
    return syntax.function(api.run, [*run, *emit])
