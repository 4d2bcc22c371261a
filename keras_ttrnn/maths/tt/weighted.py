"""Fit a train to a matrix when some errors cost more than others."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.tt.decomposition import Array, balanced, by_core, to_matrix, tt_svd
from keras_ttrnn.maths.tt.layouts import KernelShape

Indices = NDArray[np.integer[Any]]

_SWEEPS = 100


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
        from scipy.optimize import minimize  # Not at the top, which every user imports.

        start = balanced(tt_svd(shape.pad(self.matrix)[0], shape.train))
        ends = np.cumsum([core.size for core in start])[:-1]

        def cores_of(values: Array) -> list[Array]:
            return list(map(np.reshape, np.split(values, ends), shape.train.core_shapes))

        def loss(values: Array) -> tuple[float, Array]:
            cores = cores_of(values)
            error = shape.unpad([to_matrix(cores)]) - self.matrix
            slope = self._weigh(error) / first
            slopes = _core_slopes(cores, by_core(shape.pad(2 * slope)[0], shape.train))
            return float(np.sum(error * slope)), np.concatenate(slopes, axis=None)

        values = np.concatenate(start, axis=None)
        if first := self.loss(shape.unpad([to_matrix(start)])):
            values = minimize(
                loss, values, jac=True, method="L-BFGS-B", options={"maxfun": _SWEEPS}
            ).x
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
    def _svd(self) -> Any:
        scaled = _times(_root(self.columns).T, self.matrix.T).T
        return np.linalg.svd(_times(_root(self.rows).T, scaled), full_matrices=False)


def least_useful_first(readers: Sequence[tuple[Weighted, Indices]]) -> dict[int, float]:
    """Order some inputs by dropping, again and again, the one that the rest best stand in for.

    Each comes with what its turn loses. This is Hassibi and Stork's optimal brain surgeon, on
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


def _core_slopes(cores: list[Array], slope: Array) -> list[Array]:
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
