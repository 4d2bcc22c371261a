"""The models worth trying within a budget: each kind of kernel, as wide as the budget allows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.tasks.model.architecture import Architecture, sequence_shape

Point = dict[str, Any]  # Fields of `Architecture`.

# Stored searches hold the points that these give, and refuse to resume with others.
DEFAULTS: dict[str, Any] = {"cores": (1, 2), "ranks": (2, 4, 8, 16), "layouts": ("merged",)}
_WIDTHS = (*range(1, 32), *range(32, 128, 4), *range(128, 513, 16))
_DENSE_WIDTHS = range(1, 513)
_PROJECTIONS = (4, 6, 8, 12, 16, 24, 32)
_HEADS = (("low_rank", 8), ("low_rank", 16), ("balanced", 4))
_TT_EMBEDDINGS = (4, 8, 16)


class BudgetError(ValueError):
    """No model of the space is small enough."""


def points(
    data: Dataset,
    base: Architecture,
    max_params: int,
    *,
    units: int | None = None,
    max_operations: int | None = None,
    **values: Sequence[Any],
) -> list[Point]:
    """Return each distinct model once, with like ones side by side.

    Args:
        units: The only width to try.
        **values: The `cores`, `ranks` and `layouts` to try, in place of `DEFAULTS`.
    """

    def fits(model: Architecture) -> bool:
        return model.parameters(data) <= max_params and (
            not max_operations or model.operations(data) <= max_operations
        )

    found: dict[Architecture, Point] = {}
    smallest = math.inf
    for point in itertools.chain(_dense(data, base), _tt(data, base, **DEFAULTS | values)):
        kind = replace(base, **point)
        widths: Sequence[int] = (units,) if units else _WIDTHS if kind.design else _DENSE_WIDTHS
        smallest = min(smallest, replace(kind, units=widths[0]).parameters(data))
        model = kind.widest(widths, fits)
        if model and not _is_wasteful(data, model):
            found.setdefault(model, {"units": model.units, **point})
    if not found:
        budget = f"{max_params:,} parameters"
        budget += f" and {max_operations:,} operations" if max_operations else ""
        raise BudgetError(f"No model fits in {budget}: the smallest has {smallest:,} parameters.")
    return list(found.values())


def _dense(data: Dataset, base: Architecture) -> Iterator[Point]:
    features = sequence_shape(data, base.reading)[1]
    if not data.is_text:
        yield {"kind": "dense"}
    for width in _PROJECTIONS:
        if 3 * width <= 2 * features or data.is_text:
            yield {"kind": "dense", "projection": width}


def _tt(
    data: Dataset,
    base: Architecture,
    cores: Sequence[int],
    ranks: Sequence[int],
    layouts: Sequence[str],
) -> Iterator[Point]:
    trains = [("balanced", 1, ranks[0])] if 1 in cores else []
    trains += [("low_rank", 2, rank) for rank in ranks if 2 in cores]
    trains += [("balanced", count, rank) for count in cores if count > 1 for rank in ranks]
    heads: list[Point] = [{"head": "dense"}]
    heads += [{"head": head, "head_rank": rank} for head, rank in _HEADS if data.classes]
    fronts = [{"projection": width} for width in _TT_EMBEDDINGS] if data.is_text else [{}]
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


def _is_wasteful(data: Dataset, model: Architecture) -> bool:
    """Whether a train has more numbers than the matrix that it stands for."""
    kernels = model.design.kernels(model.matrices(data)) if model.design else ()
    is_head_larger = model.other_parameters(data) >= replace(model, head="dense").other_parameters(
        data
    )
    return (model.head_rank is not None and is_head_larger) or any(
        count > 1 and kernel.parameters >= kernel.inputs * kernel.gates * kernel.units
        for kernel, count in zip(kernels, (model.cores, model.recurrent_cores or 0), strict=False)
    )
