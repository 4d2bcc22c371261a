"""Plan a recurrence for generated C. One build serves every batch and length."""

import functools

from keras_ttrnn.layers.engine import Obstacle
from keras_ttrnn.layers.engine.activations import in_graph_form
from keras_ttrnn.maths.graph.passes import Passes
from keras_ttrnn.maths.graph.recurrence import LoopOptions, Recurrence, following, loop_of
from keras_ttrnn.maths.tt.plans import Plan, allowed_plans
from keras_ttrnn.maths.tt.shapes import TTShape
from keras_ttrnn.targets.c.lanes.passes import LanePasses
from keras_ttrnn.targets.c.lanes.products import ONE_LANE, Vectors

_MAX_STEP_SIZE = 2**22  # Numbers of one product, for one sequence.

# In operations for one row.
_MOVE = 8  # To write a number between two products, and to read it again.
_SEPARATE_SUM = 8  # For each number of a result that has to be added to another afterwards.
_ROWS_A_MERGE = 256


def vectors_for(batch_size: int | None) -> Vectors:
    """A few sequences are quicker one at a time than in vectors that are mostly empty."""
    vectors = Vectors.here()
    return ONE_LANE if batch_size is not None and 4 * batch_size <= vectors.lanes else vectors


def build(recurrence: Recurrence, form: LoopOptions, vectors: Vectors) -> tuple[Recurrence, Passes]:
    """Return it with its plans, and its passes. Their time is mostly that of multiplying."""
    recurrent_plan = _cheapest(recurrence.recurrent_kernel.train)
    may_join = recurrent_plan.steps[-1].before == 1 and recurrence.equations.sums_products
    plan = _cheapest(recurrence.kernel.train, recurrent_plan if may_join else None)
    if max(plan.largest_intermediate, recurrent_plan.largest_intermediate) > _MAX_STEP_SIZE:
        raise Obstacle(f"a step of one sequence holds over {_MAX_STEP_SIZE:,} numbers")
    recurrence = following(recurrence, plan, recurrent_plan)
    return recurrence, LanePasses(loop_of(in_graph_form(recurrence), form), vectors)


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
