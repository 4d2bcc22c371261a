"""Check the arguments that users and saved configs give to layers."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from keras_ttrnn.maths.tt.designs import FACTORINGS, Design, Train
from keras_ttrnn.maths.tt.shapes import LAYOUTS, choose_factors, default_gate_rank

FORMAT_VERSION = 1

MAX_CORES = 8
MAX_WIDTH = 2**24
MAX_PARAMETERS = 2**28

Rank = int | Sequence[int]
Factors = Sequence[int] | None


def take_format_version(config: dict[str, Any]) -> None:
    """Remove it from a layer's arguments, and refuse one that this release cannot read."""
    check_format_version(config.pop("format_version", FORMAT_VERSION))


def check_format_version(version: Any) -> None:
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


def integer(name: str, value: Any, maximum: int = MAX_WIDTH) -> int:
    """Return `value` as a plain `int`, which JSON can hold."""
    if not _is_integer(value) or not 1 <= value <= maximum:
        raise ValueError(
            f"`{name}` must be an integer from 1 to {maximum:,}. Received: {name}={value!r}"
        )
    return int(value)


def rate(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"`{name}` must be at least 0 and below 1. Received: {name}={value!r}")
    return float(value)


def train(cores: Any, rank: Any, factoring: Any, prefix: str = "") -> Train:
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


def factor_list(name: str, value: Any, train: Train) -> tuple[int, ...] | None:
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


def factors(name: str, value: Any, width: int, train: Train) -> tuple[int, ...] | None:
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


def input_width(input_shape: Sequence[int | None]) -> int:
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


def refuse_dense_only(kwargs: dict[str, Any]) -> None:
    """Take out the twin's arguments that need a dense matrix. Only their defaults pass."""
    for name in ("lora_rank", "lora_alpha", "quantization_config", "sparse"):
        value = kwargs.pop(name, None)
        if value is not None and value is not False:
            raise ValueError(
                f"`{name}` applies to a dense matrix, which a TT layer does not hold. Remove it, "
                f"or use it on `keras_ttrnn.expand(model)`. Received: {name}={value!r}"
            )


def refuse_unused(name: str, value: Any, its_layout: str, layout: str) -> None:
    if value is not None:
        raise ValueError(
            f"`{name}` applies to layout={its_layout!r} only; remove it or change the layout. "
            f"Received: {name}={value!r}, layout={layout!r}"
        )


def train_config(layer: Any, *names: str) -> dict[str, Any]:
    """Return a layer's format version, kind of train and the named attributes, as plain JSON."""
    values = {name: getattr(layer, name) for name in ("cores", "rank", "factoring", *names)}
    plain = {name: list(value) if _is_sequence(value) else value for name, value in values.items()}
    return {**plain, "format_version": FORMAT_VERSION}


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def cell_design(units: int, gates: int, **given: Any) -> Design:
    """A `recurrent_` argument that was left out stays None, and so follows the input kernel's."""
    design = _with_plain_trains(Design(**given))
    layout, gate_rank, merged_factors = given["layout"], design.gate_rank, design.gate_unit_factors
    if layout not in LAYOUTS:
        raise ValueError(f"`layout` must be one of {LAYOUTS}. Received: layout={layout!r}")
    if layout != "gate_core":
        refuse_unused("gate_rank", gate_rank, "gate_core", layout)
    elif gate_rank is None:
        gate_rank = default_gate_rank(design.train.ranks, gates)
    else:
        gate_rank = integer("gate_rank", gate_rank, gates)

    # The factors of the units are for the recurrent kernel, unless only the other has any.
    trains = design.recurrent_train, design.train
    factored = max(trains, key=lambda train: (train.factoring == "balanced") * min(train.cores, 2))
    unit_factors = factors("unit_factors", design.unit_factors, units, factored)
    if layout != "merged":
        refuse_unused("gate_unit_factors", merged_factors, "merged", layout)
    elif merged_factors is None and gates == 1:
        merged_factors = unit_factors
    else:
        name = "gate_unit_factors"
        merged_factors = factors(name, merged_factors, gates * units, factored)
    return replace(
        design,
        layout=str(layout),
        gate_rank=gate_rank,
        input_factors=factor_list("input_factors", design.input_factors, design.train),
        unit_factors=unit_factors,
        gate_unit_factors=merged_factors,
    )


def _with_plain_trains(design: Design) -> Design:
    """Check both trains, and hold their arguments in types that JSON can."""
    own = train(design.cores, design.rank, design.factoring)
    design = replace(design, cores=own.cores, rank=own.rank, factoring=own.factoring)
    given = {
        name: value
        for name in ("cores", "rank", "factoring")
        if (value := getattr(design, f"recurrent_{name}")) is not None
    }
    if "cores" in given:
        integer("recurrent_cores", given["cores"], MAX_CORES)
    recurrent = train(**vars(design.recurrent_train) | given, prefix="recurrent_")
    return replace(design, **{f"recurrent_{name}": getattr(recurrent, name) for name in given})
