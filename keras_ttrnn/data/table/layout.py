"""What was learnt about a table's columns and the order of its rows. It imports nothing slow."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Table:
    """How a table is read.

    Attributes:
        window: The rows in an example, or None if each group is one.
        seconds_a_row: The usual time between rows, if their times are dates.
    """

    window: int | None
    seconds_a_row: float | None = None
    kind: Literal["table"] = "table"
