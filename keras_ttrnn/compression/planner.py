"""Decide each layer's width and trains for a rank, a tolerance or a budget, and build the model."""

import bisect
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from keras_ttrnn.compression.candidates import CandidateLayer, Narrower, WeightedLayer, trace_units
from keras_ttrnn.compression.teacher import weigh_kernels
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.decomposition import Array, Weighted, to_matrix, truncation_losses, tt_svd
from keras_ttrnn.maths.tt.designs import Design, Matrices, Train, factorings
from keras_ttrnn.maths.tt.plans import all_plans
from keras_ttrnn.maths.tt.shapes import KernelShape
from keras_ttrnn.models.twins import Rebuilder, count_parameters, make_loadable

_DENSE = Train(1, (), "balanced")
_EXACT = 1e-8  # The square of a relative error.
_SHARES = (1, 0.75, 0.5, 0.375, 0.25, 0.1875, 0.125, 0)  # Of the hidden units. A layer keeps a few.
_FINE_SHARES = [share / 256 for share in range(1, 257)]
_ENTRANTS = 4  # The most plans in a race.
_RESOLUTION = 1.02  # Of the size that just fits a device.
_LANES = 4  # Widths are multiples of this, which vectorize and factor well.
# Distillation wins back most of what is lost in a recurrent layer, in a table or by dropping units,
# but little of the rank that a dense layer lacks. This was chosen on a character model.
_DENSE_WEIGHT = 20


@dataclass(frozen=True)
class Option:
    """One way to hold a layer.

    Attributes:
        design: None for the layer as it is.
        losses: What each matrix loses. In `_at_each_rank` it is a bound on the square of its
            relative error, which for two cores is exact.
    """

    design: Design | None
    parameters: int
    losses: tuple[float, ...] = ()

    @property
    def loss(self) -> float:
        return sum(self.losses)


class _Fit(NamedTuple):
    """One way to hold a kernel."""

    train: Train
    parameters: int
    loss: float


Priced = TypeVar("Priced", _Fit, Option)


Plan = list[tuple[WeightedLayer, Option]]


@dataclass(frozen=True)
class Goal:
    """What the user asks for."""

    rank: int | None = None
    max_params: int | None = None
    tolerance: float | None = None
    max_error: float | None = None
    limits: Limits | None = None

    @property
    def has_limits(self) -> bool:
        return self.limits is not None and self.limits.has_any

    def __post_init__(self) -> None:
        given = {name: x for name, x in vars(self).items() if x is not None and name != "limits"}
        if self.has_limits and given.keys() - {"max_params"}:
            raise ValueError(f"A device's limits go with `max_params` alone. Received: {given}")
        if len(given) != 1 and not self.has_limits:
            raise ValueError(
                "Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`, or a "
                f"device's limits. Received: {given}"
            )
        for name, value in given.items():
            if name in ("rank", "max_params"):
                arguments.integer(name, value, 2**62)
            elif not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
                raise ValueError(f"`{name}` must be from 0 to 1. Received: {name}={value!r}")


def _by_rank_or_tolerance(layer: WeightedLayer, cores: int, goal: Goal) -> Option:
    """Choose among balanced trains of one rank. Keep the layer as it is if none shrinks it."""
    matrices, kernels = layer.matrices, layer.candidate.kernels
    layout, whole = "merged" if matrices.is_recurrent else None, Option(None, matrices.parameters)
    designs: dict[object, Design] = {}
    for factors in factorings(matrices, cores, layout):
        design = Design(cores, 1, layout, **factors)
        designs.setdefault(design.kernels(matrices), design)
    choices = [each for x in designs.values() for each in _at_each_rank(matrices, kernels, x)]
    if goal.tolerance is not None:
        fitting = [each for each in choices if max(each.losses) <= goal.tolerance**2]
        return min(fitting, key=lambda each: each.parameters, default=whole)
    fitting = [
        each for each in choices if each.design and max(each.design.train.ranks) == goal.rank
    ]
    return min(fitting, key=lambda each: each.loss, default=whole)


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


def _options_for_budget(layer: WeightedLayer, cores: int, may_balance: bool) -> list[Option]:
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


def _lossless(layer: WeightedLayer) -> Option:
    """Return the layer with dense matrices, less any taps that are all zeros."""
    dense = Option(None if layer.is_whole else Design(1, ()), layer.matrices.parameters)
    found = [dense, *itertools.islice(_without_dead_taps(layer), 1)]
    return min(found, key=lambda each: each.parameters)


def _spend(layers: Sequence[Sequence[Option]], budget: int) -> list[Option]:
    """Start every layer at its smallest, then keep buying the best gain for each parameter."""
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


def describe(plan: Plan) -> str:
    """Return a text that differs between the plans of one model."""
    return repr([(layer.matrices.units, option.design) for layer, option in plan])


class Planner:
    """Plans for one model.

    Args:
        curvatures: What `measure_curvatures` found for the replaceable layers, if there is data.
    """

    def __init__(
        self,
        model: keras.Model,
        replaceable: Sequence[CandidateLayer],
        curvatures: Sequence[Array] | None,
        cores: int,
    ) -> None:
        self._model, self._cores, self._is_measured = model, cores, curvatures is not None
        weighed = zip(replaceable, weigh_kernels(replaceable, curvatures), strict=True)
        self.layers = [WeightedLayer.of(each, kernels) for each, kernels in weighed]
        self._options = functools.cache(self._weighted_options)
        self.fixed = count_parameters(model) - sum(each.matrices.parameters for each in replaceable)

    @property
    def smallest(self) -> int:
        """The fewest parameters that a model can have."""
        return self._smallest(may_balance=True)

    def plan(self, goal: Goal) -> Plan:
        if goal.max_params is not None:
            if self.smallest > goal.max_params:
                raise ValueError(
                    f"No model fits in {goal.max_params:,} parameters: the smallest possible has "
                    f"{self.smallest:,}. More `cores` may go lower."
                )
            return self._within(goal.max_params, may_balance=True)[0][1]
        return [(layer, _by_rank_or_tolerance(layer, self._cores, goal)) for layer in self.layers]

    def entrants(self, budget: int) -> list[Plan]:
        """Return plans that are worth trying out: the likeliest widths, and the narrower model."""
        ranked = [plan for _, plan in self._within(budget, may_balance=True)]
        likeliest = [plan for plan in ranked[1:] if any(option.loss for _, option in plan)]
        plans = [ranked[0], *likeliest[: _ENTRANTS - 2], self.narrower(budget)]
        return list({describe(plan): plan for plan in plans if plan}.values())

    def narrower(self, budget: int) -> Plan | None:
        """Return the widest model that fits with every matrix whole, if one does."""

        @functools.cache
        def at(share: float) -> Plan:
            layers, _ = self._narrower.at(self._narrower.widths(share, multiple=1))
            return [(layer, _lossless(layer)) for layer in layers]

        def size(share: float) -> int:
            return self.fixed + sum(option.parameters for _, option in at(share))

        fitting = bisect.bisect_right(_FINE_SHARES, budget, key=size)
        return at(_FINE_SHARES[fitting - 1]) if fitting else None

    def fitting(self, fits: Callable[[Plan], bool], most: int) -> Plan | None:
        """Return the plan of at most so many parameters that loses least, and that `fits`."""
        found = []
        for may_balance in (True, False):  # Without, there is less work and less scratch memory.
            low, high = self._smallest(may_balance), most
            while low <= high:
                size = round((low * high) ** 0.5)
                loss, plan = self._within(size, may_balance)[0]
                if fits(plan):
                    found.append((loss, plan))
                    low = math.ceil(size * _RESOLUTION)
                else:
                    high = math.floor(size / _RESOLUTION)
        return min(found, key=lambda each: each[0])[1] if found else None

    def build(self, plan: Plan) -> Rebuilder:
        """Return a rebuilder whose `copy` gives the new model, and any layer of it."""
        twins, weights, widths = {}, {}, {}
        for layer, option in plan:
            if option.design is not None:
                key, candidate, sizes = id(layer.candidate.layer), layer.candidate, layer.matrices
                twins[key] = functools.partial(candidate.twin, option.design, sizes.units)
                weights[key] = layer.fitted(option.design, self._is_measured)
                if sizes.inputs != candidate.matrices.inputs:
                    widths[key] = sizes.inputs // candidate.taps
        rebuilder = Rebuilder(twins, lambda old, new: new.approximate(weights[id(old)]), widths)
        make_loadable(rebuilder.rebuild(self._model))
        return rebuilder

    def _smallest(self, may_balance: bool) -> int:
        cuts = ([self._options(x, may_balance)[0] for x in layers] for layers, _ in self._cuts)
        return self.fixed + min(sum(each.parameters for each in options) for options in cuts)

    def _within(self, most: int, may_balance: bool) -> list[tuple[float, Plan]]:
        """Return the loss and the best plan of each width that fits, with the least loss first."""
        spare, plans = most - self.fixed, []
        for layers, lost in self._cuts:
            chosen = _spend([self._options(layer, may_balance) for layer in layers], spare)
            if sum(each.parameters for each in chosen) <= spare:
                loss = lost + sum(each.loss for each in chosen)
                plans.append((loss, list(zip(layers, chosen, strict=True))))
        return sorted(plans, key=lambda each: each[0])

    @functools.cached_property
    def _cuts(self) -> list[tuple[list[WeightedLayer], float]]:
        """The layers at each share of their units, and what dropping the others loses."""
        widths = dict.fromkeys(self._narrower.widths(share, _LANES) for share in _SHARES)
        return list(map(self._narrower.at, widths))

    @functools.cached_property
    def _narrower(self) -> Narrower:
        replaceable = {id(each.candidate.layer) for each in self.layers}
        reads = trace_units(self._model, replaceable) if self._is_measured else {}
        return Narrower(self.layers, reads)

    def _weighted_options(self, layer: WeightedLayer, may_balance: bool) -> list[Option]:
        candidate = layer.candidate
        is_dense = not (layer.matrices.is_recurrent or candidate.is_table or candidate.taps > 1)
        weight = _DENSE_WEIGHT if is_dense and self._is_measured else 1
        choices = _options_for_budget(layer, self._cores, may_balance)
        return [replace(each, losses=(weight * each.loss,)) for each in choices]
