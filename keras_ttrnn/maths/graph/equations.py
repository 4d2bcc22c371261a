"""The language that a cell's equations are written in. It belongs to no framework.

A cell may use `Operations`, which `recurrence.py` supplies, and `+`, `-` and `*` of values with
each other and with numbers.
"""

from collections.abc import Sequence
from typing import Any, Protocol

Value = Any  # `units` numbers for each sequence, in whatever form the target holds them.
Input = Any  # One step's input. Equations only hand it back to `of_input` or `of_both`.


class Operations(Protocol):
    """The products give one value for each gate, in Keras's order."""

    def of_input(self, x: Input) -> list[Value]:
        """x W + b"""

    def of_state(self, h: Value) -> list[Value]:
        """h U, plus the second bias if there is one"""

    def of_both(self, x: Input, h: Value) -> list[Value]:
        """x W + h U + b"""

    def sigma(self, value: Value) -> Value:
        """The gates' function: the cell's `recurrent_activation`, or else the sigmoid."""

    def activation(self, value: Value) -> Value:
        """The cell's `activation`."""


class Equations(Protocol):
    """The arithmetic of one kind of cell. It holds no values, and is hashable.

    One that cuDNN also has gives Keras's name for it as `fused_name`.
    """

    @property
    def sums_products(self) -> bool:
        """Whether the step calls `of_both`, so that the two products may share their last part."""

    def __call__(self, op: Operations, x: Input, states: Sequence[Value]) -> list[Value]:
        """Return the next states. The first of them is the output."""
