"""The models worth trying within a budget, each as wide as it allows, and the likeliest first."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Text
from keras_ttrnn.export.c.budget import MARGIN, Limits, with_random_weights
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import Task

Point = dict[str, Any]  # Fields of `Architecture`.

# Stored searches hold the points that these give, and refuse to resume with others.
DEFAULTS: dict[str, Any] = {"cores": (1, 2), "ranks": (2, 4, 8, 16), "layouts": ("merged",)}
_WIDTHS = (*range(1, 32), *range(32, 128, 4), *range(128, 513, 16))
_DENSE_WIDTHS = range(1, 513)
_PROJECTIONS = (4, 6, 8, 12, 16, 24, 32)
_HEADS = (("low_rank", 8), ("low_rank", 16), ("balanced", 4))
_TT_EMBEDDINGS = (4, 8, 16)
_NOT_SIZES = ("trial", "params", "score", "flash_bytes", "ram_bytes", "instructions", "chrono")
_EXAMPLES, _STEPS = 32, 12  # Enough data to quantise a model whose cost alone matters.

# On speech and text, a TT layer did best with these ranks and twice a dense layer's width.
_RANKS = {"low_rank": 8, "balanced": 4}
_WIDENING = 2
_EMBEDDING = 8
_PROJECTION_SHARE = 0.3  # Of a dense layer's width.
_HEAD_PENALTIES = {"dense": 0, "low_rank": 0.25, "balanced": 0.75}


class BudgetError(ValueError):
    """No model of the space is small enough."""


@dataclass(frozen=True)
class Budget:
    """The most that a model may have. `units` is the only width to try, if there is one."""

    task: Task
    parameters: float
    operations: int | None = None
    units: int | None = None

    def fits(self, model: Architecture) -> bool:
        return self.task.parameters(model) <= self.parameters and (
            not self.operations or self.task.operations(model) <= self.operations
        )

    def widths(self, kind: Architecture) -> Sequence[int]:
        return (self.units,) if self.units else _WIDTHS if kind.design else _DENSE_WIDTHS

    def widest(self, kind: Architecture) -> Architecture | None:
        return kind.widest(self.widths(kind), self.fits)


def points_within(budget: Budget, base: Architecture, **values: Sequence[Any]) -> list[Point]:
    """Return each distinct model once, with similar ones side by side.

    Args:
        **values: The `cores`, `ranks` and `layouts` to try, in place of `DEFAULTS`.
    """
    task, smallest = budget.task, math.inf
    found: dict[Architecture, Point] = {}
    for point in itertools.chain(_dense(task, base), _tt(task, base, **DEFAULTS | values)):
        kind = replace(base, **point)
        smallest = min(smallest, task.parameters(replace(kind, units=budget.widths(kind)[0])))
        model = budget.widest(kind)
        if model and not _is_wasteful(task, model):
            found.setdefault(model, {"units": model.units, **point})
    if not found:
        limits = f"{budget.parameters:,} parameters"
        limits += f" and {budget.operations:,} operations" if budget.operations else ""
        raise BudgetError(f"No model fits in {limits}: the smallest has {smallest:,} parameters.")
    return list(found.values())


def in_words(point: Point, cell: str) -> str:
    """Describe a point by the call that builds its recurrent layer, for a table."""
    if "kind" not in point:  # These are the arguments that `search.choose` gave.
        return ", ".join(f"{name}={x!r}" for name, x in point.items() if name not in _NOT_SIZES)
    layer, arguments = LAYERS[cell].twin, [str(point["units"])]
    if point["kind"] == "tt":
        layer, defaults = LAYERS[cell], {"layout": "merged", "factoring": "balanced", "cores": 2}
        defaults |= {f"recurrent_{name}": point[name] for name in ("factoring", "cores")}
        shown = [name for name, default in defaults.items() if point[name] != default]
        shown += [f"{each}rank" for each in ("", "recurrent_") if point[f"{each}cores"] > 1]
        arguments += [f"{name}={point[name]!r}" for name in shown]
    words = [f"{layer.__name__}({', '.join(arguments)})"]
    if "projection" in point:
        words.append(f"after a projection to {point['projection']}")
    if "head_rank" in point:
        words.append(f"with a {point['head']} output layer of rank {point['head_rank']}")
    return " ".join(words)


def _dense(task: Task, base: Architecture) -> Iterator[Point]:
    is_text = isinstance(task.schema.source, Text)  # Its embedding is a projection.
    if not is_text:
        yield {"kind": "dense"}
    for width in _PROJECTIONS:
        if 3 * width <= 2 * task.step_width(base) or is_text:
            yield {"kind": "dense", "projection": width}


def _tt(
    task: Task,
    base: Architecture,
    cores: Sequence[int],
    ranks: Sequence[int],
    layouts: Sequence[str],
) -> Iterator[Point]:
    trains = [("balanced", 1, ranks[0])] if 1 in cores else []
    trains += [("low_rank", 2, rank) for rank in ranks if 2 in cores]
    trains += [("balanced", count, rank) for count in cores if count > 1 for rank in ranks]
    heads: list[Point] = [{"head": "dense"}]
    if task.schema.target.classes:
        heads += [{"head": head, "head_rank": rank} for head, rank in _HEADS]
    is_text = isinstance(task.schema.source, Text)
    fronts = [{"projection": width} for width in _TT_EMBEDDINGS] if is_text else [{}]
    names = [prefix + x for prefix in ("", "recurrent_") for x in ("factoring", "cores", "rank")]
    for layout, kernel, recurrent, head, front in itertools.product(
        layouts if base.cell != "rnn" else ["merged"], trains, trains, heads, fronts
    ):
        if kernel[1] > 1 or recurrent[1] > 1:
            sizes = dict(zip(names, kernel + recurrent, strict=True))
            yield {"kind": "tt", "layout": layout, **sizes, **head, **front}


def _is_wasteful(task: Task, model: Architecture) -> bool:
    """Whether a train has more numbers than the matrix that it stands for."""
    kernels = model.design.kernels(task.matrices(model)) if model.design else ()
    dense_head = replace(model, head="dense")
    is_head_larger = task.other_parameters(model) >= task.other_parameters(dense_head)
    return (model.head_rank is not None and is_head_larger) or any(
        count > 1 and kernel.parameters >= kernel.inputs * kernel.gates * kernel.units
        for kernel, count in zip(kernels, (model.cores, model.recurrent_cores or 0), strict=False)
    )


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


def _families(points: Sequence[Point]) -> dict[object, list[Point]]:
    dense = [point for point in points if point["kind"] == "dense"] or points
    width = max(point["units"] for point in dense)
    families: dict[object, list[Point]] = {}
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


class DeviceBudget:
    """A `Budget` with a device's limits too. Each width that it tries is built and quantised."""

    def __init__(self, budget: Budget, data: Dataset, limits: Limits) -> None:
        self._budget, self._data, self._limits = budget, data, limits
        x = data.train.x[np.random.default_rng(0).permutation(len(data.train.y))[:_EXAMPLES]]
        takes_any_length = data.schema.is_stream or data.schema.shape[0] is None
        self._examples = ExportData(x[:, :_STEPS] if takes_any_length else x)
        self._cached_cost = functools.cache(self._cost_of)

    def fits(self, model: Architecture) -> bool:
        return self._budget.fits(model) and self._limits.allows(self._cost(model), MARGIN)

    def widest(self, kind: Architecture) -> int:
        """Return the most units that fit. If none do, return the fewest."""
        widths = self._widths(kind)
        widest = kind.widest(widths, self.fits)
        return widest.units if widest else widths[0]

    def rough_parameters(self, first: Architecture) -> int:
        """Return a count by which to choose the kinds of model that are worth trying."""
        dense = replace(first, kind="dense")
        kinds = [dense, replace(dense, convolves=False)]
        kinds += [replace(first, kind="tt", rank=2)] * bool(self._budget.units)
        models = [replace(kind, units=self.widest(kind)) for kind in kinds]
        if not (fitting := list(filter(self.fits, models))):
            smallest = min(map(self._cost, models), key=lambda cost: cost.flash_bytes)
            raise BudgetError(self._limits.refusal(smallest))
        most = max(map(self._budget.task.parameters, fitting))
        if self._budget.units:
            most = max(most, self._limits.max_flash or self._budget.task.parameters(models[0]))
        return int(min(most, self._budget.parameters))

    def _widths(self, kind: Architecture) -> Sequence[int]:
        """Return the widths that a count of parameters does not rule out, and at least one."""
        most = min(self._budget.parameters, self._limits.max_flash or math.inf)
        widest = replace(self._budget, parameters=most).widest(kind)
        widths = self._budget.widths(kind)
        return widths[: widths.index(widest.units) + 1 if widest else 1]

    def _cost(self, model: Architecture) -> Cost:
        """Candidates that differ only in their recipe share one entry of the cache."""
        sizes = {each.name: getattr(model, each.name) for each in fields(Architecture)}
        return self._cached_cost(Architecture(**sizes))

    def _cost_of(self, model: Architecture) -> Cost:
        keras.utils.set_random_seed(0)
        built = with_random_weights(self._budget.task.build(self._data, model))
        return self._limits.cost_of(built, self._examples)
