"""Rows of an array that stay on disk."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


class Store:
    """A file that is closed once nothing reads from it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        weakref.finalize(self, file.close)


@dataclass(frozen=True)
class StoredRows:
    """Reads the rows that are asked for. A memory map would come to hold every one that it read.

    Attributes:
        starts: Where each row lies in the file.
    """

    store: Store
    starts: Sequence[int]
    row_shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, indices: Any) -> NDArray[Any]:
        rows = np.empty((len(indices), *self.row_shape), self.dtype)
        for row, index in zip(rows.reshape(len(rows), -1), indices, strict=True):
            self.store.file.seek(self.starts[index])
            row[:] = np.frombuffer(self.store.file.read(row.nbytes), self.dtype)
        return rows
