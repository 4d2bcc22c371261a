"""Check the arguments that shape a cell's two kernels, and fill in those that follow."""

from dataclasses import replace
from typing import Any

from keras_ttrnn.layers import arguments
from keras_ttrnn.maths.tt.designs import Design
from keras_ttrnn.maths.tt.layouts import LAYOUTS, default_gate_rank


def cell_design(units: int, gates: int, **given: Any) -> Design:
    """A `recurrent_` argument that was left out stays None, and so follows the input kernel's."""
    design = _with_plain_trains(Design(**given))
    layout, gate_rank, merged_factors = given["layout"], design.gate_rank, design.gate_unit_factors
    if layout not in LAYOUTS:
        raise ValueError(f"`layout` must be one of {LAYOUTS}. Received: layout={layout!r}")
    if layout != "gate_core":
        arguments.refuse_unused("gate_rank", gate_rank, "gate_core", layout)
    elif gate_rank is None:
        gate_rank = default_gate_rank(design.train.ranks, gates)
    else:
        gate_rank = arguments.integer("gate_rank", gate_rank, gates)

    # The factors of the units are for the recurrent kernel, unless only the other has any.
    trains = design.recurrent_train, design.train
    factored = max(trains, key=lambda train: (train.factoring == "balanced") * min(train.cores, 2))
    unit_factors = arguments.factors("unit_factors", design.unit_factors, units, factored)
    if layout != "merged":
        arguments.refuse_unused("gate_unit_factors", merged_factors, "merged", layout)
    elif merged_factors is None and gates == 1:
        merged_factors = unit_factors
    else:
        name = "gate_unit_factors"
        merged_factors = arguments.factors(name, merged_factors, gates * units, factored)
    return replace(
        design,
        layout=str(layout),
        gate_rank=gate_rank,
        input_factors=arguments.factor_list("input_factors", design.input_factors, design.train),
        unit_factors=unit_factors,
        gate_unit_factors=merged_factors,
    )


def _with_plain_trains(design: Design) -> Design:
    """Check both trains, and hold their arguments in types that JSON can."""
    train = arguments.train(design.cores, design.rank, design.factoring)
    design = replace(design, cores=train.cores, rank=train.rank, factoring=train.factoring)
    given = {
        name: value
        for name in ("cores", "rank", "factoring")
        if (value := getattr(design, f"recurrent_{name}")) is not None
    }
    if "cores" in given:
        arguments.integer("recurrent_cores", given["cores"], arguments.MAX_CORES)
    recurrent = arguments.train(**vars(design.recurrent_train) | given, prefix="recurrent_")
    return replace(design, **{f"recurrent_{name}": getattr(recurrent, name) for name in given})
