"""The functions of a model that needs its whole window: it streams by keeping that."""

from dataclasses import replace

from keras_ttrnn.export.c import streaming, whole
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.maths.graph.schedule import Graph
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import Library


def code(graph: Graph, api: Interface, library: Library) -> Code:
    assert graph.window
    inner = whole.code(graph, api, library, f"static void of_window({api.run_arguments})")
    size, older = graph.input.size, (graph.window - 1) * graph.input.size
    # The model fills a gap. Here it takes the value before it, which may be older than the window.
    reset = [syntax.loop("i", older + size, [f"state->frames[i] = {library.gap};"])]
    is_gap = library.is_gap.format("frame[i]")
    step = [
        syntax.loop("i", older, [f"state->frames[i] = state->frames[i + {size}];"]),
        syntax.loop("i", size, [f"if (!{is_gap}) state->frames[{older} + i] = frame[i];"]),
    ]
    return replace(
        inner,
        functions=[
            *inner.functions,
            syntax.function(api.reset, reset),
            syntax.function(api.step, step),
            syntax.function(api.output, [f"of_window(state->frames, {graph.window}, output);"]),
            streaming.run_function(api, library),
        ],
        state=[f"{api.number} frames[{older + size}];"],
        state_bytes=library.number_bytes * (older + size),
        steps=[(each, runs * graph.window) for each, runs in inner.steps],
    )
