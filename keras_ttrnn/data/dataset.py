"""What the readers give: three splits to learn from, or new examples to answer."""

import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.data.schema import Label, Schema

Values = NDArray[Any]

MAX_BYTES = 4 * 2**30
VALIDATION_SHARE = 0.1
TEST_SHARE = 0.2
MIN_EXAMPLES = 10
MAX_SAMPLE_EXAMPLES = 50_000
MAX_SAMPLE_BYTES = 2**28

_MAX_LENGTH_RATIO = 1.25
_MAX_BATCH_SIZE = 1024
_STEPS_IN_A_BATCH = 2**17
_NUMBERS_IN_A_BATCH = 2**23


@dataclass(frozen=True)
class Sequences:
    """Runs of one array's rows, so that overlapping windows cost no memory.

    It is indexed like an array of `(sequences, steps, features)`, and copies only what is chosen.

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

    def __getitem__(self, chosen: slice | Values | list[int]) -> NDArray[np.float32]:
        """Return some sequences, with rows of NaN after those that are shorter than the longest."""
        starts, lengths = self.starts[chosen][:, None], self.lengths[chosen][:, None]
        offsets = np.arange(lengths.max())
        batch: NDArray[np.float32] = self.rows.take(starts + offsets, axis=0, mode="clip")
        batch[offsets >= lengths] = np.nan
        return batch


@dataclass(frozen=True)
class Split:
    """Examples in the user's own units, and their targets.

    Attributes:
        x: A float32 array, or `Sequences`. For text, `(examples, steps)` int32 numbers of classes.
        y: The int32 number of a class, or float32 numbers along a last axis. Before that come the
            examples, and the steps if each has a target.
    """

    x: Any
    y: Values


@dataclass(frozen=True)
class Background:
    """Frames that hold no word, end to end. Either array may be empty."""

    noise: Values
    negatives: Values


@dataclass(frozen=True)
class Dataset:
    """Three splits, and the schema that they were read with.

    Attributes:
        notes: Sentences that tell the user what was done with their data.
        backgrounds: For a stream of sounds: that of training, and that of validation.
    """

    schema: Schema
    train: Split
    validation: Split
    test: Split
    notes: tuple[str, ...] = ()
    backgrounds: tuple[Background, ...] = ()

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def with_schema(self, **changes: Any) -> Self:
        return replace(self, schema=replace(self.schema, **changes))

    def digest(self, split: Split) -> str:
        """Return a hash of one of the splits. A stored search uses it to recognise its data."""
        x, digest = split.x, hashlib.sha256()
        own = self.backgrounds[split is not self.train :][:1]
        others = [frames for each in own for frames in (each.noise, each.negatives)]
        for array in (*([x.rows, x.starts] if isinstance(x, Sequences) else [x]), split.y, *others):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:12]


@dataclass(frozen=True)
class Examples:
    """New data, read with a schema.

    Attributes:
        x, y: As in `Split`. `y` is None unless it was asked for, and -1 is a class that training
            never saw.
        keys: Columns that tell the user which example each is, such as its time and its group.
    """

    x: Any
    y: Values | None = None
    keys: Mapping[str, ArrayLike] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def class_numbers(labels: Values, classes: Sequence[Label]) -> tuple[Values, list[Label]]:
    """Return each label's place among the classes or else -1, and the labels that have none."""
    numbers = {label: number for number, label in enumerate(classes)}
    present, places = np.unique(labels, return_inverse=True)
    table = np.array([numbers.get(label, -1) for label in present.tolist()], np.int32)
    return table[places].reshape(labels.shape), present[table < 0].tolist()


def unseen_notes(unseen: Sequence[Label]) -> tuple[str, ...]:
    note = f"Training never saw the class(es) {list(unseen[:10])}, so those count as errors."
    return (note,) if unseen else ()


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} holds {size / 2**30:.1f} GiB, over the limit of {MAX_BYTES // 2**30} GiB. "
            "Use a sample of it."
        )


def three_splits(
    train: Split, validation: Split | None, test: Split | None, seed: int, validation_share: float
) -> tuple[Split, Split, Split]:
    """Hold out the splits that are not given: first a fifth for test, then a share of the rest."""
    generator = np.random.default_rng(seed)
    if test is None:
        train, test = _hold_out(train, TEST_SHARE, generator)
    if validation is None:
        train, validation = _hold_out(train, validation_share, generator)
    return train, validation, test


def _hold_out(split: Split, share: float, generator: np.random.Generator) -> tuple[Split, Split]:
    """Take about `share` of each class, in a way that does not depend on the classes' names."""
    order = generator.permutation(len(split.y))
    strata = split.y[order] if split.y.ndim == 1 else np.zeros(len(order))
    position = np.empty(len(order))  # Of each example within its class, from 0 to 1.
    for number in np.unique(strata):
        members = np.flatnonzero(strata == number)
        position[members] = (np.arange(len(members)) + 0.5) / len(members)
    ranked = order[np.argsort(position, kind="stable")]
    held, kept = map(np.sort, np.split(ranked, [max(1, round(share * len(order)))]))
    return Split(split.x[kept], split.y[kept]), Split(split.x[held], split.y[held])


def batches(x: Values | Sequences, count: int | None = None) -> Iterator[slice]:
    """Cut `count` examples, or else all, into runs that are small enough to hold at once."""
    steps = int(x.lengths.max()) if isinstance(x, Sequences) else x.shape[1]
    fitting = min(_STEPS_IN_A_BATCH, _NUMBERS_IN_A_BATCH // x[:1][0, 0].size) // steps
    size = min(max(fitting, 1), _MAX_BATCH_SIZE)
    return (slice(start, start + size) for start in range(0, count or len(x), size))


def sample_batches(x: Values | Sequences, batch_size: int, seed: int) -> list[Values]:
    """Return a sample with no padding: each batch is cut to its shortest, by under a fifth."""
    lengths = x.lengths if isinstance(x, Sequences) else np.full(len(x), x.shape[1])
    chosen = np.random.default_rng(seed).permutation(len(x))[:MAX_SAMPLE_EXAMPLES]
    sizes = lengths[chosen].cumsum() * x[chosen[:1]][0, 0].nbytes
    chosen = chosen[: max(2, np.count_nonzero(sizes <= MAX_SAMPLE_BYTES))]
    chosen = chosen[np.argsort(lengths[chosen], kind="stable")]
    bands = np.log(lengths[chosen]) // np.log(_MAX_LENGTH_RATIO)
    return [
        x[batch][:, : lengths[batch[0]]]
        for band in np.split(chosen, np.flatnonzero(np.diff(bands)) + 1)
        for batch in np.split(band, range(batch_size, len(band), batch_size))
    ]
