"""The orders in which a batch of rows can meet the cores of a train.

A plan cuts the train into groups of neighbouring cores. Each group is multiplied out once a
sequence, so a single group of all the cores is the dense matrix. The data then meets the groups
one by one, starting anywhere and spreading left and right, which keeps the axes that a step sums
next to each other: every step is one matrix product.

Between steps the data is *folded*: its batch axis lies just before the last group's factor.
A sweep over two cores then moves long contiguous rows only:

    (i1, batch, i2)  ->  (o1, rank, batch, i2)  ->  (batch, o1, o2)
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from keras_ttrnn.maths.tt.shape import TTShape


@dataclass(frozen=True)
class Step:
    """One product of the data with a group of cores.

    For one row, it maps `(before, contracted, after)` to `(before, produced, after)`.

    Attributes:
        cores: The cores of the group.
        sums_left: Whether the left neighbour came earlier, so that the bond to it is summed.
        sums_right: The same for the right neighbour.
        is_last: Whether the group holds the train's last core, and so lies behind the batch.
    """

    cores: range
    before: int
    contracted: int
    produced: int
    after: int
    sums_left: bool
    sums_right: bool
    is_last: bool

    @property
    def core_order(self) -> tuple[int, ...]:
        """The permutation of the group's four axes that puts the summed ones first."""
        summed = [0] * self.sums_left + [1] + [3] * self.sums_right
        return (*summed, *(axis for axis in range(4) if axis not in summed))

    @property
    def equation(self) -> str:
        """The step for `tf.einsum`. The batch is in `b`. XLA has fast kernels for these forms."""
        return "abi,io->bao" if self.is_last else "oi,aib->aob"

    @property
    def summed_axes(self) -> tuple[int, int]:
        """The axis that `equation` sums, in the data and in the matrix."""
        return (2, 0) if self.is_last else (1, 1)

    @property
    def operations(self) -> int:
        """Multiplications and additions for one row."""
        return 2 * self.before * self.contracted * self.produced * self.after

    @property
    def operand_size(self) -> int:
        return self.before * self.contracted * self.after

    @property
    def result_size(self) -> int:
        return self.before * self.produced * self.after


@dataclass(frozen=True)
class Plan:
    """The steps that multiply a batch of rows by a train."""

    shape: TTShape
    steps: tuple[Step, ...]

    @property
    def operations(self) -> int:
        """Multiplications and additions for one row."""
        return sum(step.operations for step in self.steps)

    @property
    def merge_operations(self) -> int:
        """Multiplications and additions to multiply out every group, from left to right."""
        return sum(
            2 * math.prod(self.shape.merged_shape(range(group.start, k + 1))) * rank
            for group in (step.cores for step in self.steps)
            for k, rank in zip(group[1:], self.shape.ranks[group.start :], strict=False)
        )

    @property
    def largest_intermediate(self) -> int:
        """The most numbers that a step yields for one row."""
        return max(step.result_size for step in self.steps)

    @property
    def tails(self) -> tuple[int, int]:
        """The size of the axis behind the batch, in the folded input and the folded output."""
        last = next(step for step in self.steps if step.is_last)
        return self.shape.merged_shape(last.cores)[1:3]

    @property
    def order(self) -> str:
        """The groups in the order that they are applied, such as "(0 1) 2"."""
        names = (" ".join(map(str, step.cores)) for step in self.steps)
        return " ".join(f"({name})" if " " in name else name for name in names)

    def ends_like(self, other: "Plan") -> bool:
        """Whether one final product can yield the sum of the two plans' results."""
        ours, theirs = self.steps[-1], other.steps[-1]
        return (
            (ours.is_last, ours.before, ours.produced, ours.after)
            == (theirs.is_last, theirs.before, theirs.produced, theirs.after)
        ) and self.tails[1] == other.tails[1]


def all_plans(shape: TTShape) -> Iterator[Plan]:
    """Yield every plan for a train: 3 ** (cores - 1) of them."""

    def extend(steps: tuple[Step, ...], done: range) -> Iterator[Plan]:
        if len(done) == shape.cores:
            yield Plan(shape, steps)
        for stop in range(done.stop + 1, shape.cores + 1):
            grown = range(done.start, stop)
            yield from extend((*steps, _step(shape, range(done.stop, stop), grown)), grown)
        for start in range(done.start):
            grown = range(start, done.stop)
            yield from extend((*steps, _step(shape, range(start, done.start), grown)), grown)

    for start in range(shape.cores):
        for stop in range(start + 1, shape.cores + 1):
            first = range(start, stop)
            yield from extend((_step(shape, first, first),), first)


def _step(shape: TTShape, group: range, done: range) -> Step:
    """Return the step that applies `group`, after which the cores in `done` have been applied."""
    left, inputs, outputs, right = shape.merged_shape(group)
    sums_left, sums_right = done.start < group.start, group.stop < done.stop
    contracted = inputs * (left if sums_left else 1) * (right if sums_right else 1)
    before = math.prod(shape.input_factors[: done.start])
    after = math.prod(shape.input_factors[done.stop :])
    if sums_left:
        open_bond, _, earlier, _ = shape.merged_shape(range(done.start, group.start))
        before *= open_bond * earlier
    if sums_right:
        _, _, earlier, open_bond = shape.merged_shape(range(group.stop, done.stop))
        after *= earlier * open_bond
    return Step(
        cores=group,
        before=before,
        contracted=contracted,
        produced=left * inputs * outputs * right // contracted,
        after=after,
        sums_left=sums_left,
        sums_right=sums_right,
        is_last=group.stop == shape.cores,
    )
