"""What a model's two files share: its names and its functions' signatures."""

import re
from dataclasses import dataclass, field

from keras_ttrnn.c.statements import Step

# Under -I, a header of one of these names would stand in for the library's.
_LIBRARY_HEADERS = """
    alloca arduino assert complex ctype dirent endian errno fcntl features fenv float inttypes
    iso646 limits locale math newlib pthread sched setjmp signal stdalign stdarg stdatomic stdbool
    stddef stdint stdio stdlib stdnoreturn string strings tgmath threads time uchar unistd wchar
    wctype
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Interface:
    """The files are `stem` with ".h" and ".c", and every public name starts with `prefix`.

    Attributes:
        number: The type of an output, and of a frame that holds no id.
    """

    stem: str
    number: str
    takes_ids: bool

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

    @property
    def frame_type(self) -> str:
        return "int32_t" if self.takes_ids else self.number

    @property
    def reset(self) -> str:
        return f"void {self.prefix}_reset({self.prefix}_state *state)"

    @property
    def step(self) -> str:
        return (
            f"void {self.prefix}_step({self.prefix}_state *state, const {self.frame_type} *frame)"
        )

    @property
    def output(self) -> str:
        return f"void {self.prefix}_output(const {self.prefix}_state *state, {self.number} *output)"

    @property
    def run(self) -> str:
        return f"void {self.prefix}_run({self.run_arguments})"

    @property
    def run_arguments(self) -> str:
        return f"const {self.frame_type} *frames, int steps, {self.number} *output"


@dataclass(frozen=True)
class Code:
    """A part of the program.

    Attributes:
        state: Its members of the state's struct, and `types` what those need.
        declarations: What it adds to the header.
        steps: Each piece of the graph that it holds, and how often that runs for one frame.
        pieces: How many it has of other kinds of code that `costs.py` has a price for.
        work: Likewise, what it does for a frame besides `steps`.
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
