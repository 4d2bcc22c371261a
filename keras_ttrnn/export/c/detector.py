"""The functions that turn a keyword model's scores into events. `fixed/detector.h` has the rule."""

import numpy as np

from keras_ttrnn.data.stored_schema import Detector
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.maths.graph.integers.forms import Form
from keras_ttrnn.targets.c import fixed, syntax
from keras_ttrnn.targets.c.library import Library


def code(
    detector: Detector, api: Interface, library: Library, scores: Form | None, has_audio: bool
) -> Code:
    name, macro = api.prefix, api.macro
    library.array("detector_words", np.array(detector.words, np.int16), is_named=True)
    threshold = detector.threshold
    if scores is not None:
        threshold = int(scores.integers(threshold).max())
    head = f"int {name}_detect({name}_state *state)"
    functions = [
        syntax.defines(
            {"WORDS": len(detector.words), "HOLD": detector.hold, "REST": detector.rest}
        ),
        f"typedef {api.number} score;\ntypedef {name}_detector detector;",
        *fixed.paragraphs(__package__, "fixed/detector.h"),
        syntax.function(
            head,
            [
                f"score scores[{macro}_OUTPUTS];",
                f"{name}_output(state, scores);",
                f"return detect(&state->detector, scores, {macro}_THRESHOLD);",
            ],
        ),
    ]
    declarations = [
        f"/* The output at which a word counts. Raise it for fewer false alarms. */\n"
        f"#ifndef {macro}_THRESHOLD\n#define {macro}_THRESHOLD {syntax.literal(threshold)}\n#endif",
        f"/* Call it after each step. Returns the class that was just heard, or -1. */\n{head};",
    ]
    if has_audio:
        head = f"int {name}_listen({name}_state *state, int16_t sample)"
        body = f"return take(state, sample) ? {name}_detect(state) : -1;"
        functions.append(syntax.function(head, [body]))
        declarations.append(f"/* Takes the next sample, and returns the same. */\n{head};")
    kind = syntax.block("typedef struct", ["int leader, run, heard, rest;"]) + f" {name}_detector;"
    return Code(
        functions,
        [f"{name}_detector detector;"],
        16,
        0,
        declarations,
        [kind],
        pieces={"detector": 1},
    )
