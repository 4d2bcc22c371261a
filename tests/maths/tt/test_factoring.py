import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_ttrnn.maths.tt.shapes import choose_factors


@pytest.mark.parametrize(
    ("width", "factors"),
    [
        (768, (24, 32)),
        (3072, (12, 16, 16)),
        (40, (5, 8)),
        (10, (1, 2, 5)),
        (1, (1, 1)),
        (97, (10, 10)),
        (257, (16, 17)),
        (1031, (32, 33)),
        (26, (2, 13)),
        (50_000, (25, 40, 50)),
    ],
)
def test_choices_never_change(width, factors):
    """A config saved before its layer was built relies on them."""
    assert choose_factors(width, len(factors)) == factors


@given(st.integers(1, 100_000), st.integers(1, 8))
def test_factors_cover_the_width_and_compress_it(width, count):
    factors = choose_factors(width, count)
    assert len(factors) == count
    assert list(factors) == sorted(factors)
    assert width <= math.prod(factors) <= 2 * width
    assert sum(factors) <= 1.5 * count * math.ceil(width ** (1 / count))
