"""The designs that meet a budget, as one hyperparameter.

Separate hyperparameters for cores, rank and layout would make a tuner spend trials on points over
the budget, and on different points that are one model. So the points are listed from shapes alone,
smallest first, and the tuner picks a place in the list.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import BACKEND
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.gru import TTGRUCell
from keras_ttrnn.maths.tt.designs import Design, Matrices, factorings
from keras_ttrnn.maths.tt.shapes import LAYOUTS

kt: Any = extras.require("keras_tuner", "tuning")
if BACKEND == "tensorflow":  # There, keras-tuner imports it in each trial.
    extras.require("tensorboard", "tuning")

MAX_POINTS = 20_000

Trial: TypeAlias = kt.engine.trial.Trial
Point = dict[str, Any]  # The arguments of one model, by name.

_LABEL = re.compile(r"cores=\d+, rank=")


def choose(
    hp: kt.HyperParameters,
    layer: type,
    units: int,
    inputs: int,
    *,
    max_params: int | None = None,
    max_operations: int | None = None,
    cores: Sequence[int] = (2, 3),
    ranks: Sequence[int] = (1, 2, 3, 4, 6, 8, 12, 16),
    rank_per_bond: bool = False,
    layouts: Sequence[str] = LAYOUTS,
    vary_factors: bool = True,
    other_params: int | Callable[[Point], int] = 0,
    use_bias: bool = True,
    reset_after: bool = True,
    name: str = "tt",
) -> Point:
    """Return a layer's TT arguments for this trial. Call it inside `build_model(hp)`.

    Examples:
        >>> from keras_ttrnn import TTLSTM
        >>> choose(kt.HyperParameters(), TTLSTM, 256, 28, cores=[2], ranks=[4], vary_factors=False)
        {'cores': 2, 'rank': 4, 'layout': 'merged'}

    Args:
        hp: The trial's `HyperParameters`.
        layer: The class of a TT layer or cell.
        units, inputs: Its width and its input's. For `TTEmbedding`: `output_dim`, `input_dim`.
        max_params: The most parameters of the layer, together with `other_params`.
        max_operations: The most multiplications and additions of its products, for one step.
        cores, ranks, layouts: The values to try, which may make at most 20,000 points.
        rank_per_bond: Whether the bonds of a train may differ in rank.
        vary_factors: Whether to try up to three factorings besides the default one.
        other_params: The rest of the model: a count, or a function of the TT arguments.
        use_bias, reset_after: Those of the layer, which change its count.
        name: The hyperparameter's. Give each layer its own. If `units` is searched too, give
            each value its own, in a `conditional_scope`.
    """
    matrices = _matrices(layer, units, inputs, use_bias, reset_after)
    values = [tuple(np.atleast_1d(each).tolist()) for each in (cores, ranks, layouts)]
    designs = _designs(matrices, *values, rank_per_bond, vary_factors)
    others = other_params if callable(other_params) else lambda _: other_params
    sizes = {each: each.parameters(matrices) + others(each.arguments()) for each in designs}
    fitting = _within(designs, "parameters", max_params, sizes.__getitem__)
    fitting = _within(fitting, "operations", max_operations, lambda d: d.operations(matrices))
    return pick(hp, name, [each.arguments() for each in sorted(fitting, key=sizes.__getitem__)])


def pick(hp: kt.HyperParameters, name: str, points: Sequence[Point]) -> Point:
    """Return the point that this trial's hyperparameter `name` stands for."""
    labels = list(map(label_of, points))
    chosen = hp.Choice(name, labels)
    # keras-tuner keeps the values that it first saw under a name, and ignores any others.
    if not any(getattr(entry, "values", None) == labels for entry in hp.space):
        raise kt.errors.FatalValueError(
            f"The search already has other points under the name {name!r}. If the ranks, sizes or "
            "budget have changed, restore them or use another directory. If this is a second "
            "layer, give it its own `name`."
        )
    return dict(points[labels.index(chosen) if chosen else 0])


def nearest_first(values: Sequence[object], value: object) -> list[object]:
    place = values.index(value)
    return [values[i] for i in sorted(range(len(values)), key=lambda i: abs(i - place))]


def recorded_count(trial: Trial, name: str) -> int | None:
    return round(trial.metrics.get_last_value(name)) if trial.metrics.exists(name) else None


def is_label(value: object) -> bool:
    return isinstance(value, str) and _LABEL.match(value) is not None


def parse(label: str) -> Point:
    """Return the arguments that a label spells out."""
    call = cast(ast.Call, ast.parse(f"layer({label})", mode="eval").body)
    return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}


def label_of(point: Point) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in point.items())


def _matrices(layer: type, units: int, inputs: int, use_bias: bool, reset_after: bool) -> Matrices:
    units, inputs = arguments.integer("units", units), arguments.integer("inputs", inputs, 2**31)
    if layer in (TTDense, TTEmbedding):
        return Matrices(inputs, units, units * (use_bias and layer is TTDense))
    cell = getattr(layer, "cell_class", layer)
    if not isinstance(cell, type) or not issubclass(cell, TTCell):
        raise ValueError(f"`layer` must be the class of a TT layer or cell. Received: {layer!r}")
    biases = use_bias * (2 if issubclass(cell, TTGRUCell) and reset_after else 1)
    return Matrices(inputs, units, biases * cell.gate_count * units, cell.gate_count, True)


@functools.lru_cache(maxsize=16)
def _designs(
    matrices: Matrices,
    cores: tuple[int, ...],
    ranks: tuple[int, ...],
    layouts: tuple[str, ...],
    rank_per_bond: bool,
    vary_factors: bool,
) -> list[Design]:
    """Return one design for each distinct model."""
    if not cores or not ranks or not layouts or not set(layouts) <= set(LAYOUTS):
        raise ValueError(
            f"`cores`, `ranks` and `layouts` must not be empty, and layouts are {LAYOUTS}. "
            f"Received: cores={cores}, ranks={ranks}, layouts={layouts}"
        )
    # With one gate, the layouts are one model.
    usable = layouts if matrices.gates > 1 else ("merged" if matrices.is_recurrent else None,)
    everything = (
        Design(count, rank, layout, **factors)
        for count in sorted(arguments.integer("cores", c, arguments.MAX_CORES) for c in cores)
        for rank in _ranks(ranks, count, rank_per_bond)
        for layout in usable
        for factors in itertools.islice(
            factorings(matrices, count, layout), None if vary_factors else 1
        )
    )
    designs = list(itertools.islice(everything, MAX_POINTS + 1))
    if len(designs) > MAX_POINTS:
        raise ValueError(f"The space has over {MAX_POINTS:,} points. Try fewer cores or ranks.")
    distinct: dict[object, Design] = {}
    for design in designs:
        distinct.setdefault(design.kernels(matrices), design)
    return list(distinct.values())


def _ranks(ranks: Sequence[int], cores: int, per_bond: bool) -> Iterator[int | tuple[int, ...]]:
    ranks = sorted(arguments.integer("rank", rank) for rank in ranks)
    return itertools.product(ranks, repeat=cores - 1) if per_bond and cores > 2 else iter(ranks)


def _within(
    designs: list[Design], unit: str, budget: int | None, cost: Callable[[Design], int]
) -> list[Design]:
    if budget is None:
        return designs
    if fitting := [design for design in designs if cost(design) <= budget]:
        return fitting
    raise kt.errors.FatalValueError(
        f"No point fits in {budget:,} {unit}: the smallest has {min(map(cost, designs)):,}."
    )
