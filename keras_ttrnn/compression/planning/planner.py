"""Decide each layer's width and trains, and make the model that has them."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.compression.goal import Goal
from keras_ttrnn.compression.measuring import sensitivity
from keras_ttrnn.compression.planning import options
from keras_ttrnn.compression.planning.narrowing import Narrower, trace_units
from keras_ttrnn.compression.planning.options import Option
from keras_ttrnn.compression.planning.weighted_layer import WeightedLayer
from keras_ttrnn.compression.preparing.candidates import Candidate
from keras_ttrnn.models.rebuilding import Rebuilder
from keras_ttrnn.models.subclassed import make_loadable
from keras_ttrnn.models.twins import count_parameters
from keras_ttrnn.tt.decomposition import Array

Plan = list[tuple[WeightedLayer, Option]]

_SHARES = (1, 0.75, 0.5, 0.375, 0.25, 0.1875, 0.125)
_RESOLUTION = 1.02  # Of the size that just fits a device.
_LANES = 4  # Widths are multiples of this, which vectorize and factor well.
# Distillation wins back most of what is lost in a recurrent layer, in a table or by dropping units,
# but little of the rank that a dense layer lacks. This was chosen on a character model.
_DENSE_WEIGHT = 20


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
        replaceable: Sequence[Candidate],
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
            return self._within(goal.max_params, may_balance=True)[1]
        plan = []
        for layer in self.layers:
            choices = options.options_by_rank(layer.matrices, layer.candidate.kernels, self._cores)
            if goal.rank is not None:
                plan.append((layer, options.at_rank(choices, goal.rank)))
            else:
                plan.append((layer, options.within_tolerance(choices, goal.tolerance or 0)))
        return plan

    def fitting(self, fits: Callable[[Plan], bool], most: int) -> Plan | None:
        """Return the plan of at most so many parameters that loses least, and that `fits`."""
        found = []
        for may_balance in (True, False):  # Without, there is less work and less scratch memory.
            low, high = self._smallest(may_balance), most
            while low <= high:
                size = round((low * high) ** 0.5)
                loss, plan = self._within(size, may_balance)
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

    def narrowed(
        self, shares: Iterable[float], multiple: int
    ) -> Iterator[tuple[list[WeightedLayer], float]]:
        """Yield the layers with each share of their units, and what dropping the others loses."""
        replaceable = {id(each.candidate.layer) for each in self.layers}
        reads = trace_units(self._model, replaceable) if self._is_measured else {}
        return Narrower(self.layers, reads).at_shares(shares, multiple)

    def _smallest(self, may_balance: bool) -> int:
        return self.fixed + min(each.smallest for each in self._widths(may_balance))

    def _within(self, most: int, may_balance: bool) -> tuple[float, Plan]:
        spare, plans = most - self.fixed, []
        for width in self._widths(may_balance):
            if width.smallest <= spare:
                chosen = options.spend(width.options, spare)
                loss = width.loss + sum(each.loss for each in chosen)
                plans.append((loss, list(zip(width.layers, chosen, strict=True))))
        return min(plans, key=lambda each: each[0])

    def _narrowings(self, may_balance: bool) -> list[_Narrowed]:
        return [
            _Narrowed(layers, loss, [self._weighted_options(x, may_balance) for x in layers])
            for layers, loss in self._cuts
        ]

    @functools.cached_property
    def _cuts(self) -> list[tuple[list[WeightedLayer], float]]:
        return list(self.narrowed(_SHARES, _LANES))

    def _weighted_options(self, layer: WeightedLayer, may_balance: bool) -> list[Option]:
        candidate = layer.candidate
        is_dense = not (layer.matrices.is_recurrent or candidate.is_table or candidate.taps > 1)
        weight = _DENSE_WEIGHT if is_dense and self._is_measured else 1
        choices = options.options_for_budget(layer, self._cores, may_balance)
        return [replace(each, losses=(weight * each.loss,)) for each in choices]
