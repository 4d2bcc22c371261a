"""Take examples a few at a time, so that memory does not grow with the data."""

from collections.abc import Iterator

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.sequences import Sequences

MAX_EXAMPLES = 50_000
MAX_BYTES = 2**28

_MAX_LENGTH_RATIO = 1.25
_MAX_BATCH_SIZE = 1024
_STEPS_IN_A_BATCH = 2**17
_NUMBERS_IN_A_BATCH = 2**23


def batches(x: Values | Sequences, count: int | None = None) -> Iterator[slice]:
    """Cut `count` examples, or else all, into runs that are small enough to hold at once."""
    steps = int(x.lengths.max()) if isinstance(x, Sequences) else x.shape[1]
    fitting = min(_STEPS_IN_A_BATCH, _NUMBERS_IN_A_BATCH // x[:1][0, 0].size) // steps
    size = min(max(fitting, 1), _MAX_BATCH_SIZE)
    return (slice(start, start + size) for start in range(0, count or len(x), size))


def sample_batches(x: Values | Sequences, batch_size: int, seed: int) -> list[Values]:
    """Return a sample with no padding: each batch is cut to its shortest, by under a fifth."""
    lengths = x.lengths if isinstance(x, Sequences) else np.full(len(x), x.shape[1])
    chosen = np.random.default_rng(seed).permutation(len(x))[:MAX_EXAMPLES]
    sizes = lengths[chosen].cumsum() * x[chosen[:1]][0, 0].nbytes
    chosen = chosen[: max(2, np.count_nonzero(sizes <= MAX_BYTES))]
    chosen = chosen[np.argsort(lengths[chosen], kind="stable")]
    bands = np.log(lengths[chosen]) // np.log(_MAX_LENGTH_RATIO)
    return [
        x[batch][:, : lengths[batch[0]]]
        for band in np.split(chosen, np.flatnonzero(np.diff(bands)) + 1)
        for batch in np.split(band, range(batch_size, len(band), batch_size))
    ]
