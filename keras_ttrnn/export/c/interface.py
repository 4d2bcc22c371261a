"""What a model's two files share: its names and its functions' signatures."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Node, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port
from keras_ttrnn.targets.c.statements import Step

# Under -I, a header of one of these names would stand in for the library's.
_LIBRARY_HEADERS = """
    alloca arduino assert complex ctype dirent endian errno fcntl features fenv float inttypes
    iso646 limits locale math newlib pthread sched setjmp signal stdalign stdarg stdatomic stdbool
    stddef stdint stdio stdlib stdnoreturn string strings tgmath threads time uchar unistd wchar
    wctype
""".split()  # noqa: SIM905


_LONGEST_NAME = 40


class Parameter(NamedTuple):
    """An input or an output, as the functions take it.

    Attributes:
        name: For one frame of it, and `whole` for all that `run` takes or gives.
        size: The macro that counts the numbers in that frame, and `stem` the start of any other.
    """

    port: Port
    type: str
    name: str
    whole: str
    size: str
    stem: str

    @property
    def node(self) -> Node:
        return self.port.node


@dataclass(frozen=True)
class Interface:
    """The files are `stem` with ".h" and ".c", and every public name starts with `prefix`.

    Attributes:
        number: The type of an output, and of a frame that holds no id.
    """

    stem: str
    number: str
    graph: Graph

    def __post_init__(self) -> None:
        is_plain = re.fullmatch(r"[\w(+-][\w .,=()+-]*", self.stem)
        if not is_plain or self.stem.lower() in _LIBRARY_HEADERS:
            raise ValueError(
                "The files' name becomes part of the C. Use letters, digits and underscores, and "
                f"not the name of a standard header. Received: {self.stem!r}"
            )

    @property
    def prefix(self) -> str:
        name = re.sub("[^A-Za-z0-9]+", "_", self.stem).strip("_")
        return name if name[:1].isalpha() else f"model_{name}".rstrip("_")

    @property
    def macro(self) -> str:
        return self.prefix.upper()

    @functools.cached_property
    def inputs(self) -> list[Parameter]:
        return self._parameters(self.graph.inputs, "in", "frame", "frames")

    @functools.cached_property
    def outputs(self) -> list[Parameter]:
        return self._parameters(self.graph.outputs, "out", "output", "output")

    @property
    def frames(self) -> list[Parameter]:
        """The inputs that `step` takes: the sequences, or all if there is none."""
        return [x for x in self.inputs if x.node.clock] or self.inputs

    @property
    def held(self) -> list[Parameter]:
        """The others, which `reset` takes."""
        return [x for x in self.inputs if x not in self.frames]

    @functools.cached_property
    def lengths(self) -> dict[Clock | None, str]:
        """The parameter of `run` that has the length of each clock's inputs."""
        if len(self.graph.clocks) < 2:
            return {self.graph.clock: "steps"}
        first = {x.node.clock: x for x in reversed(self.inputs)}
        return {clock: f"steps_{first[clock].name}" for clock in self.graph.clocks}

    @property
    def reset(self) -> str:
        return self._head("reset", f"{self.prefix}_state *state", *_pointers(self.held, "const "))

    @property
    def step(self) -> str:
        return self._head("step", f"{self.prefix}_state *state", *_pointers(self.frames, "const "))

    @property
    def output(self) -> str:
        return self._head("output", f"const {self.prefix}_state *state", *_pointers(self.outputs))

    @property
    def run(self) -> str:
        return self._head("run", self.run_arguments)

    @property
    def run_arguments(self) -> str:
        inputs = (f"const {x.type} *{x.whole}" for x in self.inputs)
        lengths = (f"int {name}" for name in self.lengths.values())
        return ", ".join([*inputs, *lengths, *_pointers(self.outputs)])

    def _head(self, function: str, *parameters: str) -> str:
        return f"void {self.prefix}_{function}({', '.join(parameters)})"

    def _parameters(self, ports: Sequence[Port], side: str, *alone: str) -> list[Parameter]:
        """Several are named after their ports. Of that text, only letters and digits are kept."""
        made: list[Parameter] = []
        stem = f"{self.macro}_{side.upper()}PUT"
        taken = {f"{self.prefix}_{name}" for name in ("state", "reset", "step", "output")}
        for port in ports:
            kind = "int32_t" if port.node.type is Type.ID else self.number
            if len(ports) == 1:
                return [Parameter(port, kind, alone[0], alone[1], f"{stem}S", stem)]
            words = re.findall("[a-z0-9]+", port.name.lower()[:_LONGEST_NAME])
            word = "_".join(words) or str(len(made))
            while (name := f"{side}_{word}") in taken:
                word += f"_{len(made)}"
            taken.add(name)
            size, own = (f"{start}_{word.upper()}" for start in (f"{stem}S", stem))
            made.append(Parameter(port, kind, name, name, size, own))
        return made


def _pointers(parameters: Sequence[Parameter], qualifier: str = "") -> list[str]:
    return [f"{qualifier}{x.type} *{x.name}" for x in parameters]


@dataclass(frozen=True)
class Code:
    """A part of the program.

    Attributes:
        state: Its members of the state's struct, and `types` what those need.
        declarations: What it adds to the header.
        steps: Each piece of the graph that it holds, and how often that runs for one frame.
        pieces: How many it has of other kinds of code that `costs.py` has a price for.
        work: Likewise, what it does for a frame besides `steps`.
        run_bytes: The stack of a `run` that shares no code with `step`.
    """

    functions: list[str]
    state: list[str]
    state_bytes: int
    scratch_bytes: int
    declarations: list[str] = field(default_factory=list)
    types: list[str] = field(default_factory=list)
    steps: list[tuple[Step, float]] = field(default_factory=list)
    pieces: dict[str, float] = field(default_factory=dict)
    work: dict[str, float] = field(default_factory=dict)
    run_bytes: int = 0
