"""Plan a recurrence for the native loop, whose time is mostly that of its multiplications."""

import dataclasses
import functools

from keras_ttrnn.engine.recurrence import Recurrence
from keras_ttrnn.tt.plan import Plan
from keras_ttrnn.tt.planner import allowed_plans
from keras_ttrnn.tt.shape import TTShape

# In operations for one row.
_MOVE = 8  # To write a number between two products, and to read it again.
_SEPARATE_SUM = 8  # For each number of a result that has to be added to another afterwards.
_ROWS_A_MERGE = 256


def replanned(recurrence: Recurrence) -> Recurrence:
    """The plans do not depend on the batch or the length, so that one build serves them all."""
    recurrent_plan = _cheapest(recurrence.recurrent_kernel.train)
    # The two operands of a joined product must lie one behind the other.
    may_join = recurrent_plan.steps[-1].before == 1
    added_to = recurrent_plan if may_join and recurrence.equations.sums_products else None
    plan = _cheapest(recurrence.kernel.train, added_to)
    return dataclasses.replace(
        recurrence, plan=plan, recurrent_plan=recurrent_plan, may_join=may_join
    )


@functools.lru_cache(maxsize=512)
def _cheapest(shape: TTShape, added_to: Plan | None = None) -> Plan:
    def cost(plan: Plan) -> float:
        moves = _MOVE * sum(step.result_size for step in plan.steps)
        is_separate = (
            plan.steps[-1].before > 1 if added_to is None else not plan.ends_like(added_to)
        )
        separate = _SEPARATE_SUM * shape.columns * is_separate
        return plan.operations + moves + separate + plan.merge_operations / _ROWS_A_MERGE

    return min(allowed_plans(shape), key=cost)
