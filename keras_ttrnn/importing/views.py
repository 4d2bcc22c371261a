"""Follow each number of the file's tensors to its place in a Keras tensor.

The file is traced at one batch size and length. Every number of every Keras tensor then has an
address, and an ONNX tensor is a `View`: an array of addresses. An operator that only moves numbers
moves those addresses, and makes no layer. Only when arithmetic needs a view does it become layers,
and most often it has by then returned to the order of a Keras tensor, and needs none.
"""

import collections
import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.backend.compat import Tensor, keras
from keras_ttrnn.graph.nodes import UnsupportedError
from keras_ttrnn.layers.plumbing import Elementwise, ReflectionPadding1D, Steps, Take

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


class Tracer:
    """Holds the blocks, and turns addresses into layers."""

    def __init__(self, batch: int) -> None:
        self.batch = batch
        self.blocks = [Block(np.zeros(1), ZERO, (1,))]
        self._names: set[str] = set()
        self._tensors: dict[Any, Tensor] = {}

    def free_name(self, wanted: str) -> str:
        """Return the nearest that Keras allows. Its own depend on what else the process made."""
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", wanted)
        stem = stem if stem[:1].isalnum() else f"x{stem}"
        names = (f"{stem}_{number}" if number else stem for number in itertools.count())
        self._names.add(name := next(each for each in names if each not in self._names))
        return name

    def layer(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        return kind(*args, **kwargs, name=self.free_name(kind.__name__.lower()))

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
        starts = np.array([each.start for each in self.blocks])
        block = np.searchsorted(starts, addresses, side="right") - 1
        sizes = [(len(x.shape), math.prod(x.shape[1:-1]), x.shape[-1]) for x in self.blocks]
        rank, steps, width = (each[block] for each in np.transpose(sizes))
        row, feature = np.divmod(addresses - starts[block], width)
        example, step = np.divmod(row, steps)
        example, step = np.where(rank > 1, example, NONE), np.where(rank > 2, step, NONE)
        return Places(block, example, step, feature)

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

    def tensor(self, addresses: Addresses) -> Tensor:
        """Return the Keras tensor for `(batch, features)` or `(batch, steps, features)`."""
        key = addresses.shape, hashlib.sha256(addresses.tobytes()).digest()
        if key not in self._tensors:
            self._tensors[key] = self._made(addresses)
        return self._tensors[key]

    def _made(self, addresses: Addresses) -> Tensor:
        if len(addresses) == self.batch and (block := self.whole_block(addresses)):
            if block.shape == addresses.shape:
                return block.tensor
            if addresses.ndim == 3:
                steps = -1 if block.is_free else addresses.shape[1]
                return self.layer(keras.layers.Reshape, (steps, addresses.shape[2]))(block.tensor)
        places = self._of_one_example(addresses)
        if addresses.ndim == 2:
            return self._vector(places)
        return self._sequence(places, addresses)

    def _added(self, tensor: Tensor, shape: tuple[int, ...]) -> Addresses:
        last = self.blocks[-1]
        self.blocks.append(Block(tensor, last.start + math.prod(last.shape), shape))
        return self.blocks[-1].addresses

    def _of_one_example(self, addresses: Addresses) -> Places:
        """Return the places for the first example, which must be like those for every other."""
        places = self.places(addresses)
        own = np.arange(len(addresses)).reshape(-1, *[1] * (addresses.ndim - 1))
        is_constant = places.example == NONE
        is_alike = all(((x == x[0]) | is_constant).all() for x in (places.step, places.feature))
        if (
            len(addresses) != self.batch
            or not is_alike
            or ((places.example != own) > is_constant).any()
        ):
            raise UnsupportedError("it mixes the examples of a batch")
        return Places(*(each[0] for each in places))

    def _vector(self, places: Places) -> Tensor:
        pieces, features = {}, places.feature.copy()
        keys = list(zip(places.block.tolist(), places.step.tolist(), strict=True))
        taken = collections.Counter(number for number, _ in set(keys))
        for index, (number, step) in enumerate(keys):
            block = self.blocks[number]
            is_flat = step != NONE and not block.is_free and taken[number] > 1
            if is_flat:
                features[index] += step * block.shape[2]
                keys[index] = key = number, NONE
            if (key := keys[index]) not in pieces and not block.is_constant:
                flatten = self.layer(keras.layers.Flatten) if is_flat else None
                pieces[key] = flatten(block.tensor) if flatten else self._picked(block, step)
        if not pieces:  # Constants alone, which need some tensor for the size of the batch.
            first = next(block for block in self.blocks if not block.is_constant)
            pieces[NONE, NONE] = self._picked(first, 0)
        return self._joined(pieces, keys, features, places.block)

    def _sequence(self, places: Places, addresses: Addresses) -> Tensor:
        """Each feature must come from one feature of one block, at any of its steps, or be zero."""
        first = (places.block != ZERO).argmax(0), np.arange(places.block.shape[1])
        blocks, features, is_padding = places.block[first], places.feature[first], places.block == 0
        is_regular = (is_padding | ((places.block == blocks) & (places.feature == features))).all()
        steps = np.where(is_padding, NONE, np.maximum(places.step, 0))
        keys = list(zip(blocks.tolist(), map(tuple, steps.T.tolist()), strict=True))
        data = [key for key in dict.fromkeys(keys) if not self.blocks[key[0]].is_constant]
        if is_regular and data and not any(NONE in x for n, x in set(keys) - set(data) if n):
            pieces = {key: self._timed(self.blocks[key[0]], np.array(key[1])) for key in data}
            if all(piece is not None for piece in pieces.values()):
                return self._joined(pieces, keys, features, blocks)
        if any(self.blocks[number].is_free for number in np.unique(places.block)):
            raise UnsupportedError("it rearranges the steps of a sequence")
        if (block := self.whole_block(addresses.swapaxes(1, 2))) and len(block.shape) == 3:
            return self.layer(keras.layers.Permute, (2, 1))(block.tensor)
        flat = self.tensor(addresses.reshape(self.batch, -1))
        return self.layer(keras.layers.Reshape, addresses.shape[1:])(flat)

    def _joined(
        self, pieces: dict[Any, Tensor], keys: list[Any], features: Addresses, blocks: Addresses
    ) -> Tensor:
        """Return, for each key, that feature of its piece. A key with none is a constant's."""
        tensors = list(pieces.values())
        ends = np.cumsum([0, *(each.shape[-1] for each in tensors)])
        starts = dict(zip(pieces, ends, strict=False))
        x = self.layer(keras.layers.Concatenate)(tensors) if tensors[1:] else tensors[0]
        is_data = np.array([key in pieces for key in keys])
        indices = np.where(is_data, [starts.get(key, 0) for key in keys] + features, 0)
        if not np.array_equal(indices, np.arange(ends[-1])):
            x = self.layer(Take, indices)(x)
        if is_data.all():
            return x
        offsets = [
            0.0 if from_data else float(self.blocks[number].tensor[feature])
            for from_data, number, feature in zip(is_data, blocks, features, strict=True)
        ]
        scale = (1.0 * is_data).tolist() if is_data.any() else 0.0
        return self.layer(keras.layers.Rescaling, scale, offsets)(x)

    def _picked(self, block: Block, step: int) -> Tensor:
        """Return one step as a vector. It counts from the nearer end, as the length may be free."""
        if len(block.shape) == 2:
            return block.tensor
        count = block.shape[1]
        return self.layer(Steps, step if 2 * step < count - 1 else step - count)(block.tensor)

    def _timed(self, block: Block, steps: Addresses) -> Tensor:
        """Return these steps of a block, or None if no layer takes just those."""
        real = np.flatnonzero(steps != NONE)
        if len(real) < len(steps):
            x = (
                self._timed(block, steps[real[0] : real[-1] + 1])
                if np.ptp(real) < len(real)
                else None
            )
            padding = int(real[0]), int(len(steps) - 1 - real[-1])
            return x if x is None else self.layer(keras.layers.ZeroPadding1D, padding)(x)
        count = block.shape[1] if len(block.shape) == 3 else 0
        first, last, every = int(steps[0]), int(steps[-1]), np.arange(count)
        if np.array_equal(steps, every):
            return block.tensor
        if not np.ptp(steps):
            return self._repeated(self._picked(block, first), len(steps))
        if np.array_equal(steps, every[::-1]):
            return self.layer(Steps, stride=-1)(block.tensor)
        stride = int(steps[1]) - first
        if stride > 0 and np.array_equal(steps, every[first : last + 1 : stride]):
            start = first if 2 * first < count else first - count
            stop = last + 1 if 2 * last < count else last + 1 - count
            stop_or_end = None if last + stride >= count else stop
            return self.layer(Steps, None, start, stop_or_end, stride)(block.tensor)
        padding = first, count - 1 - last
        if np.array_equal(steps, np.pad(every, padding, "reflect")):
            return self.layer(ReflectionPadding1D, padding)(block.tensor)
        return None

    def _repeated(self, vector: Tensor, count: int) -> Tensor:
        """A count that is the length of a free sequence is taken to follow it."""
        like = next((x for x in self.blocks if x.is_free and x.shape[1] == count > 1), None)
        if like is None:
            return self.layer(keras.layers.RepeatVector, count)(vector)
        zeros = self.layer(keras.layers.Rescaling, 0.0)(self.layer(Take, [0])(like.tensor))
        return self.layer(Elementwise, "add", [None, None])([vector, zeros])


def varying_axes(numbers: Addresses) -> list[int]:
    """Return the axes along which examples or steps differ. `NONE` differs from nothing."""
    lowest = np.where(numbers == NONE, np.iinfo(np.int64).max, numbers)
    return [axis for axis in range(numbers.ndim) if (numbers.max(axis) > lowest.min(axis)).any()]
