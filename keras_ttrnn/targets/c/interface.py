"""The names and signatures of an exported model's public functions."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Node, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port

# Under -I, a header with one of these names would hide the C library's.
_LIBRARY_HEADERS = """
    alloca arduino assert complex ctype dirent endian errno fcntl features fenv float inttypes
    iso646 limits locale math newlib pthread sched setjmp signal stdalign stdarg stdatomic stdbool
    stddef stdint stdio stdlib stdnoreturn string strings tgmath threads time uchar unistd wchar
    wctype
""".split()  # noqa: SIM905
_LONGEST_NAME = 40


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
