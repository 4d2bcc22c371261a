"""Sequences that are runs of one array's rows, so that overlapping windows cost no memory."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Sequences:
    """It is indexed like an array of `(sequences, steps, features)`, and copies only what is asked.

    >>> rows = np.arange(4, dtype="float32")[:, None]
    >>> Sequences(rows, starts=np.array([0, 1]), lengths=np.array([3, 2]))[:][..., 0]
    array([[ 0.,  1.,  2.],
           [ 1.,  2., nan]], dtype=float32)

    Attributes:
        rows: `(rows, features)`, all finite. It holds no row of another split but a window's past.
        steps: The length, if every sequence of every split has that one.
    """

    rows: NDArray[np.float32]
    starts: NDArray[np.int64]
    lengths: NDArray[np.int64]
    steps: int | None = None

    @classmethod
    def of(cls, pieces: Sequence[NDArray[np.float32]]) -> Self:
        """Return sequences of any lengths, given each one's rows."""
        lengths = np.array([len(piece) for piece in pieces], np.int64)
        return cls(np.concatenate(pieces), np.cumsum(lengths) - lengths, lengths)

    @property
    def shape(self) -> tuple[int, int | None, int]:
        return len(self), self.steps, self.rows.shape[1]

    @functools.cached_property
    def successors(self) -> NDArray[np.int64]:
        """For each window, the one that starts where it ends, or else -1."""
        by_start = np.full(len(self.rows) + 1, -1)
        by_start[self.starts] = np.arange(len(self))
        return np.asarray(by_start[self.starts + self.lengths])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Any) -> NDArray[np.float32]:
        """Return some sequences, with rows of NaN after those that are shorter than the longest."""
        starts, lengths = self.starts[chosen][:, None], self.lengths[chosen][:, None]
        offsets = np.arange(lengths.max())
        batch: NDArray[np.float32] = self.rows.take(starts + offsets, axis=0, mode="clip")
        batch[offsets >= lengths] = np.nan
        return batch
