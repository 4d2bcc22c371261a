"""Give each kernel the kind of train and the rank that lose the least, under one budget."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from keras_ttrnn.compression.originals import Original
from keras_ttrnn.compression.ranks import Option
from keras_ttrnn.tt.decomposition import to_matrix, truncation_losses, tt_svd
from keras_ttrnn.tt.designs import Design, Train, factorings
from keras_ttrnn.tt.layouts import KernelShape
from keras_ttrnn.tt.plan import all_plans
from keras_ttrnn.tt.weighted import Weighted

_DENSE = Train(1, (), "balanced")
_EXACT = 1e-8  # The square of a relative error.


class _Fit(NamedTuple):
    train: Train
    parameters: int
    loss: float


Priced = TypeVar("Priced", _Fit, Option)


def options(original: Original, cores: int) -> list[Option]:
    """Return, from the smallest, each way to hold a layer that no smaller one matches."""
    matrices = original.matrices
    layout = "merged" if matrices.is_recurrent else None

    @functools.cache
    def fits(kernel: Weighted, shape: KernelShape) -> list[_Fit]:
        low_rank = _low_rank(kernel) if cores == 2 else ()
        return _front([_Fit(_DENSE, kernel.matrix.size, 0), *low_rank, *_balanced(kernel, shape)])

    found = [Option(None, matrices.parameters)] if original.is_whole else []
    for factors in factorings(matrices, cores, layout):
        shapes = Design(cores, 1, layout, **factors).kernels(matrices)
        for each in itertools.product(*map(fits, original.kernels, shapes)):
            trains, sizes, losses = zip(*each, strict=True)
            found.append(Option(_design(trains, factors), sum(sizes) + matrices.biases, losses))
    return _front(found)


def spend(layers: Sequence[Sequence[Option]], budget: int) -> list[Option]:
    """Start every layer at its smallest, and keep buying the most loss for a parameter."""
    chosen = [choices[0] for choices in layers]
    while True:
        spare = budget - sum(each.parameters for each in chosen)
        upgrades = [
            ((now.loss - other.loss) / (other.parameters - now.parameters), index, other)
            for index, now in enumerate(chosen)
            for other in layers[index]
            if 0 < other.parameters - now.parameters <= spare and other.loss < now.loss - 1e-12
        ]
        if not upgrades:
            return chosen
        _, index, chosen[index] = max(upgrades, key=lambda upgrade: upgrade[0])


def _front(choices: Iterable[Priced]) -> list[Priced]:
    front: list[Priced] = []
    for each in sorted(choices, key=lambda each: (each.parameters, each.loss)):
        if not front or each.loss < front[-1].loss:
            front.append(each)
    return front


def _low_rank(kernel: Weighted) -> Iterator[_Fit]:
    losses, size = kernel.low_rank_losses(), sum(kernel.matrix.shape)
    rank = 1
    while rank * size < kernel.matrix.size:
        yield _Fit(Train(2, rank, "low_rank"), rank * size, float(losses[rank]))
        rank += 1 + rank // 48


def _balanced(kernel: Weighted, shape: KernelShape) -> Iterator[_Fit]:
    """Yield the ranks that take no more operations than the dense matrix, or that lose nothing."""
    matrix, full = shape.pad(kernel.matrix)[0], shape.train.full_ranks
    bonds = truncation_losses(matrix, shape.train)
    bounds = {}
    for rank in range(1, max(full) + 1):
        train = replace(shape.train, ranks=tuple(min(rank, most) for most in full))
        if train.parameters >= kernel.matrix.size:
            break
        bound = sum(bond[each] for bond, each in zip(bonds, train.ranks, strict=True))
        is_exact = bound <= _EXACT * bonds[0][0]
        plans = (plan for plan in all_plans(train) if len(plan.steps) == train.cores)
        if rank == 1 or is_exact or min(x.operations for x in plans) <= 2 * kernel.matrix.size:
            bounds[train] = bound
        if is_exact:
            break
    if not bounds:
        return
    # The loss at the two ends says how much an error of a given norm costs.
    ends = list(bounds)[:: max(1, len(bounds) - 1)]
    costs = [
        kernel.loss(shape.unpad([to_matrix(tt_svd(matrix, x))])) / (bounds[x] or 1) for x in ends
    ]
    for train, bound in bounds.items():
        cost = np.interp(train.parameters, [each.parameters for each in ends], costs)
        ranks = train.ranks[0] if len(set(train.ranks)) == 1 else train.ranks
        yield _Fit(Train(train.cores, ranks, "balanced"), train.parameters, float(cost * bound))


def _design(trains: Sequence[Train], factors: dict[str, Any]) -> Design:
    has_factors = [train.factoring == "balanced" and train.cores > 1 for train in trains]
    first, last = trains[0], trains[-1]
    recurrent = {} if last == first else {f"recurrent_{k}": v for k, v in vars(last).items()}
    return Design(
        **vars(first),
        **recurrent,
        input_factors=factors.get("input_factors") if has_factors[0] else None,
        gate_unit_factors=factors.get("gate_unit_factors") if any(has_factors) else None,
    )
