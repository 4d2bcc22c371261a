"""What a model's two files share: its names and its functions' signatures."""

import re
from dataclasses import dataclass, field

# Under -I, a header of one of these names would stand in for the library's.
_LIBRARY_HEADERS = ("features", "float", "limits", "math", "stddef", "stdint", "string", "strings")


@dataclass(frozen=True)
class Interface:
    """The files are `stem` with ".h" and ".c", and every public name starts with `prefix`."""

    stem: str
    frame_type: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w(+-][\w .,=()+-]*", self.stem) or self.stem in _LIBRARY_HEADERS:
            raise ValueError(
                "The files' name becomes part of the C. Use letters, digits and underscores, and "
                f"not the name of a standard header. Received: {self.stem!r}"
            )

    @property
    def prefix(self) -> str:
        name = re.sub("[^A-Za-z0-9]+", "_", self.stem).strip("_")
        return name if name[:1].isalpha() else f"model_{name}".rstrip("_")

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
        return f"void {self.prefix}_output(const {self.prefix}_state *state, float *output)"

    @property
    def run(self) -> str:
        return f"void {self.prefix}_run(const {self.frame_type} *frames, int steps, float *output)"


@dataclass(frozen=True)
class Code:
    """A part of the program.

    Attributes:
        state: Its members of the state's struct.
        declarations: What it adds to the header.
    """

    functions: list[str]
    state: list[str]
    state_bytes: int
    scratch_bytes: int
    declarations: list[str] = field(default_factory=list)
