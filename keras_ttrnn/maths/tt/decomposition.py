"""Pass between a dense matrix and the cores of its train."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.tt.shape import TTShape

Array = NDArray[np.floating[Any]]


def to_matrix(cores: Sequence[Array]) -> Array:
    """Multiply out a train."""

    def merge(left: Array, right: Array) -> Array:
        merged = np.einsum("aiob,bjpc->aijopc", left, right, optimize=True)
        bond, i, j, o, p, next_bond = merged.shape
        result: Array = merged.reshape(bond, i * j, o * p, next_bond)
        return result

    return functools.reduce(merge, cores)[0, :, :, 0]


def root_mean_square(cores: Sequence[Array]) -> float:
    """Return the root mean square of a train's matrix, without building the matrix."""
    gram = np.ones((1, 1))
    for core in cores:
        entries = core.shape[1] * core.shape[2]
        gram = np.einsum("ab,aioc,biod->cd", gram, core, core, optimize=True) / entries
    return float(np.sqrt(gram.item()))


def balanced(cores: Sequence[Array]) -> list[Array]:
    """Rescale the cores to one norm, which leaves their matrix as it is and trains better."""
    norms = np.array([np.linalg.norm(core) for core in cores])
    if not norms.all():
        return list(cores)
    mean = np.exp(np.log(norms).mean())
    return [core * (mean / norm) for core, norm in zip(cores, norms, strict=True)]


def tt_svd(matrix: Array, shape: TTShape) -> list[Array]:
    """Return cores of this shape whose train is close to `matrix` (Oseledets, 2011).

    The train is exact if the ranks allow. Every core but the last has orthonormal columns, when
    read as a matrix with one column for each channel of its right bond. Channels beyond what the
    matrix can fill are zero.
    """
    rest, cores = by_core(matrix, shape), []
    for left, inputs, outputs, right in shape.core_shapes[:-1]:
        u, s, vt = np.linalg.svd(rest.reshape(left * inputs * outputs, -1), full_matrices=False)
        spare = max(0, right - len(s))
        cores.append(np.pad(u[:, :right], [(0, 0), (0, spare)]).reshape(left, inputs, outputs, -1))
        rest = np.pad(s[:right, None] * vt[:right], [(0, spare), (0, 0)])
    return [*cores, rest.reshape(shape.core_shapes[-1])]


def truncation_losses(matrix: Array, shape: TTShape) -> list[Array]:
    """Return, for each bond, the squared error of cutting it alone to rank 0, 1, 2 and so on.

    Their sum over the bonds bounds the squared error of `tt_svd`, and equals it for two cores.
    """
    digits, losses = by_core(matrix, shape), []
    for bond in range(1, shape.cores):
        unfolded = digits.reshape(math.prod(digits.shape[: 2 * bond]), -1)
        energies = np.linalg.svd(unfolded, compute_uv=False) ** 2
        losses.append(np.append(np.cumsum(energies[::-1])[::-1], 0))
    return losses


def by_core(matrix: Array, shape: TTShape) -> Array:
    """(rows, columns) -> (input factor 0, output factor 0, input factor 1, ...)"""
    digits = matrix.reshape(*shape.input_factors, *shape.output_factors)
    return digits.transpose([k + side for k in range(shape.cores) for side in (0, shape.cores)])
