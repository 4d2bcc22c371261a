"""Put a graph's header and source together."""

from dataclasses import dataclass

from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.stored_schema import Stream
from keras_ttrnn.export.c import detector, fast_math, front_end, naming, streaming, whole, windowed
from keras_ttrnn.export.c.interface import Code, Interface, Parameter
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.integers.quantising import Quantised
from keras_ttrnn.maths.graph.schedule import Graph
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.integers import IntegerLibrary
from keras_ttrnn.targets.c.library import Library

_NOTICE = "/* It uses no heap, and no global that changes. */"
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
        stream: The graph that `step` runs, if there is one.
    """

    api: Interface
    graph: Graph
    integers: Quantised | None
    stream: Graph | None
    library: Library
    parts: list[Code]
    header: str
    source: str

    @property
    def streams(self) -> bool:
        return bool(self.parts[0].state)

    @property
    def delay(self) -> int:
        """The frames after the first that a stream waits for, before all its layers have a step."""
        nodes = self.stream.nodes if self.stream else []
        return max((node.clock.delay for node in nodes if node.clock), default=0)

    @property
    def listens(self) -> bool:
        return len(self.parts) == 3

    @property
    def array_bytes(self) -> int:
        """Of the state and the scratch memory."""
        model, *others = self.parts
        row = 2 * self.library.longest_row if isinstance(self.library, IntegerLibrary) else 0
        scratch = max([model.scratch_bytes + row, *(part.scratch_bytes for part in others)])
        return sum(part.state_bytes for part in self.parts) + scratch

    @property
    def stack_bytes(self) -> int:
        """Those that `run` needs."""
        return max(self.array_bytes, self.parts[0].run_bytes)


def write(
    model: Graph | Quantised,
    stem: str,
    is_int8: bool = False,
    audio: front_end.FrontEnd | None = None,
    schema: Schema | None = None,
    stream: Stream | None = None,
) -> Program:
    graph, integers = (model, None) if isinstance(model, Graph) else (model.graph, model)
    library = IntegerLibrary() if integers else Library(is_int8)
    api = Interface(stem, library.number, graph)
    by_step = streams.as_stream(graph)
    if by_step:
        parts = [streaming.code(by_step, api, library)]
    else:
        parts = [(windowed if graph.window else whole).code(graph, api, library)]
    frames, scores = (integers.inputs[0], integers.outputs[0]) if integers else (None, None)
    parts += [front_end.code(audio, api, library, frames, bool(parts[0].state))] if audio else []
    if stream and stream.detector and by_step:
        parts.append(detector.code(stream.detector, api, library, scores, bool(audio)))
    parts[0].pieces["int8"] = is_int8 and not integers
    functions = [function for part in parts for function in part.functions]
    includes = [f'#include "{stem}.h"', "\n".join(f"#include <{x}>" for x in library.includes)]
    includes.insert(0, "" if integers else fast_math.guard(graph, functions))
    names = [*naming.declarations(api, schema, integers), *naming.delays(api, by_step)]
    header = _header(graph, api, parts, names, naming.about_resets(graph, stream))
    source = _paragraphs(_NOTICE, *includes, _NO_AVR, *library.definitions(functions), *functions)
    return Program(api, graph, integers, by_step, library, parts, header, source)


def _header(graph: Graph, api: Interface, parts: list[Code], names: list[str], resets: str) -> str:
    macro, state = api.macro, [member for part in parts for member in part.state]
    frames = f"the last {graph.window} frames" if graph.window else "the frames so far"
    steps = [
        *(kind for part in parts for kind in part.types),
        syntax.block("typedef struct", state) + f" {api.prefix}_state;",
        f"/* Starts a sequence{', and takes its vectors' * bool(api.held)}. */\n{api.reset};",
        f"/* Takes the next frame. */\n{api.step};",
        f"{syntax.comment(f'Gives the output for {frames}. {resets}')}\n{api.output};",
    ]
    return _paragraphs(
        _NOTICE,
        f"#ifndef {macro}_MODEL_H\n#define {macro}_MODEL_H\n\n#include <stdint.h>",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        *naming.sizes(api),
        *names,
        *(steps if state else []),
        f"{syntax.comment(_about_run(api))}\n{api.run};",
        *(declaration for part in parts for declaration in part.declarations),
        "#ifdef __cplusplus\n}\n#endif\n\n#endif",
    )


def _about_run(api: Interface) -> str:
    graph = api.graph
    if not graph.clock:
        return f"The model takes {'vectors' if api.inputs[1:] else 'one vector'}: `steps` is 1."
    takes = "Takes whole sequences" if api.frames[1:] else "Takes a whole sequence"
    for clock, name in api.lengths.items():
        if clock and not (graph.takes_any_length(clock) or graph.window):
            takes += f", where `{name}` must be {clock.declared}"
        elif clock and not graph.window and (least := graph.least_steps(clock)) > 1:
            takes += f", where `{name}` must be at least {least}"

    def count(y: Parameter) -> str:
        clock, where = y.node.clock, f" in `{y.name}`" * bool(api.outputs[1:])
        if not clock:
            return f"one output{where}"
        if clock.origin is None:
            return f"{clock.declared} outputs{where}"
        return f"`{whole.length(clock, api.lengths[clock.of_input])}` outputs{where}"

    return f"{takes}, and gives {', '.join(map(count, api.outputs))}."


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts)) + "\n"
