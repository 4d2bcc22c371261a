"""Draw a bounded sample of a split's examples, with no padding."""

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.sequences import Sequences

MAX_EXAMPLES = 50_000
MAX_BYTES = 2**28

_MAX_LENGTH_RATIO = 1.25


def sample_batches(x: Values | Sequences, batch_size: int, seed: int) -> list[Values]:
    """Return batches of similar lengths, each cut to its shortest by under a fifth."""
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
