"""The functions of a model that needs its whole window: it streams by keeping that."""

from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.export.c import streaming, whole
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.schedule import Graph

_OF_WINDOW = "static void of_window(const float *frames, int steps, float *output)"


def code(graph: Graph, api: Interface, library: Library) -> Code:
    assert graph.window
    inner, size = whole.code(graph, api, library, _OF_WINDOW), graph.input.size
    older = (graph.window - 1) * size
    # NaN is a gap, which the model fills. Here it takes the value before it, which may be older
    # than the window.
    reset = [syntax.loop("i", older + size, ["state->frames[i] = NAN;"])]
    step = [
        f"memmove(state->frames, state->frames + {size}, {older} * sizeof(float));",
        syntax.loop("i", size, [f"if (!isnan(frame[i])) state->frames[{older} + i] = frame[i];"]),
    ]
    return Code(
        functions=[
            *inner.functions,
            syntax.function(api.reset, reset),
            syntax.function(api.step, step),
            syntax.function(api.output, [f"of_window(state->frames, {graph.window}, output);"]),
            streaming.run_function(graph, api),
        ],
        state=[f"float frames[{older + size}];"],
        state_bytes=4 * (older + size),
        scratch_bytes=inner.scratch_bytes,
    )
