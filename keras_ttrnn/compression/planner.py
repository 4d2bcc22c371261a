"""Decide each layer's width and trains, and make the model that has them."""

import bisect
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from keras_ttrnn.compression import options, sensitivity
from keras_ttrnn.compression.candidates import CandidateLayer, WeightedLayer
from keras_ttrnn.compression.narrowing import Narrower, trace_units
from keras_ttrnn.compression.options import Option
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.tt.decomposition import Array
from keras_ttrnn.models.rebuilding import Rebuilder
from keras_ttrnn.models.subclassed import make_loadable
from keras_ttrnn.models.twins import count_parameters

Plan = list[tuple[WeightedLayer, Option]]

_SHARES = (1, 0.75, 0.5, 0.375, 0.25, 0.1875, 0.125, 0)  # Of the hidden units. A layer keeps a few.
_FINE_SHARES = [share / 256 for share in range(1, 257)]
_ENTRANTS = 4
_RESOLUTION = 1.02  # Of the size that just fits a device.
_LANES = 4  # Widths are multiples of this, which vectorize and factor well.
# Distillation wins back most of what is lost in a recurrent layer, in a table or by dropping units,
# but little of the rank that a dense layer lacks. This was chosen on a character model.
_DENSE_WEIGHT = 20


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
        if self.has_limits and not given:
            return
        if len(given) != 1:
            raise ValueError(
                "Give exactly one of `max_params`, `max_error`, `rank` and `tolerance`, or a "
                f"device's limits. Received: {given}"
            )
        ((name, value),) = given.items()
        number = float(value) if isinstance(value, numbers.Real) else math.nan
        if name in ("rank", "max_params"):
            arguments.integer(name, value, 2**62)
        elif not 0 <= number <= 1:
            raise ValueError(f"`{name}` must be from 0 to 1. Received: {name}={value!r}")


def describe(plan: Plan) -> str:
    """Return a text that differs between the plans of one model."""
    return repr([(layer.matrices.units, option.design) for layer, option in plan])


@dataclass(frozen=True)
class _Narrowed:
    """The layers at one share of their units, what dropping the rest loses, and their options."""

    layers: list[WeightedLayer]
    loss: float
    options: list[list[Option]]

    @property
    def smallest(self) -> int:
        return sum(choices[0].parameters for choices in self.options)


class Planner:
    """Plans for one model.

    Args:
        curvatures: What `sensitivity.measure` found for the replaceable layers, if there is data.
    """

    def __init__(
        self,
        model: keras.Model,
        replaceable: Sequence[CandidateLayer],
        curvatures: Sequence[Array] | None,
        cores: int,
    ) -> None:
        self._model, self._cores, self._is_measured = model, cores, curvatures is not None
        weighed = zip(replaceable, sensitivity.weigh(replaceable, curvatures), strict=True)
        self.layers = [WeightedLayer.of(each, kernels) for each, kernels in weighed]
        self._widths = functools.cache(self._narrowings)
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
        plan = []
        for layer in self.layers:
            choices = options.options_by_rank(layer.matrices, layer.candidate.kernels, self._cores)
            if goal.rank is not None:
                plan.append((layer, options.at_rank(choices, goal.rank)))
            else:
                plan.append((layer, options.within_tolerance(choices, goal.tolerance or 0)))
        return plan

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
            return [(layer, options.lossless(layer)) for layer in layers]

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
        return self.fixed + min(each.smallest for each in self._widths(may_balance))

    def _within(self, most: int, may_balance: bool) -> list[tuple[float, Plan]]:
        """Return the best plan of each width that fits, and its loss, from the least loss."""
        spare, plans = most - self.fixed, []
        for width in self._widths(may_balance):
            if width.smallest <= spare:
                chosen = options.spend(width.options, spare)
                loss = width.loss + sum(each.loss for each in chosen)
                plans.append((loss, list(zip(width.layers, chosen, strict=True))))
        return sorted(plans, key=lambda each: each[0])

    def _narrowings(self, may_balance: bool) -> list[_Narrowed]:
        return [
            _Narrowed(layers, loss, [self._weighted_options(x, may_balance) for x in layers])
            for layers, loss in self._cuts
        ]

    @functools.cached_property
    def _cuts(self) -> list[tuple[list[WeightedLayer], float]]:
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
        choices = options.options_for_budget(layer, self._cores, may_balance)
        return [replace(each, losses=(weight * each.loss,)) for each in choices]
