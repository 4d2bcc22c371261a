"""Put a graph's header and source together."""

from dataclasses import dataclass

from keras_ttrnn.audio.mel import Analysis
from keras_ttrnn.audio.speech import FeatureSettings
from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.export.c import front_end, naming, streaming, whole, windowed
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.nodes import Constant
from keras_ttrnn.graph.schedule import Graph, of_kind

MAX_WEIGHTS = 20_000_000

_NOTICE = "/* Written by keras-ttrnn. It uses no heap, and no global that changes. */"


@dataclass(frozen=True)
class Program:
    """The two files' text, and the bytes of their constants and of their state and scratch."""

    api: Interface
    header: str
    source: str
    streams: bool
    flash_bytes: int
    ram_bytes: int


def write(
    graph: Graph,
    stem: str,
    is_int8: bool = False,
    audio: Analysis | FeatureSettings | None = None,
    schema: Schema | None = None,
) -> Program:
    if (count := sum(node.size for node in of_kind(Constant, graph.nodes))) > MAX_WEIGHTS:
        raise ValueError(
            f"The model has {count:,} weights. C source is limited to {MAX_WEIGHTS:,}."
        )
    api, library = Interface(stem, "int32_t" if graph.takes_ids else "float"), Library(is_int8)
    writer = windowed if graph.window else whole if graph.obstacle_to_streaming() else streaming
    parts, streams = [writer.code(graph, api, library)], writer is not whole
    parts += [front_end.code(audio, api, library, streams)] if audio else []
    functions = [function for part in parts for function in part.functions]
    includes = f'#include "{stem}.h"\n\n#include <math.h>\n#include <string.h>'
    return Program(
        api,
        _header(graph, api, parts, streams, schema),
        _paragraphs(_NOTICE, includes, *library.definitions(functions), *functions),
        streams,
        library.constant_bytes,
        sum(part.state_bytes for part in parts) + max(part.scratch_bytes for part in parts),
    )


def _header(
    graph: Graph, api: Interface, parts: list[Code], streams: bool, schema: Schema | None
) -> str:
    macro, state = api.prefix.upper(), [member for part in parts for member in part.state]
    frame = "numbers in a frame"
    if graph.takes_ids:
        frame = f"id in a frame, below {graph.id_limit}. Any other reads row 0 of the table"
    frames = f"the last {graph.window} frames" if graph.window else "the frames so far"
    steps = [
        syntax.block("typedef struct", state) + f" {api.prefix}_state;",
        f"/* Starts a sequence. */\n{api.reset};",
        f"/* Takes the next frame. */\n{api.step};",
        f"/* Gives the output for {frames}. The stream may go on. */\n{api.output};",
    ]
    return _paragraphs(
        _NOTICE,
        f"#ifndef {macro}_MODEL_H\n#define {macro}_MODEL_H\n\n#include <stdint.h>",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        f"/* The {frame}. */\n#define {macro}_INPUTS {graph.input.size}",
        f"/* The numbers in an output. */\n#define {macro}_OUTPUTS {graph.output.size}",
        *(naming.declarations(schema, macro) if schema else []),
        *(steps if streams else []),
        f"/* {_about_run(graph)} */\n{api.run};",
        *(declaration for part in parts for declaration in part.declarations),
        "#ifdef __cplusplus\n}\n#endif\n\n#endif",
    )


def _about_run(graph: Graph) -> str:
    assert graph.input.clock
    if not graph.has_steps:
        return "The model takes one vector: `steps` is 1."
    takes = "Takes a whole sequence"
    if not (graph.takes_any_length or graph.window):
        takes += f", which must have {graph.input.clock.declared} steps"
    if not graph.output.clock:
        return f"{takes}, and gives one output."
    ratios = "".join(f" * {r.numerator} / {r.denominator}" for r in graph.output.clock.ratios)
    return f"{takes}, and gives `steps{ratios}` outputs."


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(texts) + "\n"
