"""How many steps a sequence has, given those of an input."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple


class Change(NamedTuple):
    """From n steps to `(n * times + plus) // over`."""

    times: int = 1
    plus: int = 0
    over: int = 1


@dataclass(frozen=True)
class Clock:
    """The steps of a sequence. Sequences with equal clocks are equally long.

    Attributes:
        declared: The input's length, if the model fixes it.
        origin: A number that tells apart inputs whose lengths may differ. With None, the sequence
            has `declared` steps whatever the inputs.
        changes: From the input's length to its own.
    """

    declared: int | None
    origin: int | None = 0
    changes: tuple[Change, ...] = ()

    @classmethod
    def fixed(cls, steps: int) -> "Clock":
        return cls(steps, None)

    @property
    def of_input(self) -> "Clock":
        return replace(self, changes=())

    @property
    def length(self) -> int | None:
        """Its number of steps, if the model fixes that."""
        return None if self.declared is None else self.steps(self.declared)

    @property
    def rate(self) -> Fraction:
        """Its steps for each of the input's."""
        return math.prod((Fraction(x.times, x.over) for x in self.changes), start=Fraction(1))

    @property
    def delay(self) -> int:
        """The index of the input's step at which its own first step is complete."""
        steps = 1
        for times, plus, over in reversed(self.changes):
            steps = -((plus - steps * over) // times)
        return steps - 1

    def steps(self, of_input: int) -> int:
        steps = self.declared or 0 if self.origin is None else of_input
        for times, plus, over in self.changes:
            steps = (steps * times + plus) // over
        return max(steps, 0)

    def changed(self, times: int = 1, plus: int = 0, over: int = 1) -> "Clock":
        """Changes are merged where that is exact, so that two ways to one length are equal."""
        if self.origin is None:
            return Clock.fixed(max((self.steps(0) * times + plus) // over, 0))
        common = math.gcd(times, over)
        new = Change(times // common, plus // common, over // common)
        if self.changes and 1 in (new.times, (last := self.changes[-1]).over):
            return replace(self, changes=self.changes[:-1]).changed(
                last.times * new.times,
                last.plus * new.times + new.plus * last.over,
                last.over * new.over,
            )
        return self if new == Change() else replace(self, changes=(*self.changes, new))
