"""Check the arguments that users and saved configs give to layers."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, TypeGuard

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.maths.tt.designs import FACTORINGS, Design, Train
from keras_ttrnn.maths.tt.shapes import LAYOUTS, choose_factors, default_gate_rank

FORMAT_VERSION = 1

MAX_CORES = 8
MAX_WIDTH = 2**24
MAX_PARAMETERS = 2**28

_WEIGHT_OPTIONS = "initializer", "regularizer", "constraint"
# A cell's TT arguments, and their defaults.
DESIGN = asdict(Design(cores=2, rank=4, layout="merged", factoring="balanced"))

Rank = int | Sequence[int]
Factors = Sequence[int] | None
InputShape = Sequence[int | None]
Config = dict[str, object]
# An activation, an initializer, a regularizer or a constraint: itself, its name or its config.
Identifier = Callable[..., Tensor] | str | Config | None


def take_format_version(config: Config) -> None:
    """Remove `format_version` from a layer's arguments, and check that it can be read."""
    check_format_version(config.pop("format_version", FORMAT_VERSION))


def check_format_version(version: object) -> None:
    if not _is_integer(version) or version < 1:
        raise ValueError(
            "The layer's config is damaged: `format_version` must be a positive integer. "
            f"Received: format_version={version!r}"
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This layer was saved in format version {version}, and this keras_ttrnn reads "
            f"versions up to {FORMAT_VERSION}. Upgrade keras-ttrnn to load it."
        )


def integer(name: str, value: object, maximum: int = MAX_WIDTH) -> int:
    """Return `value` as a plain `int`, which JSON can hold."""
    if not _is_integer(value) or not 1 <= value <= maximum:
        raise ValueError(
            f"`{name}` must be an integer from 1 to {maximum:,}. Received: {name}={value!r}"
        )
    return int(value)


def rate(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"`{name}` must be at least 0 and below 1. Received: {name}={value!r}")
    return float(value)


def train(cores: object, rank: object, factoring: object, prefix: str = "") -> Train:
    """Return a kernel's kind of train. Its arguments' names start with `prefix`."""
    cores = integer(f"{prefix}cores", cores, MAX_CORES)
    if not isinstance(factoring, str) or factoring not in FACTORINGS:
        raise ValueError(
            f"`{prefix}factoring` must be one of {FACTORINGS}. "
            f"Received: {prefix}factoring={factoring!r}"
        )
    if factoring == "low_rank" and cores > 2:
        raise ValueError(
            f"A low-rank matrix has two cores. Remove `{prefix}cores`, or use "
            f"{prefix}factoring='balanced'. Received: {prefix}cores={cores}"
        )
    if not _is_sequence(rank):
        return Train(cores, integer(f"{prefix}rank", rank), str(factoring))
    if len(rank) != cores - 1:
        raise ValueError(
            f"`{prefix}rank` must be one integer, or one for each of the {cores - 1} bonds between "
            f"{cores} cores. Received: {prefix}rank={rank!r}"
        )
    return Train(cores, tuple(integer(f"{prefix}rank", bond) for bond in rank), str(factoring))


def factor_list(name: str, value: object, train: Train) -> tuple[int, ...] | None:
    """Check factors as far as is possible before the width is known."""
    if value is None:
        return None
    if train.factoring == "low_rank":
        raise ValueError(
            f"A low-rank matrix has no factors to choose. Remove `{name}`, or use "
            f"factoring='balanced'. Received: {name}={value!r}"
        )
    cores = train.cores
    if not _is_sequence(value) or len(value) != cores:
        raise ValueError(
            f"`{name}` must hold one factor for each core; change it or `cores`. "
            f"Received: {name}={value!r}, cores={cores}"
        )
    return tuple(integer(name, factor) for factor in value)


def factors(name: str, value: object, width: int, train: Train) -> tuple[int, ...] | None:
    """Return the given factors if they fit `width`, or chosen ones if none are given."""
    given, cores = factor_list(name, value, train), train.cores
    if given is None:
        return None if train.factoring == "low_rank" else choose_factors(width, cores)
    if not width <= math.prod(given) <= 2 * width:
        raise ValueError(
            f"`{name}` must multiply to the width, {width}, or to at most twice that (the rest is "
            f"padding); {choose_factors(width, cores)} would do. Received: {name}={given}, whose "
            f"product is {math.prod(given)}"
        )
    return given


def input_width(input_shape: InputShape) -> int:
    width = input_shape[-1]
    if width is None or not 1 <= width <= MAX_WIDTH:
        raise ValueError(
            f"The input's last axis must have a known size from 1 to {MAX_WIDTH:,}. "
            f"Received: input_shape={tuple(input_shape)}"
        )
    return int(width)


def check_parameters(name: str, count: int) -> None:
    if count > MAX_PARAMETERS:
        raise ValueError(
            f"The cores of `{name}` would hold {count:,} numbers, over the limit of "
            f"{MAX_PARAMETERS:,}. Lower `rank` or the size, or raise `cores`."
        )


def weight_options(*weights: str) -> tuple[str, ...]:
    """Return the names of the initializer, regularizer and constraint of each weight."""
    return tuple(f"{weight}_{kind}" for weight in weights for kind in _WEIGHT_OPTIONS)


def set_options(layer: keras.layers.Layer, weight: str, *options: Identifier) -> None:
    """Give a layer the initializer, regularizer and constraint of one weight, in that order."""
    for kind, option in zip(_WEIGHT_OPTIONS, options, strict=True):
        setattr(layer, f"{weight}_{kind}", getattr(keras, f"{kind}s").get(option))


def config_of(layer: keras.layers.Layer, *names: str) -> Config:
    """Return the named attributes as plain JSON."""

    def plain(name: str) -> object:
        value, kind = getattr(layer, name), name.rpartition("_")[2]
        if value is not None and kind in ("activation", *_WEIGHT_OPTIONS):
            return getattr(keras, f"{kind}s").serialize(value)
        return list(value) if _is_sequence(value) else value

    return {name: plain(name) for name in names}


def train_config(layer: keras.layers.Layer, *names: str) -> Config:
    """Return a layer's kind of train, the named attributes and the format version."""
    config = config_of(layer, "cores", "rank", "factoring", *names)
    return {**config, "format_version": FORMAT_VERSION}


def activity_config(layer: keras.layers.Layer) -> Config:
    """Serialize the activity regularizer, which Keras 2's `Layer.get_config` leaves out."""
    return {} if layer.activity_regularizer is None else config_of(layer, "activity_regularizer")


def _is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_sequence(value: object) -> TypeGuard[Sequence[object]]:
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    return is_vector or isinstance(value, list | tuple | range)


def cell_design(arguments: dict[str, Any], units: int, gates: int) -> Design:
    """Check the arguments that shape a cell's two kernels, and fill in the factors and gate rank.

    A `recurrent_` argument that was omitted stays None, and so follows the input kernel's.
    """
    given = Design(**DESIGN | arguments)
    own = train(given.cores, given.rank, given.factoring)
    design = replace(given, **vars(own))
    values = ((name, getattr(given, f"recurrent_{name}")) for name in vars(own))
    chosen = {name: value for name, value in values if value is not None}
    if "cores" in chosen:
        integer("recurrent_cores", chosen["cores"], MAX_CORES)
    recurrent = train(**vars(design.recurrent_train) | chosen, prefix="recurrent_")
    design = replace(design, **{f"recurrent_{name}": vars(recurrent)[name] for name in chosen})

    layout, gate_rank, merged_factors = given.layout, given.gate_rank, given.gate_unit_factors
    if layout not in LAYOUTS:
        raise ValueError(f"`layout` must be one of {LAYOUTS}. Received: layout={layout!r}")
    for name, its_layout in (("gate_rank", "gate_core"), ("gate_unit_factors", "merged")):
        if layout != its_layout and (value := getattr(given, name)) is not None:
            raise ValueError(
                f"`{name}` applies to layout={its_layout!r} only; remove it or change the layout. "
                f"Received: {name}={value!r}, layout={layout!r}"
            )
    if layout == "gate_core":
        gate_rank = default_gate_rank(own.ranks, gates) if gate_rank is None else gate_rank
        gate_rank = integer("gate_rank", gate_rank, gates)

    # The factors of the units are for the recurrent kernel, unless only the other has any.
    factored = max(recurrent, own, key=lambda x: (x.factoring == "balanced") * min(x.cores, 2))
    unit_factors = factors("unit_factors", given.unit_factors, units, factored)
    if layout == "merged":
        if merged_factors is None and gates == 1:
            merged_factors = unit_factors
        merged_factors = factors("gate_unit_factors", merged_factors, gates * units, factored)
    return replace(
        design,
        layout=str(layout),
        gate_rank=gate_rank,
        input_factors=factor_list("input_factors", given.input_factors, own),
        unit_factors=unit_factors,
        gate_unit_factors=merged_factors,
    )
