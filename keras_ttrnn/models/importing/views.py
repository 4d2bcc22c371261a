"""Follow each number of the file's tensors to its place in a Keras tensor.

The file is traced at one batch size and length. Every number of every Keras tensor then has an
address, and an ONNX tensor is a `View`: an array of addresses. An operator that only moves numbers
moves those addresses, and makes no layer. Only when arithmetic needs a view does it become layers,
and most often it has by then returned to the order of a Keras tensor, and needs none.
"""

import array
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.maths.graph.nodes import UnsupportedError

Addresses = NDArray[np.int64]

ZERO = 0  # The address of the constant 0, so that padding a view with zeros means just that.
NONE = -1  # The example of a constant, and the step of a constant or a vector.


@dataclass(frozen=True, eq=False)
class View:
    """A tensor that depends on the inputs. Any other is a NumPy array.

    Attributes:
        is_sole: Whether nothing else reads its numbers, so that their layer may still be changed.
    """

    addresses: Addresses
    is_sole: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape


@dataclass(frozen=True, eq=False)
class Block:
    """A Keras tensor, `(batch, features)` or `(batch, steps, features)`, or else constants."""

    tensor: Tensor
    start: int
    shape: tuple[int, ...]

    @property
    def addresses(self) -> Addresses:
        return self.start + np.arange(math.prod(self.shape)).reshape(self.shape)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.tensor, np.ndarray)

    @property
    def is_free(self) -> bool:
        """Whether it takes any length."""
        return not self.is_constant and self.tensor.shape[1] is None


class Places(NamedTuple):
    """Where some addresses lie: an array of their shape for each."""

    block: Addresses
    example: Addresses
    step: Addresses
    feature: Addresses


class AddressBook:
    """Holds the blocks of one trace, whose batch has so many examples."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self.blocks = [Block(np.zeros(1), ZERO, (1,))]
        # For each block: its start, its rank, its steps, its width, and whether it is free.
        self._table = array.array("q", (ZERO, 1, 1, 1, False))

    def add(self, tensor: Tensor, steps: int | None = None) -> Addresses:
        """Give addresses to a Keras tensor, which has so many `steps` in this trace."""
        middle = [steps or tensor.shape[1]] if len(tensor.shape) == 3 else []
        return self._added(tensor, (self.batch, *middle, tensor.shape[-1]))

    def addresses(self, value: Any) -> Addresses:
        """Return those of a view, or give some to a constant."""
        if isinstance(value, View):
            return value.addresses
        own = self._added(np.ravel(value).astype(np.float32), (np.size(value),))
        return np.where(np.equal(value, 0), ZERO, own.reshape(np.shape(value)))

    def places(self, addresses: Addresses) -> Places:
        block, start, rank, steps, width, _ = self._looked_up(addresses)
        row, feature = np.divmod(addresses - start, width)
        example, step = np.divmod(row, steps)
        example, step = np.where(rank > 1, example, NONE), np.where(rank > 2, step, NONE)
        return Places(block, example, step, feature)

    def is_free(self, addresses: Addresses) -> NDArray[np.bool_]:
        """Say of each whether it lies in a sequence of any length."""
        return self._looked_up(addresses)[-1].astype(bool)

    def free_axes(self, addresses: Addresses) -> list[int]:
        return varying_axes(np.where(self.is_free(addresses), self.places(addresses).step, NONE))

    def whole_block(self, addresses: Addresses) -> Block | None:
        """Return the block whose numbers these are, all of them and in their order."""
        block: Block = self.blocks[self.places(addresses.ravel()[:1]).block[0]]
        is_whole = np.array_equal(addresses.ravel(), block.addresses.ravel())
        return block if is_whole and not block.is_constant else None

    def by_example(self, addresses: Addresses, axes: Sequence[int]) -> Addresses:
        """Return flat positions as `(batch, lines, length)`. A line runs along the `axes`."""
        positions = np.arange(addresses.size).reshape(addresses.shape)
        lines: Any = np.moveaxis(positions, axes, range(-len(axes), 0))
        lines = lines.reshape(-1, math.prod(addresses.shape[axis] for axis in axes))
        examples = self.places(addresses.ravel()[lines]).example.max(1)
        if self.batch > 1 and (examples == NONE).any():  # Padding. The batch has an axis, then.
            others = [size for axis, size in enumerate(addresses.shape) if axis not in axes]
            at = next(iter(varying_axes(examples.reshape(others))), 0)
            examples = np.indices(others)[at].ravel()
        if len(lines) % self.batch:
            raise UnsupportedError("it mixes the examples of a batch")
        order = np.argsort(examples, kind="stable") if self.batch > 1 else slice(None)
        return np.reshape(lines[order], (self.batch, -1, lines.shape[1]))

    def _added(self, tensor: Tensor, shape: tuple[int, ...]) -> Addresses:
        last = self.blocks[-1]
        self.blocks.append(block := Block(tensor, last.start + math.prod(last.shape), shape))
        sizes = len(shape), math.prod(shape[1:-1]), shape[-1]
        self._table.extend((block.start, *sizes, block.is_free))
        return block.addresses

    def _looked_up(self, addresses: Addresses) -> list[Addresses]:
        """Return the number of each one's block, and that block's entries in the table."""
        table = np.frombuffer(self._table, np.int64).reshape(-1, 5)
        block = np.searchsorted(table[:, 0], addresses, side="right") - 1
        return [block, *(column[block] for column in table.T)]


def varying_axes(numbers: Addresses) -> list[int]:
    """Return the axes along which examples or steps differ. `NONE` differs from nothing."""
    lowest = np.where(numbers == NONE, np.iinfo(np.int64).max, numbers)
    return [axis for axis in range(numbers.ndim) if (numbers.max(axis) > lowest.min(axis)).any()]
