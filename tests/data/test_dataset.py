import numpy as np
import pytest

from keras_ttrnn.data import dataset
from keras_ttrnn.data.dataset import Sequences

ROWS = np.arange(400, dtype="float32")[:, None]


def test_every_sequence_keeps_its_start_and_most_of_its_length():
    starts = np.arange(200)
    batches = dataset.sample_batches(Sequences(ROWS, starts, starts + 1), 16, seed=0)
    assert max(map(len, batches)) == 16
    examples = sorted((example[:, 0] for batch in batches for example in batch), key=min)
    for start, example in zip(starts, examples, strict=True):
        assert len(example) > 0.8 * (start + 1)
        np.testing.assert_array_equal(example, start + np.arange(len(example)))


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_SAMPLE_EXAMPLES", 20), ("MAX_SAMPLE_BYTES", 20 * 5 * 4)]
)
def test_the_sample_is_bounded_and_follows_the_seed(monkeypatch, limit, value):
    monkeypatch.setattr(dataset, limit, value)
    windows = Sequences(ROWS, np.arange(300), np.full(300, 5), 5)
    first, again, other = (
        np.concatenate(dataset.sample_batches(windows, 8, seed)) for seed in (0, 0, 1)
    )
    assert first.shape == (20, 5, 1)
    assert first.tolist() == again.tolist() != other.tolist()
