"""Lay a program out as an Arduino library, which PlatformIO reads too."""

from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.program import CProgram

_FRAMES_A_SECOND = 50
# The specification requires a URL. A new library has none, so this points to the specification.
_URL = "https://docs.arduino.cc/arduino-cli/library-specification"


def templates(program: CProgram) -> dict[str, str]:
    """Return the files that the user may edit, by their paths within the library's folder."""
    api = program.api
    properties = {
        "name": api.prefix,
        "version": "1.0.0",
        "author": "keras-ttrnn",
        "maintainer": "keras-ttrnn",
        "sentence": "A trained recurrent model, in plain C.",
        "paragraph": "It needs a 32-bit board, and uses no heap.",
        "category": "Data Processing",
        "url": _URL,
        "architectures": "*",
        "includes": f"{api.stem}.h",
    }
    return {
        "library.properties": "".join(f"{key}={value}\n" for key, value in properties.items()),
        f"examples/{api.prefix}_example/{api.prefix}_example.ino": _sketch(program),
    }


def _steps(clock: Clock) -> int:
    return clock.declared or _FRAMES_A_SECOND


def _sketch(program: CProgram) -> str:
    api, graph = program.api, program.graph
    name, macro = api.prefix, api.macro
    reset = f"{name}_reset({', '.join(['&state', *(x.whole for x in api.held)])});"
    setup = ["Serial.begin(115200);", *([reset] if program.streams else [])]
    held = [f"static {name}_state state;"] if program.streams else []
    if {"front end", "detector"} <= program.pieces.keys():
        held += [f"static const char *const classes[] = {macro}_CLASS_NAMES;"]
        loop = [
            "const int16_t sample = 0; /* Wait here for your microphone's next. */",
            f"const int heard = {name}_listen(&state, sample);",
            syntax.block("if (heard >= 0)", ["Serial.println(classes[heard]);"]),
        ]
    else:
        for x in (*api.inputs, *api.outputs):
            clock = None if program.streams else x.node.clock
            rows = clock.steps(_steps(clock)) if clock else 1
            held += [f"static {x.type} {x.whole}[{rows} * {x.size}];"]
        frames, inputs, outputs = (
            ", ".join(x.whole for x in each) for each in (api.frames, api.inputs, api.outputs)
        )
        lengths = ", ".join(str(_steps(clock)) for clock in graph.clocks) or 1
        calls = [f"{name}_step(&state, {frames});", f"{name}_output(&state, {outputs});"]
        loop = [
            f"/* Fill `{frames}` with your readings here. {api.stem}.h says what each is. */",
            *(calls if program.streams else [f"{name}_run({inputs}, {lengths}, {outputs});"]),
            *(
                syntax.loop("i", y.size, [f"Serial.print({y.name}[i]);", "Serial.print(' ');"])
                for y in api.outputs
            ),
            "Serial.println();",
            f"delay({1000 // _FRAMES_A_SECOND});",
        ]
    functions = [syntax.function("void setup()", setup), syntax.function("void loop()", loop)]
    return syntax.paragraphs(f"#include <{api.stem}.h>", "\n".join(held), *functions)
