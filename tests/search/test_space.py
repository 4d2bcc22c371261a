import keras_tuner as kt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn import search
from keras_ttrnn.search.space import parse


def points(*arguments, **options):
    hp = kt.HyperParameters()
    search.choose(hp, *arguments, **options)
    return [parse(label) for label in hp.space[0].values]


def built(layer_class, units, inputs, sizes, **options):
    layer = layer_class(
        *([inputs] if layer_class is tt.TTEmbedding else []), units, **sizes, **options
    )
    layer.build((None, 3, inputs))
    return layer


@settings(max_examples=15)
@given(
    st.sampled_from(
        [tt.TTLSTM, tt.TTGRU, tt.TTGRUCell, tt.TTSimpleRNN, tt.TTDense, tt.TTEmbedding]
    ),
    st.integers(1, 100),
    st.integers(1, 50),
    st.data(),
)
def test_the_budget_is_exact(layer_class, units, inputs, data):
    space = {"ranks": (1, 3), "rank_per_bond": True}
    sizes = data.draw(st.sampled_from(points(layer_class, units, inputs, **space)))
    count = built(layer_class, units, inputs, sizes).count_params()
    assert sizes in points(
        layer_class, units, inputs, max_params=count + 5, other_params=5, **space
    )
    if sizes != points(layer_class, units, inputs, **space)[0]:
        try:
            assert sizes not in points(layer_class, units, inputs, max_params=count - 1, **space)
        except ValueError as error:  # It ties with the smallest.
            assert f"smallest has {count:,}" in str(error)  # noqa: PT017


def test_points_are_distinct_models_from_the_smallest():
    found = points(tt.TTGRU, 16, 9, ranks=(1, 2, 2), cores=(2,), reset_after=False)
    layers = [built(tt.TTGRU, 16, 9, sizes, reset_after=False) for sizes in found]
    shapes = [tuple(tuple(w.shape) for w in layer.weights) for layer in layers]
    assert len(set(shapes)) == len(found) == 8
    counts = [layer.count_params() for layer in layers]
    assert counts == sorted(counts)
    assert (1, 3) in [sizes["rank"] for sizes in points(tt.TTDense, 27, 27, rank_per_bond=True)]


def test_a_budget_of_operations():
    # A 4x4 by 4x4 train of rank r takes two products of 2 * 4 * 4 * 4 * r operations.
    assert [p["rank"] for p in points(tt.TTDense, 16, 16, cores=[2], max_operations=511)] == [1]
    with pytest.raises(ValueError, match="255 operations: the smallest has 256"):
        points(tt.TTDense, 16, 16, cores=[2], max_operations=255)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ranks": []}, "must not be empty"),
        ({"ranks": [0]}, "`rank`"),
        ({"layouts": ["fused"]}, "fused"),
        ({"cores": [8], "rank_per_bond": True}, "over 20,000 points"),
    ],
)
def test_mistakes(options, cause):
    with pytest.raises(ValueError, match=cause):
        points(tt.TTLSTM, 16, 4, **options)
