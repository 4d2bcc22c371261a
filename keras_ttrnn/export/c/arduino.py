"""Lay a program out as an Arduino library, which PlatformIO reads too."""

from keras_ttrnn.c import syntax
from keras_ttrnn.export.c.program import Program
from keras_ttrnn.version import __version__

_FRAMES_A_SECOND = 50


def library(program: Program) -> dict[str, str]:
    """Return the text of each file, by its path within the library's folder."""
    stem, name = program.api.stem, program.api.prefix
    properties = {
        "name": name,
        "version": "1.0.0",
        "author": f"keras-ttrnn {__version__}",
        "maintainer": f"keras-ttrnn {__version__}",
        "sentence": "A trained recurrent model, in plain C.",
        "paragraph": "It needs a 32-bit board, and uses no heap.",
        "category": "Data Processing",
        "url": "",
        "architectures": "*",
        "includes": f"{stem}.h",
    }
    return {
        f"src/{stem}.h": program.header,
        f"src/{stem}.c": program.source,
        "library.properties": "".join(f"{key}={value}\n" for key, value in properties.items()),
        f"examples/{name}_example/{name}_example.ino": _sketch(program),
    }


def _sketch(program: Program) -> str:
    api, graph = program.api, program.graph
    name, macro = api.prefix, api.macro
    assert graph.input.clock
    setup = ["Serial.begin(115200);", *([f"{name}_reset(&state);"] if program.streams else [])]
    held = [f"static {name}_state state;"] if program.streams else []
    if program.listens:
        held += [f"static const char *const classes[] = {macro}_CLASS_NAMES;"]
        loop = [
            "const int16_t sample = 0; /* Wait here for your microphone's next. */",
            f"const int heard = {name}_listen(&state, sample);",
            syntax.block("if (heard >= 0)", ["Serial.println(classes[heard]);"]),
        ]
    else:
        steps = 1 if program.streams else graph.input.clock.declared or _FRAMES_A_SECOND
        rows = graph.output.clock.steps(steps) if graph.output.clock and not program.streams else 1
        held += [f"static {api.frame_type} frames[{steps} * {macro}_INPUTS];"]
        held += [f"static {api.number} output[{rows} * {macro}_OUTPUTS];"]
        calls = [f"{name}_step(&state, frames);", f"{name}_output(&state, output);"]
        loop = [
            f"/* Fill `frames` with your readings here. {api.stem}.h says what each number is. */",
            *(calls if program.streams else [f"{name}_run(frames, {steps}, output);"]),
            syntax.loop(
                "i", f"{macro}_OUTPUTS", ["Serial.print(output[i]);", "Serial.print(' ');"]
            ),
            "Serial.println();",
            f"delay({1000 // _FRAMES_A_SECOND});",
        ]
    functions = [syntax.function("void setup()", setup), syntax.function("void loop()", loop)]
    return "\n\n".join([f"#include <{api.stem}.h>", "\n".join(held), *functions]) + "\n"
