"""Multiply a train out, and fit a train to a dense matrix."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.tt.shapes import KernelShape, TTShape

Array = NDArray[np.floating]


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


Indices = NDArray[np.integer]

_MAX_EVALUATIONS = 100


@dataclass(frozen=True, eq=False)
class Weighted:
    """A matrix in which an error E costs `trace(E.T @ rows @ E @ columns)`.

    Attributes:
        rows, columns: Positive definite. A vector stands for a diagonal matrix.
        mean: The typical input. A bias can take up an error's product with it, at no cost.
    """

    matrix: Array
    rows: Array
    columns: Array
    mean: Array

    @classmethod
    def evenly(cls, matrix: Array) -> "Weighted":
        """Let an error cost the square of its norm over the matrix's."""
        rows, columns = matrix.shape
        share = 1 / (np.sum(matrix**2) or 1)
        return cls(matrix, np.full(rows, share), np.ones(columns), np.zeros(rows))

    def loss(self, approximation: Array) -> float:
        error = approximation - self.matrix
        return float(np.sum(error * self._weigh(error)))

    def low_rank_losses(self) -> Array:
        """Return the least loss of a matrix of rank 0, 1, 2 and so on."""
        return np.append(np.cumsum(self._svd[1][::-1] ** 2)[::-1], 0)

    def low_rank(self, rank: int) -> Array:
        """Return the matrix of this rank that has the least loss."""
        u, s, vt = self._svd
        rank = min(rank, int(np.sum(s > 1e-12 * s[0])))
        left = self.matrix @ _times(_root(self.columns), vt[:rank].T) / s[:rank]
        return np.asarray(left @ (_times(_root(self.rows), u[:, :rank]).T @ self.matrix))

    def in_train(self, shape: KernelShape) -> Array:
        """Return a matrix that the train can hold: TT-SVD, moved downhill by L-BFGS."""
        from scipy.optimize import minimize  # It is slow to import.

        start = balanced(tt_svd(shape.pad(self.matrix)[0], shape.train))
        ends = np.cumsum([core.size for core in start])[:-1]

        def cores_of(values: Array) -> list[Array]:
            return list(map(np.reshape, np.split(values, ends), shape.train.core_shapes))

        def loss(values: Array) -> tuple[float, Array]:
            cores = cores_of(values)
            error = shape.unpad([to_matrix(cores)]) - self.matrix
            slope = self._weigh(error) / first
            slopes = _core_gradients(cores, by_core(shape.pad(2 * slope)[0], shape.train))
            return float(np.sum(error * slope)), np.concatenate(slopes, axis=None)

        values = np.concatenate(start, axis=None)
        if first := self.loss(shape.unpad([to_matrix(start)])):
            options = {"maxfun": _MAX_EVALUATIONS}
            values = minimize(loss, values, jac=True, method="L-BFGS-B", options=options).x
        return shape.unpad([to_matrix(cores_of(values))])

    def of_rows(self, kept: Indices) -> tuple["Weighted", float]:
        """Return the best matrix that reads these inputs alone, and its loss."""
        if len(kept) == len(self.matrix):
            return self, 0.0
        rows, padded = _full(self.rows)[kept], np.zeros_like(self.matrix)
        padded[kept] = np.linalg.solve(rows[:, kept], rows @ self.matrix)
        fewer = Weighted(padded[kept], rows[:, kept], self.columns, self.mean[kept])
        return fewer, self.loss(padded)

    def of_columns(self, kept: Indices) -> "Weighted":
        if len(kept) == self.matrix.shape[1]:
            return self
        columns = self.columns[np.ix_(*[kept] * self.columns.ndim)]
        return Weighted(self.matrix[:, kept], self.rows, columns, self.mean)

    def _weigh(self, error: Array) -> Array:
        return _times(self.rows, _times(self.columns, error.T).T)

    @functools.cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        scaled = _times(_root(self.columns).T, self.matrix.T).T
        return np.linalg.svd(_times(_root(self.rows).T, scaled), full_matrices=False)


def least_useful_first(readers: Sequence[tuple[Weighted, Indices]]) -> dict[int, float]:
    """Order some inputs by dropping, again and again, the one that the rest best stand in for.

    Each maps to the loss it adds. This is Hassibi and Stork's optimal brain surgeon, on
    whole rows.

    Args:
        readers: Each matrix that reads the inputs, and the row at which it reads each.
    """
    states = []
    for reader, rows in readers:
        inverse = np.linalg.inv(_full(reader.rows))[np.ix_(rows, rows)]
        states.append((inverse, _times(_root(reader.columns).T, reader.matrix[rows].T).T))
    left, order = list(range(len(readers[0][1]))), {}
    while left:
        costs = sum(np.sum(w[left] ** 2, 1) / inverse[left, left] for inverse, w in states)
        dropped = left.pop(int(np.argmin(costs)))
        order[dropped] = float(np.min(costs))
        for inverse, w in states:
            shares = inverse[:, dropped] / inverse[dropped, dropped]
            w -= np.outer(shares, w[dropped])
            inverse -= np.outer(shares, inverse[dropped])
    return order


def _core_gradients(cores: list[Array], slope: Array) -> list[Array]:
    """Take a gradient with respect to the matrix, laid out by core, to each core."""
    slopes, before = [], np.ones((1, 1))
    for index, core in enumerate(cores):
        after = np.ones((1, 1))
        for later in cores[:index:-1]:
            after = np.tensordot(later, after, 1).reshape(len(later), -1)
        flat = slope.reshape(len(before), math.prod(core.shape[1:3]), -1)
        slopes.append(np.tensordot(before.T, flat, 1) @ after.T)
        before = np.tensordot(before, core, 1).reshape(-1, core.shape[-1])
    return slopes


def _times(weights: Array, matrix: Array) -> Array:
    return weights[:, None] * matrix if weights.ndim == 1 else weights @ matrix


def _root(weights: Array) -> Array:
    return np.sqrt(weights) if weights.ndim == 1 else np.linalg.cholesky(weights)


def _full(weights: Array) -> Array:
    return np.diag(weights) if weights.ndim == 1 else weights
