"""What the user asks of their data."""

from dataclasses import dataclass

TARGET_KINDS = ("class", "number")


@dataclass(frozen=True)
class Question:
    """The flags of the same names. All but `target_is` are for tables.

    Attributes:
        horizon: How many rows after a window's last the target lies. Default: 1 for a number, and
            0 for a class.
        target_is: One of `TARGET_KINDS`, where the values alone would mislead.
    """

    target: str | None = None
    window: int | None = None
    horizon: int | None = None
    group: str | None = None
    target_is: str | None = None
