"""Estimate what each plan costs, and choose the cheapest."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from keras_ttrnn.maths.tt.plan import Plan, Step, all_plans
from keras_ttrnn.maths.tt.shape import TTShape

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
    """Return those whose merged cores stay small."""

    def is_allowed(step: Step) -> bool:
        is_small = step.contracted * step.produced <= MAX_MERGED_SIZE
        return len(step.cores) == 1 or (may_merge and is_small)

    return [plan for plan in all_plans(shape) if all(map(is_allowed, plan.steps))]


def lone_row_plan(shape: TTShape, cost: Callable[[Step], float]) -> Plan:
    """Return the plan for exported code, which takes one row at a time and merges no cores."""
    plans = allowed_plans(shape, may_merge=False)
    return min(plans, key=lambda plan: sum(map(cost, plan.steps)))


def in_vectors(step: Step) -> float:
    """Return its operations, once its last axis is filled up to whole vectors."""
    width = step.produced if step.after == 1 else step.after
    return step.operations * math.ceil(width / _LANES) / width


def on_a_chip(step: Step) -> float:
    """Return its time in multiply-adds, where each output is scaled and each input gathered.

    The ratios are alike on all small processors, so one plan gives them all the same integers.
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
