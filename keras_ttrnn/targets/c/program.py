"""An exported model's header and source file: their public names, and their parts."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.integers.calibration import Form
from keras_ttrnn.maths.graph.integers.quantising import Quantised
from keras_ttrnn.maths.graph.nodes import Function, Mean, Node, Pointwise, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port, needed
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.library import IntegerLibrary, Library
from keras_ttrnn.targets.c.steps import CStep

# Under -I, a header with one of these names would hide the C library's.
_LIBRARY_HEADERS = """
    alloca arduino assert complex ctype dirent endian errno fcntl features fenv float inttypes
    iso646 limits locale math newlib pthread sched setjmp signal stdalign stdarg stdatomic stdbool
    stddef stdint stdio stdlib stdnoreturn string strings tgmath threads time uchar unistd wchar
    wctype
""".split()  # noqa: SIM905
_LONGEST_NAME = 40

_NOTICE = "/* It uses no heap, and no global that changes. */"
_NO_AVR = """\
#ifdef __AVR__
#error "An AVR copies constants to RAM, and its int has 16 bits. This needs a 32-bit processor."
#endif"""
_NO_FAST_MATH = """\
/* This model needs NaN and exact rounding, which -Ofast and -ffast-math give up. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) \\
    || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("no-fast-math")
#else
#error "This model would give wrong answers. Build this file without -Ofast and -ffast-math."
#endif
#endif"""
_RESETS = "Reset before each sequence, unless the model was trained on streams without end."


class Parameter(NamedTuple):
    """An input or an output, as the C functions take it.

    Attributes:
        name: The parameter that holds one frame of it.
        whole: The parameter of `run` that holds all of it.
        size: The macro that counts the numbers in one frame.
        stem: The start of its other macros' names.
    """

    port: Port
    node: Node
    type: str
    name: str
    whole: str
    size: str
    stem: str


class Interface:
    """The files are `stem` with ".h" and ".c". Public names start with `prefix` or `macro`.

    Attributes:
        number: The C type of an output, and of an input that holds no ids.
        frames: The inputs that `step` takes: the sequences, or all inputs if there is none.
        held: The other inputs, which `reset` takes.
        lengths: For each clock, the parameter of `run` that gives its number of steps.
    """

    def __init__(self, stem: str, number: str, graph: Graph) -> None:
        if not re.fullmatch(r"[\w(+-][\w .,=()+-]*", stem) or stem.lower() in _LIBRARY_HEADERS:
            raise ValueError(
                "The files' name becomes part of the C. Use letters, digits and underscores, and "
                f"not the name of a standard header. Received: {stem!r}"
            )
        name = re.sub("[^A-Za-z0-9]+", "_", stem).strip("_")
        self.prefix = name if name[:1].isalpha() else f"model_{name}".rstrip("_")
        self.stem, self.macro, self.number = stem, self.prefix.upper(), number
        self.inputs = self._named(graph.inputs, "in", "frame", "frames")
        self.outputs = self._named(graph.outputs, "out", "output", "output")
        self.frames = [x for x in self.inputs if x.node.clock] or self.inputs
        self.held = [x for x in self.inputs if x not in self.frames]
        self.lengths: dict[Clock | None, str] = {graph.clock: "steps"}
        if len(graph.clocks) > 1:
            first = {x.node.clock: x for x in reversed(self.inputs)}
            self.lengths = {clock: f"steps_{first[clock].name}" for clock in graph.clocks}

    def head(self, function: str) -> str:
        """Return the signature of "reset", "step", "output" or "run"."""
        return f"void {self.prefix}_{function}({self.parameters(function)})"

    def parameters(self, function: str) -> str:
        state = f"{self.prefix}_state *state"
        inputs = [f"const {x.type} *{x.whole}" for x in self.inputs]
        outputs = [f"{y.type} *{y.name}" for y in self.outputs]
        parameters = {
            "reset": [state, *(f"const {x.type} *{x.name}" for x in self.held)],
            "step": [state, *(f"const {x.type} *{x.name}" for x in self.frames)],
            "output": [f"const {state}", *outputs],
            "run": [*inputs, *(f"int {name}" for name in self.lengths.values()), *outputs],
        }
        return ", ".join(parameters[function])

    def _named(self, ports: Sequence[Port], side: str, one: str, whole: str) -> list[Parameter]:
        """Several ports are named after the model's, of which only letters and digits are kept."""
        made: list[Parameter] = []
        stem = f"{self.macro}_{side.upper()}PUT"
        taken = {f"{self.prefix}_{name}" for name in ("state", "reset", "step", "output")}
        for port in ports:
            kind = "int32_t" if port.node.type is Type.ID else self.number
            if len(ports) == 1:
                return [Parameter(port, port.node, kind, one, whole, f"{stem}S", stem)]
            words = re.findall("[a-z0-9]+", port.name.lower()[:_LONGEST_NAME])
            word = "_".join(words) or str(len(made))
            while (name := f"{side}_{word}") in taken:
                word += f"_{len(made)}"
            taken.add(name)
            size, own = (f"{start}_{word.upper()}" for start in (f"{stem}S", stem))
            made.append(Parameter(port, port.node, kind, name, name, size, own))
        return made


def length_expression(clock: Clock, steps: str) -> str:
    """Return C for a clock's length, given its input's. Below zero it rounds up, harmlessly."""
    for times, plus, over in clock.changes:
        steps += f" * {times}" * (times > 1)
        steps = f"({steps} {'-' if plus < 0 else '+'} {abs(plus)})" if plus else steps
        steps += f" / {over}" * (over > 1)
    return steps


class CProgram:
    """It starts empty. `writing.py` adds the model, and `audio.py` a front end and a detector.

    Attributes:
        integers: The scales of the inputs and outputs, if the program has no floats.
        stream: The graph that `step` runs, if the model can take a frame at a time.
        about_resets: The header's advice on when to call `reset`.
        macros, types, state, declarations: Parts of the header. `state` has the struct's members.
        run_bytes: The stack that `run` needs, if it shares no code with `step`.
        steps: The code for each part of the graph, and how often it runs for one frame.
        pieces: The count of each other kind of code that `devices.json` has a price for.
        front_end_work: The count of each kind of work that the front end does for one frame.
    """

    def __init__(self, model: Graph | Quantised, stem: str, is_int8: bool) -> None:
        self.graph = model if isinstance(model, Graph) else model.graph
        self.integers = None if isinstance(model, Graph) else model
        self.library = IntegerLibrary() if self.integers else Library(is_int8)
        self.api = Interface(stem, self.library.number, self.graph)
        self.stream = streams.as_stream(self.graph)
        self.about_resets = _RESETS
        self.functions: list[str] = []
        self.macros: list[str] = []
        self.types: list[str] = []
        self.state: list[str] = []
        self.declarations: list[str] = []
        self.state_bytes = self.scratch_bytes = self.run_bytes = 0
        self.steps: list[tuple[CStep, float]] = []
        self.pieces: dict[str, float] = {"int8": is_int8 and not self.integers}
        self.front_end_work: dict[str, float] = {}

    def define(self, name: str, value: syntax.Value, comment: str) -> None:
        """Add a macro to the header. A user's text may stand in `value`, but not in `comment`."""
        self.macros.append(syntax.macro(f"{self.api.macro}_{name}", value, comment))

    def add_public(self, head: str, lines: Iterable[str], comment: str) -> None:
        self.functions.append(syntax.function(head, lines))
        self.declarations.append(f"{syntax.comment(comment)}\n{head};")

    @property
    def streams(self) -> bool:
        return bool(self.state)

    @property
    def delay(self) -> int:
        """The frames after the first that a stream waits for, before all its layers have a step."""
        nodes = self.stream.nodes if self.stream else []
        return max((node.clock.delay for node in nodes if node.clock), default=0)

    @property
    def array_bytes(self) -> int:
        return self.state_bytes + self.scratch_bytes

    @property
    def stack_bytes(self) -> int:
        """The stack that a call of `run` needs."""
        return max(self.array_bytes, self.run_bytes)

    @property
    def source(self) -> str:
        has_nan = any(re.search(r"\bNAN\b", function) for function in self.functions)
        needs_exact_floats = has_nan or any(map(_breaks_under_fast_math, self.graph.nodes))
        return syntax.paragraphs(
            _NOTICE,
            _NO_FAST_MATH if needs_exact_floats and not self.integers else "",
            f'#include "{self.api.stem}.h"',
            "\n".join(f"#include <{name}>" for name in self.library.includes),
            _NO_AVR,
            *self.library.definitions(self.functions),
            *self.functions,
        )

    @property
    def header(self) -> str:
        guard = f"{self.api.macro}_MODEL_H"
        return syntax.paragraphs(
            _NOTICE,
            f"#ifndef {guard}\n#define {guard}\n\n#include <stdint.h>",
            '#ifdef __cplusplus\nextern "C" {\n#endif',
            *self._size_macros(),
            *(self._scale_macros(self.integers) if self.integers else ()),
            *self.macros,
            *(self._delay_macros(self.stream) if self.stream else ()),
            *(self._stream_declarations() if self.streams else ()),
            f"{syntax.comment(self._about_run())}\n{self.api.head('run')};",
            *self.declarations,
            "#ifdef __cplusplus\n}\n#endif\n\n#endif",
        )

    def _size_macros(self) -> Iterator[str]:
        inputs, outputs = self.api.inputs, self.api.outputs
        for x in inputs:
            where = _described(x, "input") if inputs[1:] else "a frame"
            about = f"The numbers in {where}."
            if x.node.type is Type.ID:
                about = f"The id{'s' * (x.node.size > 1)} in {where}, below "
                about += f"{self.graph.id_limit(x.node)}. Any other reads row 0 of the table."
            yield syntax.macro(x.size, x.node.size, about)
        for y in outputs:
            where = _described(y, "output") if outputs[1:] else "an output"
            yield syntax.macro(y.size, y.node.size, f"The numbers in {where}.")

    def _scale_macros(self, integers: Quantised) -> Iterator[str]:
        inputs, outputs = self.api.inputs, self.api.outputs
        for x, form in zip(inputs, integers.inputs, strict=True):
            what = f"`{x.name}`" if inputs[1:] else "a frame"
            about = f"Number i of {what} is (reading - ZEROS[i]) / SCALES[i], clipped to +-32767."
            if x.node.type is not Type.ID:
                yield _scales(x, form, about)
        for y, form in zip(outputs, integers.outputs, strict=True):
            what = f"Number i of `{y.name}`" if outputs[1:] else "Output i"
            yield _scales(y, form, f"{what} stands for ZEROS[i] + SCALES[i] times its integer.")

    def _delay_macros(self, stream: Graph) -> Iterator[str]:
        """Say when a stream has each step of a sequence, unless that is at once."""
        for y, (_, node, _) in zip(self.api.outputs, stream.outputs, strict=True):
            clocks = [x.clock for x in needed([node], within_loop=False) if x.clock]
            clock = node.clock or max(clocks, key=lambda x: x.delay, default=None)
            if clock and clock.changes:
                what = f"`{y.name}`" if node.clock else f"what `{y.name}` sums up"
                about = f"In a stream, step k of {what} is complete with frame DELAY + k * STRIDE, "
                about += "counted from 0."
                if streams.looking_ahead(self.graph):
                    about += " A stream has no end to pad, so only `run` has the last steps."
                yield syntax.macro(f"{y.stem}_DELAY", clock.delay, about)
                yield syntax.macro(f"{y.stem}_STRIDE", clock.rate.denominator)

    def _stream_declarations(self) -> Iterator[str]:
        api, window = self.api, self.graph.window
        output = f"Gives the output for the frames so far. {self.about_resets}"
        if window:
            output = f"Gives the output for the last {window} frames. "
            output += "The stream may go on for ever."
        yield from self.types
        yield f"{syntax.block('typedef struct', self.state)} {api.prefix}_state;"
        reset = f"Starts a sequence{', and takes its vectors' * bool(api.held)}."
        for name, about in ("reset", reset), ("step", "Takes the next frame."), ("output", output):
            yield f"{syntax.comment(about)}\n{api.head(name)};"

    def _about_run(self) -> str:
        api, graph = self.api, self.graph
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
            return f"`{length_expression(clock, api.lengths[clock.of_input])}` outputs{where}"

        return f"{takes}, and gives {', '.join(map(count, api.outputs))}."


def _described(x: Parameter, kind: str) -> str:
    shape = x.port.shape[bool(x.node.clock) :]
    text = f"{'a step of ' * bool(x.node.clock)}`{x.name}`, the {kind} {syntax.string(x.port.name)}"
    return text + f", as an array of {shape}" * (len(shape) > 1)


def _scales(x: Parameter, form: Form, about: str) -> str:
    scales, zeros = form.scale.tolist(), form.zero.tolist()
    macros = [
        syntax.macro(f"{x.stem}_SCALES", scales, f"{about} Each scale is a power of two."),
        syntax.macro(f"{x.stem}_ZEROS", zeros),
    ]
    if not np.ptp(scales) and not any(zeros):
        macros.append(syntax.macro(f"{x.stem}_SCALE", scales[0], "They are all the same."))
    return "\n".join(macros)


def _breaks_under_fast_math(node: Node) -> bool:
    if isinstance(node, Pointwise):
        tests_for_nan = node.function is Function.IF_EQUAL and node.args[0] is node.args[1]
        return tests_for_nan or node.is_rounded
    return isinstance(node, Mean)  # It makes up for rounding with a term that algebra cancels.
