"""Guess which of a budget's models will do well, so that a few trials go to those."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

from keras_ttrnn.tasks.searching.space import Point

# On speech and text, a TT layer did best with these ranks and twice a dense layer's width.
_RANKS = {"low_rank": 8, "balanced": 4}
_WIDENING = 2
_EMBEDDING = 8
_PROJECTION_SHARE = 0.3  # Of a dense layer's width.
_HEAD_PENALTIES = {"dense": 0, "low_rank": 0.25, "balanced": 0.75}


def likeliest_first(points: Sequence[Point]) -> list[Point]:
    """Take the families in turn, each from its likeliest point on, so none goes untried."""
    rounds = itertools.zip_longest(*_families(points).values())
    return [point for each in rounds for point in each if point]


def best_of_each_family(points: Sequence[Point]) -> list[Point]:
    return [family[0] for family in _families(points).values()]


def neighbours(point: Point, points: Sequence[Point]) -> list[Point]:
    """Return the others of its family that differ from it in one choice, the likeliest first."""

    def changes(other: Point) -> int:
        names = (other.keys() | point.keys()) - {"units", "head"}  # `head_rank` tells heads apart.
        return sum(other.get(name) != point.get(name) for name in names)

    return [other for other in _families(points)[_family(point)] if changes(other) == 1]


def _families(points: Sequence[Point]) -> dict[Any, list[Point]]:
    dense = [point for point in points if point["kind"] == "dense"] or points
    width = max(point["units"] for point in dense)
    families: dict[Any, list[Point]] = {}
    for point in sorted(points, key=functools.partial(_penalty, dense_width=width)):
        families.setdefault(_family(point), []).append(point)
    return families


def _family(point: Point) -> tuple[Any, ...]:
    """Return whether a dense model has a projection, or the factoring of each kernel, if any."""
    if point["kind"] == "dense":
        return ("projection" in point,)
    return tuple(point[f"{p}cores"] > 1 and point[f"{p}factoring"] for p in ("", "recurrent_"))


def _penalty(point: Point, dense_width: int) -> float:
    """Return how far a point is from what did well, in doublings of its sizes."""

    def doublings(value: int, usual: float) -> float:
        return abs(math.log2(value / usual))

    if point["kind"] == "dense":  # First, since they are the quickest to train.
        usual = _PROJECTION_SHARE * dense_width
        return doublings(point["projection"], usual) - 3 if "projection" in point else -2
    inputs, recurrent = _family(point)
    ranks = [(inputs, point["rank"]), (recurrent, point["recurrent_rank"])]
    return (
        2 * doublings(point["units"], _WIDENING * dense_width)
        + sum(doublings(rank, _RANKS[factoring]) for factoring, rank in ranks if factoring) / 2
        + doublings(point.get("projection", _EMBEDDING), _EMBEDDING) / 2
        + _HEAD_PENALTIES[point["head"]]
        + (0.5 if inputs == "balanced" else 0)
        + (0.5 if recurrent != "balanced" else 0)
    )
