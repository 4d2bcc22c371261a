from dataclasses import replace

import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.budget import (
    Budget,
    best_of_each_family,
    in_words,
    likeliest_first,
    neighbours,
    points_within,
)
from keras_ttrnn.tasks.kinds import task_of
from tests.tasks.samples import arrays, build_model, of_kind

GRU = Architecture("gru")


def points_of(data, parameters, **limits):
    return points_within(Budget(task_of(data.schema), parameters, **limits), GRU)


@pytest.mark.parametrize("kind", ["classes", "text", "forecast"])
def test_every_family_fills_the_budget_and_none_passes_it(kind, rng, tmp_path):
    data = of_kind(kind, rng, tmp_path)
    points = points_of(data, 1500)
    assert max(task_of(data.schema).parameters(replace(GRU, **point)) for point in points) <= 1500
    for point in best_of_each_family(points):
        assert 1200 < build_model(data, replace(GRU, **point)).count_params() <= 1500


def test_a_dense_rival_is_the_widest_that_fits(rng):
    points = points_of(arrays(rng, (3, 40)), 3000)
    dense = {
        point.get("projection"): point["units"] for point in points if point["kind"] == "dense"
    }
    assert dense.keys() == {None, 4, 6, 8, 12, 16, 24}
    for width, units in dense.items():

        def count(n, inputs=width or 40, front=40 * (width or 0)):
            return front + 3 * n * (inputs + n + 2) + 2 * n + 2

        assert count(units) <= 3000 < count(units + 1)


def test_given_units_and_operations_bind(rng):
    data = arrays(rng, (3, 40))
    assert {point["units"] for point in points_of(data, 3000, units=16)} == {16}
    points = points_of(data, 3000, operations=2000)
    assert (
        1500
        < max(task_of(data.schema).operations(replace(GRU, **point)) for point in points)
        <= 2000
    )
    with pytest.raises(ValueError, match="No model fits in 10 parameters: the smallest has"):
        points_of(data, 10)


def test_the_order_of_trials_holds_each_point_once_and_each_family_early(rng):
    points = points_of(arrays(rng, (3, 40)), 3000)
    ordered, first = likeliest_first(points), best_of_each_family(points)
    assert sorted(map(str, ordered)) == sorted(map(str, points))
    assert ordered[:10] == first
    assert [point["kind"] for point in first] == ["dense"] * 2 + ["tt"] * 8
    near = neighbours(first[0], points)
    assert sorted(point["projection"] for point in near) == [4, 6, 12, 16, 24]


def test_the_call_that_describes_a_point_builds_its_layer(rng):
    data = arrays(rng)
    for point in best_of_each_family(points_of(data, 1500)):
        call = in_words(point, "gru").partition(")")[0] + ")"
        layer = eval(call, {"TTGRU": tt.TTGRU, "GRU": keras.layers.GRU})
        model = build_model(data, replace(GRU, **point))
        (built,) = (each for each in model.layers if isinstance(each, keras.layers.RNN))
        layer.build((None, None, built.input.shape[-1]))
        assert [w.shape for w in layer.weights] == [w.shape for w in built.weights], call
