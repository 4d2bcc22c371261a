"""What the user asks for."""

import math
import numbers
from dataclasses import dataclass

from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.layers import arguments


@dataclass(frozen=True)
class Goal:
    rank: int | None = None
    max_params: int | None = None
    tolerance: float | None = None
    max_error: float | None = None
    limits: Limits | None = None

    @property
    def has_limits(self) -> bool:
        return self.limits is not None and self.limits.has_any

    def __post_init__(self) -> None:
        given = {name: x for name, x in vars(self).items() if x is not None and name != "limits"}
        if self.has_limits and given.keys() - {"max_params"}:
            raise ValueError(f"A device's limits go with `max_params` alone. Received: {given}")
        if self.has_limits and not given:
            return
        if len(given) != 1:
            raise ValueError(
                "Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`, or a "
                "device's limits. "
                f"Received: {given}"
            )
        ((name, value),) = given.items()
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        if name in ("rank", "max_params"):
            arguments.integer(name, value, 2**62)
        elif not 0 <= number <= 1:
            raise ValueError(f"`{name}` must be from 0 to 1. Received: {name}={value!r}")
