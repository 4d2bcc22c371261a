"""Split a width into one factor for each core."""

import functools
import math
from collections.abc import Iterator

# A core's size grows with its factor, so the sum of the factors measures a factoring.
# An exact factoring is kept until its sum is this much worse than a padded one's.
_PADDING_THRESHOLD = 1.5


@functools.lru_cache(maxsize=1024)
def choose_factors(width: int, count: int) -> tuple[int, ...]:
    """Return `count` ascending factors, as balanced as possible, that cover `width`.

    Their product is `width`, or a little more if `width` factors badly.

    >>> choose_factors(768, 3)
    (8, 8, 12)
    >>> choose_factors(97, 2)
    (10, 10)
    """
    exact = min(_exact_factorings(width, count), key=lambda factors: (sum(factors), factors[-1]))
    padded = _padded_factoring(width, count)
    return exact if sum(exact) <= _PADDING_THRESHOLD * sum(padded) else padded


def _exact_factorings(width: int, count: int, smallest: int = 1) -> Iterator[tuple[int, ...]]:
    if count == 1:
        yield (width,)
        return
    factor = smallest
    while factor**count <= width:
        if width % factor == 0:
            for rest in _exact_factorings(width // factor, count - 1, factor):
                yield (factor, *rest)
        factor += 1


def _padded_factoring(width: int, count: int) -> tuple[int, ...]:
    factors = [int(width ** (1 / count))] * count
    while math.prod(factors) < width:
        factors = [*factors[1:], factors[0] + 1]
    return tuple(factors)
