"""The models worth trying within a budget: each kind of kernel, as wide as the budget allows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from keras_ttrnn.data.schema import Text
from keras_ttrnn.tasks.kinds import Task
from keras_ttrnn.tasks.model.architecture import Architecture

Point = dict[str, Any]  # Fields of `Architecture`.

# Stored searches hold the points that these give, and refuse to resume with others.
DEFAULTS: dict[str, Any] = {"cores": (1, 2), "ranks": (2, 4, 8, 16), "layouts": ("merged",)}
_WIDTHS = (*range(1, 32), *range(32, 128, 4), *range(128, 513, 16))
_DENSE_WIDTHS = range(1, 513)
_PROJECTIONS = (4, 6, 8, 12, 16, 24, 32)
_HEADS = (("low_rank", 8), ("low_rank", 16), ("balanced", 4))
_TT_EMBEDDINGS = (4, 8, 16)
_NO_SIZES = ("trial", "params", "score", "flash_bytes", "ram_bytes", "instructions")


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


def points(budget: Budget, base: Architecture, **values: Sequence[Any]) -> list[Point]:
    """Return each distinct model once, with like ones side by side.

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


def in_words(point: Point) -> str:
    """Describe a point, or the arguments that `search.choose` gave, for a table."""

    def train(prefix: str) -> str:
        cores, rank, factoring = (point[prefix + name] for name in ("cores", "rank", "factoring"))
        shape = (
            "low-rank"
            if factoring == "low_rank"
            else "balanced"
            if cores == 2
            else f"{cores} cores"
        )
        return "dense" if cores == 1 else f"{shape} {rank}"

    if "kind" not in point:
        sizes = (name for name in point if name not in _NO_SIZES)
        return ", ".join(f"{name} {point[name]}" for name in sizes)
    words = [f"dense {point['units']}"]
    if point["kind"] == "tt":
        words = [f"TT {point['units']}: {train('')} / {train('recurrent_')}"]
        words += [point["layout"]] * (point["layout"] != "merged")
    if "head_rank" in point:
        words.append(f"head {point['head'].replace('_', '-')} {point['head_rank']}")
    if "projection" in point:
        words.append(f"projection {point['projection']}")
    return ", ".join(words)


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
    heads += [
        {"head": head, "head_rank": rank} for head, rank in _HEADS if task.schema.target.classes
    ]
    is_text = isinstance(task.schema.source, Text)
    fronts = [{"projection": width} for width in _TT_EMBEDDINGS] if is_text else [{}]
    for layout, kernel, recurrent, head, front in itertools.product(
        layouts if base.cell != "rnn" else ["merged"], trains, trains, heads, fronts
    ):
        if kernel[1] > 1 or recurrent[1] > 1:
            names = ("factoring", "cores", "rank")
            yield {
                "kind": "tt",
                "layout": layout,
                **dict(zip(names, kernel, strict=True)),
                **{
                    f"recurrent_{name}": value for name, value in zip(names, recurrent, strict=True)
                },
                **head,
                **front,
            }


def _is_wasteful(task: Task, model: Architecture) -> bool:
    """Whether a train has more numbers than the matrix that it stands for."""
    kernels = model.design.kernels(task.matrices(model)) if model.design else ()
    is_head_larger = task.other_parameters(model) >= task.other_parameters(
        replace(model, head="dense")
    )
    return (model.head_rank is not None and is_head_larger) or any(
        count > 1 and kernel.parameters >= kernel.inputs * kernel.gates * kernel.units
        for kernel, count in zip(kernels, (model.cores, model.recurrent_cores or 0), strict=False)
    )
