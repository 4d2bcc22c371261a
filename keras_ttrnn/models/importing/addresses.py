"""Follow each number of the file's tensors to its place in a Keras tensor.

The file is traced at one batch size and length. Every number of every Keras tensor then has an
address, and an ONNX tensor is a `View`: an array of addresses. An operator that only moves numbers
moves those addresses, and makes no layer. Only when arithmetic needs a view does it become layers,
and most often it has by then returned to the order of a Keras tensor, and needs none.
"""

import array
import collections
import hashlib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.plumbing import Elementwise, ReflectionPadding1D, Steps, Take
from keras_ttrnn.maths.graph.nodes import UnsupportedError

Addresses = NDArray[np.int64]
Key = TypeVar("Key")

ZERO = 0  # The address of the constant 0, so that padding a view with zeros means just that.
NONE = -1  # The example of a constant, and the step of a constant or a vector.

_MOST_PICKS = 4  # Of single steps from one sequence. In C, each keeps frames of its own.


@dataclass(frozen=True, eq=False)
class AddressBlock:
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
    """Where some addresses lie. Each field is an array of their shape."""

    block: Addresses
    example: Addresses
    step: Addresses
    feature: Addresses
    is_free: Addresses  # 1 in a sequence of any length, and 0 elsewhere.


class AddressBook:
    """Gives addresses to Keras tensors, and makes a Keras tensor for any array of addresses."""

    def __init__(self, batch: int) -> None:
        self.batch, self.count = batch, 1  # The count of addresses so far.
        self.blocks = [AddressBlock(np.zeros(1), ZERO, (1,))]
        # For each block: its start, its rank, its steps, its width, and whether it is free.
        self._table = array.array("q", (ZERO, 1, 1, 1, False))
        self._names: set[str] = set()
        self._counts: collections.Counter[str] = collections.Counter()  # Of each stem of a name.
        self._tensors: dict[object, Tensor] = {}  # A cache, so that none is made twice.
        self._picks: collections.Counter[int] = collections.Counter()  # Of each block's steps.

    def add(self, tensor: Tensor, steps: int | None = None) -> Addresses:
        """Give addresses to a Keras tensor, which has so many `steps` in this trace."""
        middle = [steps or tensor.shape[1]] if len(tensor.shape) == 3 else []
        return self._added(tensor, (self.batch, *middle, tensor.shape[-1]))

    def add_constant(self, value: np.ndarray) -> Addresses:
        own = self._added(np.ravel(value).astype(np.float32), (np.size(value),))
        return np.where(np.equal(value, 0), ZERO, own.reshape(np.shape(value)))

    def places(self, addresses: Addresses) -> Places:
        table = np.frombuffer(self._table, np.int64).reshape(-1, 5)
        block = np.searchsorted(table[:, 0], addresses, side="right") - 1
        start, rank, steps, width, is_free = (column[block] for column in table.T)
        row, feature = np.divmod(addresses - start, width)
        example, step = np.divmod(row, steps)
        example, step = np.where(rank > 1, example, NONE), np.where(rank > 2, step, NONE)
        return Places(block, example, step, feature, is_free)

    def has_free_length(self, addresses: Addresses) -> bool:
        return bool(self.places(addresses).is_free.any())

    def free_axes(self, addresses: Addresses) -> list[int]:
        places = self.places(addresses)
        return varying_axes(np.where(places.is_free, places.step, NONE))

    def block_of(self, addresses: Addresses) -> AddressBlock:
        """Return that of the first."""
        return self.blocks[int(self.places(addresses.flat[:1]).block[0])]

    def whole_block(self, addresses: Addresses) -> AddressBlock | None:
        """Return the block whose numbers these are, all of them and in their order."""
        block = self.block_of(addresses)
        is_whole = np.array_equal(addresses.ravel(), block.addresses.ravel())
        return block if is_whole and not block.is_constant else None

    def by_example(self, addresses: Addresses, axes: Sequence[int]) -> Addresses:
        """Return flat positions as `(batch, lines, length)`. A line runs along the `axes`."""
        positions = np.arange(addresses.size).reshape(addresses.shape)
        lines: Addresses = np.moveaxis(positions, axes, range(-len(axes), 0))
        lines = lines.reshape(-1, math.prod(addresses.shape[axis] for axis in axes))
        examples = self.places(addresses.ravel()[lines]).example.max(1)
        if self.batch > 1 and NONE in examples:  # Padding has no example: go by the batch's axis.
            others = [size for axis, size in enumerate(addresses.shape) if axis not in axes]
            at = next(iter(varying_axes(examples.reshape(others))), 0)
            examples = np.indices(others)[at].ravel()
        if len(lines) % self.batch:
            raise UnsupportedError("it mixes the examples of a batch")
        order = np.argsort(examples, kind="stable") if self.batch > 1 else slice(None)
        return np.reshape(lines[order], (self.batch, -1, lines.shape[1]))

    def _added(self, tensor: Tensor, shape: tuple[int, ...]) -> Addresses:
        self.blocks.append(block := AddressBlock(tensor, self.count, shape))
        self.count += math.prod(shape)
        sizes = len(shape), math.prod(shape[1:-1]), shape[-1]
        self._table.extend((block.start, *sizes, block.is_free))
        return block.addresses

    def free_name(self, wanted: str) -> str:
        """Return the nearest unused name that Keras allows. Its own would vary from run to run."""
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", wanted)
        stem = stem if stem[:1].isalnum() else f"x{stem}"
        names = (f"{stem}_{n}" if n else stem for n in itertools.count(self._counts[stem]))
        self._counts[stem] += 1
        self._names.add(name := next(each for each in names if each not in self._names))
        return name

    def layer(self, kind: type, *args: object, **kwargs: object) -> keras.layers.Layer:
        return kind(*args, **kwargs, dtype="float32", name=self.free_name(kind.__name__.lower()))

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
        places = self.places(addresses)
        own = np.arange(len(addresses)).reshape(-1, *[1] * (addresses.ndim - 1))
        is_constant = places.example == NONE
        is_alike = all(((x == x[0]) | is_constant).all() for x in (places.step, places.feature))
        is_own = ((places.example == own) | is_constant).all()
        if not (len(addresses) == self.batch and is_alike and is_own):
            raise UnsupportedError(
                "it mixes the examples of a batch, or has several sequences each"
            )
        first = Places(*(each[0] for each in places))  # It stands for every example.
        return self._vector(first) if addresses.ndim == 2 else self._sequence(first, addresses)

    def _vector(self, places: Places) -> Tensor:
        """Many steps of a fixed length come from the flattened block, and others one by one."""
        used = set(zip(places.block.tolist(), places.step.tolist(), strict=True))
        counts = collections.Counter(number for number, _ in used)
        self._picks.update(number for number, step in used if step != NONE)
        many = (n for n, count in counts.items() if count > 1 or self._picks[n] > _MOST_PICKS)
        flat = [number for number in many if not self.blocks[number].is_free]
        is_flat = np.isin(places.block, flat)
        widths = np.array([self.blocks[number].shape[-1] for number in places.block])
        features = places.feature + is_flat * places.step * widths
        steps = np.where(is_flat, NONE, places.step)
        keys = list(zip(places.block.tolist(), steps.tolist(), strict=True))
        pieces = {}
        for number, step in dict.fromkeys(keys):
            if number in flat:
                if number not in self._tensors:
                    flatten = self.layer(keras.layers.Flatten)
                    self._tensors[number] = flatten(self.blocks[number].tensor)
                pieces[number, step] = self._tensors[number]
            elif not self.blocks[number].is_constant:
                pieces[number, step] = self._picked(self.blocks[number], step)
        if not pieces:  # Constants alone, which need some tensor for the size of the batch.
            first = next(block for block in self.blocks if not block.is_constant)
            pieces[NONE, NONE] = self._picked(first, 0)
        return self._joined(pieces, keys, features, places.block)

    def _sequence(self, places: Places, addresses: Addresses) -> Tensor:
        """Each feature must come from one feature of one block, at any of its steps, or be zero."""
        is_padding = addresses[0] == ZERO
        first = is_padding.argmin(0), np.arange(is_padding.shape[1])
        blocks, features = places.block[first], places.feature[first]
        is_regular = (is_padding | ((places.block == blocks) & (places.feature == features))).all()
        steps = np.where(is_padding, NONE, np.maximum(places.step, 0))
        keys = list(zip(blocks.tolist(), map(tuple, steps.T.tolist()), strict=True))
        data = [key for key in dict.fromkeys(keys) if not self.blocks[key[0]].is_constant]
        has_padded_constant = any(0 < x.count(NONE) < len(x) for _, x in set(keys) - set(data))
        if is_regular and data and not has_padded_constant:
            pieces = {key: self._timed(self.blocks[key[0]], np.array(key[1])) for key in data}
            if all(piece is not None for piece in pieces.values()):
                return self._joined(pieces, keys, features, blocks)
        if self.has_free_length(addresses):
            raise UnsupportedError("it rearranges the steps of a sequence")
        if (block := self.whole_block(addresses.swapaxes(1, 2))) and len(block.shape) == 3:
            return self.layer(keras.layers.Permute, (2, 1))(block.tensor)
        flat = self.tensor(addresses.reshape(self.batch, -1))
        return self.layer(keras.layers.Reshape, addresses.shape[1:])(flat)

    def _joined(
        self, pieces: Mapping[Key, Tensor], keys: list[Key], features: Addresses, blocks: Addresses
    ) -> Tensor:
        """Return a feature for each key: from its piece, or if it has none from a constant."""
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

    def _picked(self, block: AddressBlock, step: int) -> Tensor:
        """Return one step as a vector. It counts from the nearer end, as the length may be free."""
        if len(block.shape) == 2:
            return block.tensor
        count = block.shape[1]
        return self.layer(Steps, step if 2 * step < count - 1 else step - count)(block.tensor)

    def _timed(self, block: AddressBlock, steps: Addresses) -> Tensor:
        """Return these steps of a block, or None if no layer takes just those."""
        if NONE in steps:
            front, *_, end = np.flatnonzero(steps != NONE).repeat(2).tolist()
            inner, padding = steps[front : end + 1], (front, len(steps) - 1 - end)
            x = None if NONE in inner else self._timed(block, inner)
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
        """Repeat it for `count` steps, or for those of a free sequence that has so many now."""
        like = next((x for x in self.blocks if x.is_free and x.shape[1] == count > 1), None)
        if like is None:
            return self.layer(keras.layers.RepeatVector, count)(vector)
        zeros = self.layer(keras.layers.Rescaling, 0.0)(self.layer(Take, [0])(like.tensor))
        return self.layer(Elementwise, "add", [None, None])([vector, zeros])


def varying_axes(numbers: Addresses) -> list[int]:
    """Return the axes along which examples or steps differ. `NONE` differs from nothing."""
    lowest = np.where(numbers == NONE, np.iinfo(np.int64).max, numbers)
    return [axis for axis in range(numbers.ndim) if (numbers.max(axis) > lowest.min(axis)).any()]
