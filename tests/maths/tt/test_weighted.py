import itertools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.maths.tt.decomposition import Weighted, least_useful_first, to_matrix, tt_svd
from keras_ttrnn.maths.tt.designs import Design, Matrices


def random(rng, rows, columns, diagonal=()):
    """Return a weighted matrix, and the symmetric roots of its two sides."""
    sides = [rng.normal(size=(size, size)) * 0.7 ** np.arange(size) for size in (rows, columns)]
    sides = [side @ side.T + 0.01 * np.eye(len(side)) for side in sides]
    sides = [side.diagonal() if axis in diagonal else side for axis, side in enumerate(sides)]
    roots = [scipy.linalg.sqrtm(np.diag(side) if side.ndim == 1 else side) for side in sides]
    return Weighted(rng.normal(size=(rows, columns)), *sides, np.zeros(rows)), *roots


@settings(max_examples=25)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 9), st.sets(st.integers(0, 1)))
def test_low_rank_is_the_truncated_svd_of_the_scaled_matrix(rows, columns, rank, diagonal):
    kernel, left, right = random(np.random.default_rng(0), rows, columns, diagonal)
    u, s, vt = np.linalg.svd(left @ kernel.matrix @ right, full_matrices=False)
    fit, least = kernel.low_rank(rank), np.sum(s[rank:] ** 2)
    np.testing.assert_allclose(left @ fit @ right, u[:, :rank] * s[:rank] @ vt[:rank], atol=1e-7)
    assert kernel.loss(fit) == pytest.approx(least, abs=1e-9)
    assert kernel.low_rank_losses()[min(rank, len(s))] == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("cores", [2, 3])
def test_a_balanced_fit_beats_tt_svd_and_is_a_train(cores, rng):
    kernel, *_ = random(rng, 12, 16)
    (shape,) = Design(cores, 2).kernels(Matrices(12, 16, 0))
    fit, plain = kernel.in_train(shape), to_matrix(tt_svd(kernel.matrix, shape.train))
    assert kernel.loss(fit) < 0.3 * kernel.loss(plain)
    np.testing.assert_allclose(to_matrix(tt_svd(fit, shape.train)), fit, atol=1e-9)


def test_fewer_rows_are_fitted_by_least_squares(rng):
    (kernel, left, right), kept = random(rng, 7, 5), np.array([0, 2, 5])
    expected = np.linalg.lstsq(left[:, kept], left @ kernel.matrix, rcond=None)[0]
    fewer, loss = kernel.of_rows(kept)
    np.testing.assert_allclose(fewer.matrix, expected, atol=1e-9)
    assert loss == pytest.approx(
        np.sum(((left[:, kept] @ expected - left @ kernel.matrix) @ right) ** 2)
    )


def test_each_input_that_is_dropped_is_the_cheapest_left(rng):
    readers = [(random(rng, 9, 4)[0], np.arange(2, 8)), (random(rng, 6, 7)[0], np.arange(6))]

    def loss(dropped):
        kept = (np.delete(np.arange(len(each.matrix)), rows[dropped]) for each, rows in readers)
        return sum(each.of_rows(rows)[1] for (each, _), rows in zip(readers, kept, strict=True))

    losses = least_useful_first(readers)
    order = list(losses)
    assert sum(losses[unit] for unit in order[:4]) == pytest.approx(loss(order[:4]))
    for count, _ in enumerate(itertools.islice(order, 5)):
        assert order[count] == min(order[count:], key=lambda unit: loss([*order[:count], unit]))
