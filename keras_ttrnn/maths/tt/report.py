"""Describe a kernel's plan beside the dense kernel that it replaces."""

from keras_ttrnn.maths.tt.layouts import KernelShape
from keras_ttrnn.maths.tt.plan import Plan


def describe(name: str, kernel: KernelShape, plan: Plan, batch_size: int) -> str:
    """Return the core shapes, the order of contraction and the cost of one step of a batch."""
    columns = kernel.gates * kernel.units
    dense = kernel.inputs * columns
    trains = f"{kernel.trains} trains with " if kernel.trains > 1 else ""
    lines = [
        f"{name}: {kernel.inputs} x {columns}",
        f"  {trains}cores {' '.join(map(str, kernel.train.core_shapes))}",
        f"  order {plan.order}",
    ]
    for step in plan.steps:
        group = "+".join(map(str, step.cores))
        sizes = f"sums {step.contracted}, yields {step.produced}"
        lines.append(f"    core {group:<6} {step.equation:<12} {sizes}")
    rows = batch_size * kernel.trains
    figures = {
        "parameters": (kernel.parameters, dense),
        "operations a step": (rows * plan.operations, 2 * batch_size * dense),
        "operations a sequence": (kernel.trains * plan.merge_operations, 0),
        "largest intermediate": (batch_size * plan.largest_intermediate, batch_size * columns),
    }
    lines.append(f"  {'':<22}{'TT':>15}{'dense':>15}")
    lines += [f"  {label:<22}{ours:>15,}{theirs:>15,}" for label, (ours, theirs) in figures.items()]
    return "\n".join(lines)
