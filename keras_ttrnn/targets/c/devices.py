"""What each piece of exported C costs on a small processor.

`tests/export/c/fit_costs.py` fits the figures in `devices.json` to gcc 12 at -O2, and to QEMU.
"""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources

NAMES = ("cortex-m0plus", "cortex-m4", "rv32imc")

Counts = Mapping[str, float]


@dataclass(frozen=True)
class Device:
    name: str

    def cost(self, what: str, counts: Counts, is_integer: bool) -> int:
        """Return the "flash", "ram" or "instructions" of so many pieces of each kind."""
        prices = _prices()[self.name]["integers" if is_integer else "floats"][what]
        return round(sum(prices.get(kind, 0) * count for kind, count in counts.items()))


def named(name: str | None) -> Device:
    """The default is the smallest."""
    if name not in (None, *NAMES):
        raise ValueError(f"`device` must be one of {', '.join(NAMES)}. Received: {name!r}")
    return Device(name or NAMES[0])


@functools.cache
def _prices() -> dict[str, dict[str, dict[str, Counts]]]:
    return dict(json.loads(resources.files(__package__).joinpath("devices.json").read_text()))
