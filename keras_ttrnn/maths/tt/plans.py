"""The orders in which to multiply a batch of rows by the cores of a train, and their costs.

A plan cuts the train into groups of neighbouring cores. Each group is multiplied out once a
sequence, so a single group of all the cores is the dense matrix. The data then meets the groups
one by one, starting anywhere and spreading left and right, which keeps the axes that a step sums
next to each other: every step is one matrix product.

Between steps the data is *folded*: its batch axis lies just before the last group's factor.
A sweep over two cores then moves long contiguous rows only:

    (i1, batch, i2)  ->  (o1, rank, batch, i2)  ->  (batch, o1, o2)
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape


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
        """The size of the largest result of a step, for one row."""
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
        later = [range(done.stop, stop) for stop in range(done.stop + 1, shape.cores + 1)]
        for group in later + [range(start, done.start) for start in range(done.start)]:
            grown = range(min(done.start, group.start), max(done.stop, group.stop))
            yield from extend((*steps, _step(shape, group, grown)), grown)

    for first in itertools.starmap(range, itertools.combinations(range(shape.cores + 1), 2)):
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


# Nanoseconds, fitted to compiled loops on one AVX2 core. Only their ratios decide anything, and
# `keras-ttrnn bench plans` shows how well they do on another machine.
_OPERATION = 0.028
_MOVE = 0.03  # To read or write one number of the data.
_WEIGHT = 0.095  # To read one number of a matrix, once for all the rows.
_ROW_COPY = 3.2  # To transpose one contiguous run of an intermediate.
_LONGEST_RUN = 16  # Longer runs cost in proportion.
_PRODUCT_LAUNCH = 2800
_TRANSPOSE_LAUNCH = 1000
_SEPARATE_SUM = 0.1  # For each number of a result that has to be added to another afterwards.
_OUTER_PRODUCT = 5.0  # Likewise, if it is an outer product: XLA fuses that into a scalar loop.
_LEFTWARD_GRADIENT = 0.6  # For each number that a leftward step yields: its gradient transposes.

_LANES = 8  # Of a vector register.
_TILE = 4  # Of a product in integers.

TYPICAL_BATCH = 32
TYPICAL_STEPS = 128
MAX_MERGED_SIZE = 2**24


@dataclass(frozen=True)
class Workload:
    """How a train is about to be used.

    Attributes:
        rows: The number of rows in one product.
        products: The number of products between two changes of the cores.
        may_merge: Whether cores may be multiplied together. An exported file must not hold the
            product, which is larger than the cores.
        training: Whether gradients will follow.
    """

    rows: int
    products: int = 1
    may_merge: bool = True
    training: bool = False

    @classmethod
    def of(cls, rows: int | None, products: int = 1, **flags: bool) -> "Workload":
        """Round sizes up to powers of two, so that a handful of plans serves every batch."""
        rows = TYPICAL_BATCH if rows is None else rows
        return cls(power_of_two(rows), power_of_two(products), **flags)


def power_of_two(at_least: int) -> int:
    return 1 << max(0, at_least - 1).bit_length()


@functools.lru_cache(maxsize=512)
def best_plan(shape: TTShape, workload: Workload, added_to: Plan | None = None) -> Plan:
    """Return the plan with the least estimated time.

    Args:
        shape: The train.
        workload: Its use.
        added_to: The plan of a product that this one's result will be combined with.
    """

    def cost(plan: Plan) -> float:
        time = estimate_time(plan, workload)
        if added_to is not None and not plan.ends_like(added_to):
            is_outer = plan.steps[-1].contracted == 1
            time += workload.rows * shape.columns * (_OUTER_PRODUCT if is_outer else _SEPARATE_SUM)
        return time

    return min(allowed_plans(shape, workload.may_merge), key=cost)


def allowed_plans(shape: TTShape, may_merge: bool = True) -> list[Plan]:
    """Return the plans whose merged cores stay small."""

    def is_allowed(step: Step) -> bool:
        is_small = step.contracted * step.produced <= MAX_MERGED_SIZE
        return len(step.cores) == 1 or (may_merge and is_small)

    return [plan for plan in all_plans(shape) if all(map(is_allowed, plan.steps))]


def lone_row_plan(shape: TTShape, cost: Callable[[Step], float]) -> Plan:
    """Return the plan for exported code, which takes one row at a time and merges no cores."""
    plans = allowed_plans(shape, may_merge=False)
    return min(plans, key=lambda plan: sum(map(cost, plan.steps)))


def in_vectors(step: Step) -> float:
    """Return a step's operations, once its last axis is filled up to whole vectors."""
    width = step.produced if step.after == 1 else step.after
    return step.operations * math.ceil(width / _LANES) / width


def on_a_chip(step: Step) -> float:
    """Return a step's time on a microcontroller, in multiply-adds of integers.

    Each output is also scaled, and each input gathered. Those costs are alike on all small
    processors, so they all get one plan, and so the same results.
    """
    inputs, outputs = (_TILE * math.ceil(n / _TILE) for n in (step.contracted, step.produced))
    return step.before * step.after * (inputs * outputs + 5 * outputs + 2 * inputs + 15)


def estimate_time(plan: Plan, workload: Workload) -> float:
    """Return the nanoseconds that one product should take, with its share of the merging."""
    merging = plan.merge_operations * _OPERATION / workload.products
    runs = sum(step.result_size for step in plan.steps[:-1]) / min(plan.tails[0], _LONGEST_RUN)
    steps = sum(_step_time(step, workload) for step in plan.steps)
    return merging + steps + workload.rows * runs * _ROW_COPY


def _step_time(step: Step, workload: Workload) -> float:
    launch = _PRODUCT_LAUNCH + _TRANSPOSE_LAUNCH * (step.is_last and step.sums_left)
    row = step.operations * _OPERATION + (step.operand_size + step.result_size) * _MOVE
    if workload.training and step.sums_right:
        row += step.result_size * _LEFTWARD_GRADIENT
    return launch + step.contracted * step.produced * _WEIGHT + workload.rows * row


def describe(name: str, kernel: KernelShape, plan: Plan, batch_size: int) -> str:
    """Return the core shapes, the order of contraction and the cost of one step of a batch."""
    columns = kernel.gates * kernel.units
    dense = kernel.inputs * columns
    trains = f"{kernel.trains} trains with " if kernel.trains > 1 else ""
    lines = [
        f"{name}: {kernel.inputs} x {columns}",
        f"  {trains}cores {' '.join(map(str, kernel.train.core_shapes))}",
        f"  order {plan.order}",
    ]
    for step in plan.steps:
        group = "+".join(map(str, step.cores))
        sizes = f"sums {step.contracted}, yields {step.produced}"
        lines.append(f"    core {group:<6} {step.equation:<12} {sizes}")
    rows = batch_size * kernel.trains
    figures = {
        "parameters": (kernel.parameters, dense),
        "operations a step": (rows * plan.operations, 2 * batch_size * dense),
        "operations a sequence": (kernel.trains * plan.merge_operations, 0),
        "largest intermediate": (batch_size * plan.largest_intermediate, batch_size * columns),
    }
    lines.append(f"  {'':<22}{'TT':>15}{'dense':>15}")
    lines += [f"  {label:<22}{ours:>15,}{theirs:>15,}" for label, (ours, theirs) in figures.items()]
    return "\n".join(lines)
