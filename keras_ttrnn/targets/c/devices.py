"""Estimate what a program costs on a small processor, with no cross compiler.

It counts the pieces of each kind in the program, and `devices.json` has the price of each kind.
`tests/export/c/fit_costs.py` fits those prices to gcc 12 at -O2, and to QEMU.
"""

import collections
import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import resources

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.integers.nodes import ScaledProduct, ShiftedProduct
from keras_ttrnn.maths.graph.schedule import of_kind
from keras_ttrnn.targets.c.library import TILE, padded, sums_at_once
from keras_ttrnn.targets.c.program import CProgram
from keras_ttrnn.targets.c.steps import CStep

NAMES = ("cortex-m0plus", "cortex-m4", "rv32imc")

_KINDS = {
    "choice": "MAXIMUM MINIMUM ABS IF_LESS IF_EQUAL",
    "saturation": "SATURATE",
    "multiplication": "MULTIPLY",
    "division": "DIVIDE QUOTIENT",
    "curve": "TANH SIGMOID INTERPOLATE INTERPOLATE_ODD",
    "root": "SQRT ROOT",
    "exponential": "EXP LOG ERF",
    "sine": "SIN",
    "nothing": "COPY FROM_ID",
}
_KIND_OF = {n.Function[name]: kind for kind, names in _KINDS.items() for name in names.split()}

Counts = Mapping[str, float]


@dataclass(frozen=True)
class Cost:
    """What a program takes. `CReport` describes the fields that have these names.

    Attributes:
        with_front_end: For a model of audio that is costed alone, what `export --audio` takes.
    """

    flash_bytes: int
    ram_bytes: int
    instructions: int | None = None
    front_end_instructions: int | None = None
    with_front_end: "Cost | None" = None


def named(name: str | None) -> str:
    """Return a checked name of a device. The default is the smallest."""
    if name not in (None, *NAMES):
        raise ValueError(f"`device` must be one of {', '.join(NAMES)}. Received: {name!r}")
    return name or NAMES[0]


def cost_of(program: CProgram, device: str | None) -> Cost:
    """Without a device, count only the program's constants and arrays."""
    flash, ram = program.library.constant_bytes, program.array_bytes
    if device is None:
        return Cost(flash, ram)
    prices = _prices()[device]["integers" if program.integers else "floats"]
    code, stack, instructions, front_end = (
        round(sum(prices[what].get(kind, 0) * count for kind, count in counts.items()))
        for what, counts in counted(program).items()
    )
    return Cost(flash + code, ram + stack, instructions, front_end or None)


def counted(program: CProgram) -> dict[str, Counts]:
    """Return the pieces that each cost is a sum over."""
    code: dict[str, float] = collections.defaultdict(float)
    runs: dict[str, float] = collections.defaultdict(float)
    for step, rate in program.steps:
        for kind, copies, times in _pieces(step):
            code[kind] += copies
            runs[kind] += rate * times
    # The first use of some pieces links a helper, or a part of the C library.
    once = {"program": 1, **{f"any {kind}": 1 for kind in code if code[kind]}, **program.pieces}
    return {
        "flash": code | once,
        "ram": once | {"array": code["array"]},
        "instructions": runs | {"program": 1, "int8 term": once["int8"] * runs["term"]},
        "front_end_instructions": program.front_end_work,
    }


def _pieces(step: CStep) -> Iterator[tuple[str, float, float]]:
    """Yield each piece's kind, its copies in the code, and how many times it runs in all."""
    for group in step.groups:
        node = group[0]
        if isinstance(node, ScaledProduct):
            rows = node.before * node.after
            yield "row", 1, rows
            yield "input", 0, rows * node.contracted
            yield "tile", 0, rows * padded(node.contracted) * padded(node.produced) / TILE**2
        elif isinstance(node, n.Product):
            sums = 1 if isinstance(node, ShiftedProduct) else sums_at_once(node)
            yield "term", sums, node.size * node.contracted
        elif isinstance(node, n.Pointwise | n.Reduction):
            size = max(node.size, node.args[0].size)
            yield from (
                (kind, count, count * size) for kind, count in _in_loop(step, group).items()
            )
        else:
            yield "fetch" if isinstance(node, n.Regrouped) else "copy", 1, node.size
        if isinstance(node, n.Product):
            yield "output", 0, node.size
    yield from (("copy", 1, state.size) for state in step.states)


def _in_loop(step: CStep, group: list[n.Node]) -> collections.Counter[str]:
    arrays = {arg for node in group for arg in node.args if arg not in group}
    arrays -= {each for each in of_kind(n.Constant, arrays) if each.size == 1}
    stored = [node for node in group if step.is_stored(node)]
    counts = collections.Counter(_KIND_OF.get(vars(node)["function"], "sum") for node in group)
    del counts["nothing"]
    return counts + collections.Counter(loop=group[0].size > 1, array=len(arrays) + len(stored))


@functools.cache
def _prices() -> dict[str, dict[str, dict[str, Counts]]]:
    return dict(json.loads(resources.files(__package__).joinpath("devices.json").read_text()))
