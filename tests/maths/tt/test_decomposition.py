import numpy as np
from hypothesis import given

from keras_ttrnn.maths.tt.decomposition import (
    balanced,
    root_mean_square,
    to_matrix,
    truncation_losses,
    tt_svd,
)
from keras_ttrnn.maths.tt.shapes import TTShape
from tests.maths.tt.strategies import shapes


def random_cores(shape):
    rng = np.random.default_rng(0)
    return [rng.normal(size=core) for core in shape.core_shapes]


@given(shapes(max_cores=3))
def test_an_entry_is_the_product_of_its_slices(shape):
    cores = random_cores(shape)
    matrix = to_matrix(cores)
    for row, column in np.ndindex(shape.rows, shape.columns):
        digits = (
            np.unravel_index(row, shape.input_factors),
            np.unravel_index(column, shape.output_factors),
        )
        product = np.ones((1, 1))
        for core, i, o in zip(cores, *digits, strict=True):
            product = product @ core[:, i, o]
        assert abs(matrix[row, column] - product.item()) < 1e-10


@given(shapes())
def test_tt_svd_recovers_a_matrix_of_its_rank(shape):
    matrix = to_matrix(random_cores(shape))
    cores = balanced(tt_svd(matrix, shape))
    assert tuple(core.shape for core in cores) == shape.core_shapes
    np.testing.assert_allclose(to_matrix(cores), matrix, atol=1e-9)
    np.testing.assert_allclose(root_mean_square(cores), np.sqrt(np.mean(matrix**2)))


def test_truncation_losses_give_the_error_for_two_cores_and_bound_it_for_more(rng):
    matrix = rng.normal(size=(12, 18))
    two, three = TTShape((3, 4), (3, 6), (2,)), TTShape((2, 2, 3), (2, 3, 3), (2, 2))
    errors = [np.sum((to_matrix(tt_svd(matrix, shape)) - matrix) ** 2) for shape in (two, three)]
    assert np.isclose(truncation_losses(matrix, two)[0][2], errors[0])
    losses = [bond[2] for bond in truncation_losses(matrix, three)]
    assert max(losses) <= errors[1] <= sum(losses)
