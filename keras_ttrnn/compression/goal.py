"""What the user asks for."""

import math
import numbers
from dataclasses import dataclass

from keras_ttrnn.layers import arguments


@dataclass(frozen=True)
class Goal:
    rank: int | None = None
    max_params: int | None = None
    tolerance: float | None = None
    max_error: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) != 1:
            raise ValueError(
                "Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`. "
                f"Received: {given}"
            )
        ((name, value),) = given.items()
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        if name in ("rank", "max_params"):
            arguments.integer(name, value, 2**62)
        elif not 0 <= number <= 1:
            raise ValueError(f"`{name}` must be from 0 to 1. Received: {name}={value!r}")
