"""Balanced trains of one rank for a whole layer, which `rank` and `tolerance` choose among."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from keras_ttrnn.tt.decomposition import Array, truncation_losses
from keras_ttrnn.tt.designs import Design, Matrices, factorings


@dataclass(frozen=True)
class Option:
    """One way to hold a layer.

    Attributes:
        design: None for the layer as it is.
        losses: What each matrix loses. Here it is a bound on the square of its relative error,
            which for two cores is exact.
    """

    design: Design | None
    parameters: int
    losses: tuple[float, ...] = ()

    @property
    def loss(self) -> float:
        return sum(self.losses)


def options(matrices: Matrices, kernels: Sequence[Array], cores: int) -> list[Option]:
    """Return the layer as it is, and then every design that is smaller, by factoring and rank."""
    layout = "merged" if matrices.is_recurrent else None
    designs = [Design(cores, 1, layout, **each) for each in factorings(matrices, cores, layout)]
    distinct = {design.kernels(matrices): design for design in reversed(designs)}
    found = [Option(None, matrices.parameters)]
    for design in sorted(distinct.values(), key=designs.index):
        found += _by_rank(matrices, kernels, design)
    return found


def at_rank(choices: Sequence[Option], rank: int) -> Option:
    """Return the most faithful design of this rank, or the dense layer if none shrinks it."""
    fitting = [each for each in choices if each.design and max(each.design.train.ranks) == rank]
    return min(fitting, key=lambda each: each.loss, default=choices[0])


def within_tolerance(choices: Sequence[Option], tolerance: float) -> Option:
    fitting = [each for each in choices if max(each.losses, default=0) <= tolerance**2]
    return min(fitting, key=lambda each: each.parameters)


def _by_rank(matrices: Matrices, kernels: Sequence[Array], design: Design) -> Iterator[Option]:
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
        sized = dataclasses.replace(design, rank=rank if len(set(ranks)) == 1 else ranks)
        if sized.parameters(matrices) >= matrices.parameters:
            return
        squares = (sum(bond[min(rank, len(bond) - 1)] for bond in bonds) for bonds in losses)
        yield Option(sized, sized.parameters(matrices), tuple(map(float, squares)))
