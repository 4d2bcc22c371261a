import itertools
import math

import pytest
from hypothesis import given

from keras_ttrnn.maths.tt.plans import Workload, all_plans, best_plan
from keras_ttrnn.maths.tt.shapes import TTShape
from tests.maths.tt.strategies import shapes


def count_by_index_sets(shape, groups):
    """Count as for any tensor network: a product loops once over each index of either operand."""
    sizes = {("in", k): size for k, size in enumerate(shape.input_factors)}
    data = set(sizes)
    sizes |= {("out", k): size for k, size in enumerate(shape.output_factors)}
    sizes |= {("bond", k): size for k, size in enumerate(shape.ranks)}

    def volume(indices):
        return math.prod(sizes[index] for index in indices)

    per_row, merging, largest = 0, 0, 0
    for group in groups:
        merged = set()
        for k in group:
            core = {("in", k), ("out", k), ("bond", k - 1), ("bond", k)} & sizes.keys()
            merging += 2 * volume(merged | core) if merged else 0
            merged ^= core
        per_row += 2 * volume(data | merged)
        data ^= merged
        largest = max(largest, volume(data))
    return per_row, merging, largest


def every_order(cores):
    """Every cut into runs of cores, in every order that keeps the applied cores together."""
    for cuts in itertools.product((False, True), repeat=cores - 1):
        edges = [0, *itertools.compress(range(1, cores), cuts), cores]
        for order in itertools.permutations(itertools.starmap(range, itertools.pairwise(edges))):
            applied = itertools.accumulate(map(list, order))
            if all(max(done) - min(done) + 1 == len(done) for done in applied):
                yield order


@given(shapes(max_cores=5))
def test_plans_and_their_counts_match_brute_force(shape):
    counts = {
        tuple(step.cores for step in plan.steps): (
            plan.operations,
            plan.merge_operations,
            plan.largest_intermediate,
        )
        for plan in all_plans(shape)
    }
    assert counts == {
        order: count_by_index_sets(shape, order) for order in every_order(shape.cores)
    }


@pytest.mark.parametrize(
    ("shape", "steps"),
    [
        (TTShape((24, 32), (48, 64), (2,)), 2),
        (TTShape((8, 8), (16, 16), (16,)), 1),
        (TTShape((1, 16, 16), (4, 16, 16), (2, 2)), 2),
    ],
    ids=["large: cores", "small at high rank: dense", "gate core: merged"],
)
def test_cores_are_merged_where_that_pays(shape, steps):
    assert len(best_plan(shape, Workload(rows=1, products=512)).steps) == steps


def test_merging_must_be_earned_back():
    shape = TTShape((8, 8), (16, 16), (16,))
    assert len(best_plan(shape, Workload(rows=1, products=1)).steps) == 2
    assert len(best_plan(shape, Workload(1, products=512, may_merge=False)).steps) == 2


def test_data_movement_can_outweigh_operations():
    shape = TTShape((4,) * 4, (4,) * 4, (2,) * 3)
    fewest = min(plan.operations for plan in all_plans(shape))
    shape_plan = best_plan(shape, Workload(rows=1, products=512))
    assert shape_plan.operations > fewest


def test_nearby_batch_sizes_share_a_cached_plan():
    shape = TTShape((2,) * 8, (3,) * 8, (4,) * 7)
    assert best_plan(shape, Workload.of(17)) is best_plan(shape, Workload.of(None))
