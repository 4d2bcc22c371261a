"""Tell what a program will cost on a device, with no cross compiler."""

import collections
from dataclasses import dataclass

from keras_ttrnn.export.c.program import Program
from keras_ttrnn.targets.c import tally
from keras_ttrnn.targets.c.devices import Counts, Device


@dataclass(frozen=True)
class Cost:
    """The fields of `CReport` that have these names.

    Attributes:
        with_front_end: For a model of audio that is costed alone, what `export --audio` takes.
    """

    flash_bytes: int
    ram_bytes: int
    instructions: int | None = None
    front_end_instructions: int | None = None
    with_front_end: "Cost | None" = None


def of_program(program: Program, device: Device | None) -> Cost:
    flash, ram = program.library.constant_bytes, program.array_bytes
    if device is None:
        return Cost(flash, ram)
    costs = {
        what: device.cost(what, counts, is_integer=bool(program.integers))
        for what, counts in counted(program).items()
    }
    of_front_end = costs["front_end_instructions"] or None
    return Cost(flash + costs["flash"], ram + costs["ram"], costs["instructions"], of_front_end)


def counted(program: Program) -> dict[str, Counts]:
    """Return the pieces that each cost is a sum over."""
    code: dict[str, float] = collections.defaultdict(float)
    runs: dict[str, float] = collections.defaultdict(float)
    for step, rate in program.parts[0].steps:
        for piece in tally.pieces(step):
            code[piece.kind] += piece.copies
            runs[piece.kind] += rate * piece.runs
    # The first use of some pieces links a helper, or a part of the C library.
    once: dict[str, float] = {"program": 1} | {f"any {kind}": 1 for kind in code if code[kind]}
    once |= {name: count for part in program.parts for name, count in part.pieces.items()}
    return {
        "flash": code | once,
        "ram": once | {"array": code["array"]},
        "instructions": runs | {"program": 1, "int8 term": once.get("int8", 0) * runs["term"]},
        "front_end_instructions": {name: n for x in program.parts for name, n in x.work.items()},
    }
