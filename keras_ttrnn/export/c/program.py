"""Put a graph's header and source together."""

from dataclasses import dataclass

from keras_ttrnn.c import syntax
from keras_ttrnn.c.integers import IntegerLibrary
from keras_ttrnn.c.library import Library
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.stream import Stream
from keras_ttrnn.export.c import detector, front_end, naming, streaming, whole, windowed
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.graph.integers.quantising import Quantised
from keras_ttrnn.graph.nodes import Constant
from keras_ttrnn.graph.schedule import Graph, of_kind

MAX_WEIGHTS = 20_000_000

_NOTICE = "/* Written by keras-ttrnn. It uses no heap, and no global that changes. */"
_NO_AVR = """\
#ifdef __AVR__
#error "An AVR copies constants to RAM, and its int has 16 bits. This needs a 32-bit processor."
#endif"""


@dataclass(frozen=True)
class Program:
    """The two files' text, and what they were made of.

    Attributes:
        parts: The model, and then any front end and detector.
        integers: What a program without floats takes and gives.
    """

    api: Interface
    graph: Graph
    integers: Quantised | None
    library: Library
    parts: list[Code]
    header: str
    source: str

    @property
    def streams(self) -> bool:
        return bool(self.parts[0].state)

    @property
    def listens(self) -> bool:
        return len(self.parts) == 3

    @property
    def array_bytes(self) -> int:
        """Of the state and the scratch memory."""
        scratch = max(part.scratch_bytes for part in self.parts)
        return sum(part.state_bytes for part in self.parts) + scratch


def write(
    model: Graph | Quantised,
    stem: str,
    is_int8: bool = False,
    audio: front_end.FrontEnd | None = None,
    schema: Schema | None = None,
    stream: Stream | None = None,
) -> Program:
    graph, integers = (model, None) if isinstance(model, Graph) else (model.graph, model)
    check_size(graph)
    library = IntegerLibrary() if integers else Library(is_int8)
    api = Interface(stem, library.number, graph.takes_ids)
    writer = windowed if graph.window else whole if graph.obstacle_to_streaming() else streaming
    parts = [writer.code(graph, api, library)]
    frames, scores = (integers.input, integers.output) if integers else (None, None)
    parts += [front_end.code(audio, api, library, frames, writer is not whole)] if audio else []
    if stream and stream.detector and writer is streaming:
        parts.append(detector.code(stream.detector, api, library, scores, bool(audio)))
    parts[0].pieces["int8"] = is_int8 and not integers
    functions = [function for part in parts for function in part.functions]
    includes = [f'#include "{stem}.h"', "\n".join(f"#include <{x}>" for x in library.includes)]
    names = naming.declarations(api, schema, integers)
    header = _header(graph, api, parts, [*names], naming.about_resets(graph, stream))
    source = _paragraphs(_NOTICE, *includes, _NO_AVR, *library.definitions(functions), *functions)
    return Program(api, graph, integers, library, parts, header, source)


def check_size(graph: Graph) -> None:
    if (count := sum(node.size for node in of_kind(Constant, graph.nodes))) > MAX_WEIGHTS:
        raise ValueError(
            f"The model has {count:,} weights. C source is limited to {MAX_WEIGHTS:,}."
        )


def _header(graph: Graph, api: Interface, parts: list[Code], names: list[str], resets: str) -> str:
    macro, state = api.macro, [member for part in parts for member in part.state]
    frame = "numbers in a frame"
    if graph.takes_ids:
        frame = f"id in a frame, below {graph.id_limit}. Any other reads row 0 of the table"
    frames = f"the last {graph.window} frames" if graph.window else "the frames so far"
    steps = [
        *(kind for part in parts for kind in part.types),
        syntax.block("typedef struct", state) + f" {api.prefix}_state;",
        f"/* Starts a sequence. */\n{api.reset};",
        f"/* Takes the next frame. */\n{api.step};",
        f"{syntax.comment(f'Gives the output for {frames}. {resets}')}\n{api.output};",
    ]
    return _paragraphs(
        _NOTICE,
        f"#ifndef {macro}_MODEL_H\n#define {macro}_MODEL_H\n\n#include <stdint.h>",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        f"/* The {frame}. */\n#define {macro}_INPUTS {graph.input.size}",
        f"/* The numbers in an output. */\n#define {macro}_OUTPUTS {graph.output.size}",
        *names,
        *(steps if state else []),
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
    return "\n\n".join(filter(None, texts)) + "\n"
