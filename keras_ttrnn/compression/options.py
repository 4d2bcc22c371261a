"""The ways to hold a layer, and the choice among them for a rank, a tolerance or a budget."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from keras_ttrnn.compression.candidates import WeightedLayer
from keras_ttrnn.maths.tt.decomposition import Array, Weighted, to_matrix, truncation_losses, tt_svd
from keras_ttrnn.maths.tt.designs import Design, Matrices, Train, factorings
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.maths.tt.shapes import KernelShape

_DENSE = Train(1, (), "balanced")
_EXACT = 1e-8  # The square of a relative error.


@dataclass(frozen=True)
class Option:
    """One way to hold a layer.

    Attributes:
        design: None for the layer as it is.
        losses: What each matrix loses. In `options_by_rank` it is a bound on the square of its
            relative error, which for two cores is exact.
    """

    design: Design | None
    parameters: int
    losses: tuple[float, ...] = ()

    @property
    def loss(self) -> float:
        return sum(self.losses)


class _Fit(NamedTuple):
    train: Train
    parameters: int
    loss: float


Priced = TypeVar("Priced", _Fit, Option)


def options_by_rank(matrices: Matrices, kernels: Sequence[Array], cores: int) -> list[Option]:
    """Return the layer as it is, and every smaller design of balanced trains of one rank."""
    layout = "merged" if matrices.is_recurrent else None
    designs = [Design(cores, 1, layout, **each) for each in factorings(matrices, cores, layout)]
    distinct = {design.kernels(matrices): design for design in reversed(designs)}
    found = [Option(None, matrices.parameters)]
    for design in sorted(distinct.values(), key=designs.index):
        found += _at_each_rank(matrices, kernels, design)
    return found


def at_rank(choices: Sequence[Option], rank: int) -> Option:
    """Return the most faithful design of this rank, or the dense layer if none shrinks it."""
    fitting = [each for each in choices if each.design and max(each.design.train.ranks) == rank]
    return min(fitting, key=lambda each: each.loss, default=choices[0])


def within_tolerance(choices: Sequence[Option], tolerance: float) -> Option:
    fitting = [each for each in choices if max(each.losses, default=0) <= tolerance**2]
    return min(fitting, key=lambda each: each.parameters)


def _at_each_rank(matrices: Matrices, kernels: Sequence[Array], design: Design) -> Iterator[Option]:
    if design.parameters(matrices) >= matrices.parameters:
        return
    shapes = design.kernels(matrices)
    losses = [
        truncation_losses(shape.pad(kernel)[0] / (np.linalg.norm(kernel) or 1), shape.train)
        for shape, kernel in zip(shapes, kernels, strict=True)
    ]
    full = np.max([shape.train.full_ranks for shape in shapes], axis=0).tolist()
    for rank in range(1, max(full) + 1):
        ranks = tuple(min(rank, most) for most in full)
        sized = replace(design, rank=rank if len(set(ranks)) == 1 else ranks)
        if sized.parameters(matrices) >= matrices.parameters:
            return
        squares = (sum(bond[min(rank, len(bond) - 1)] for bond in bonds) for bonds in losses)
        yield Option(sized, sized.parameters(matrices), tuple(map(float, squares)))


def options_for_budget(layer: WeightedLayer, cores: int, may_balance: bool) -> list[Option]:
    """Return, from the smallest, each way to hold a layer that no smaller one matches.

    Each kernel has its own kind of train and rank.

    Args:
        may_balance: Whether to try balanced trains. They use each weight several times in a step.
    """
    matrices = layer.matrices
    layout = "merged" if matrices.is_recurrent else None

    @functools.cache
    def fits(kernel: Weighted, shape: KernelShape) -> list[_Fit]:
        low_rank = _low_rank(kernel) if cores == 2 else ()
        balanced = _balanced(kernel, shape) if may_balance else ()
        return _pareto_front([_Fit(_DENSE, kernel.matrix.size, 0), *low_rank, *balanced])

    found = [Option(None, matrices.parameters)] if layer.is_whole else []
    for factors in factorings(matrices, cores, layout):
        shapes = Design(cores, 1, layout, **factors).kernels(matrices)
        for each in itertools.product(*map(fits, layer.kernels, shapes)):
            trains, sizes, losses = zip(*each, strict=True)
            found.append(Option(_design(trains, factors), sum(sizes) + matrices.biases, losses))
    return _pareto_front([*found, *_without_dead_taps(layer)])


def lossless(layer: WeightedLayer) -> Option:
    """Return the layer with dense matrices, less any taps that are all zeros."""
    dense = Option(None if layer.is_whole else Design(1, ()), layer.matrices.parameters)
    found = [dense, *itertools.islice(_without_dead_taps(layer), 1)]
    return min(found, key=lambda each: each.parameters)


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


def _pareto_front(choices: Iterable[Priced]) -> list[Priced]:
    front: list[Priced] = []
    for each in sorted(choices, key=lambda each: (each.parameters, each.loss)):
        if not front or each.loss < front[-1].loss:
            front.append(each)
    return front


def _without_dead_taps(layer: WeightedLayer) -> Iterator[Option]:
    """A first core of a few numbers picks the live taps. The rest is dense, or of low rank."""
    matrices, taps, live = layer.matrices, layer.candidate.taps, layer.live_taps
    if not 0 < live < taps:
        return
    channels, filters = matrices.inputs // taps, matrices.units
    design = Design(2, live, None, (taps, channels), (1, filters))
    yield Option(design, design.parameters(matrices), (0,))
    for train, _, loss in _low_rank(*layer.kernels):
        design = Design(3, (live, *train.ranks), None, (taps, channels, 1), (1, 1, filters))
        yield Option(design, design.parameters(matrices), (loss,))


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
