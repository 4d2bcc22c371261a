import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from keras_ttrnn.data.dataset import Split
from keras_ttrnn.tasks.training import Taker, augmented


def test_each_epoch_has_every_example_once_in_a_new_order():
    y = np.arange(10, dtype="int32")
    batches, epochs = Taker(Split(y.astype("float32")[:, None], y)), []
    count = len(batches.dataset(4, seed=0))
    for _ in range(2):
        epochs.append([batches.batch(number) for number in range(count)])
        batches.shuffle()
    first, second = (np.concatenate([y for _, y in epoch]).tolist() for epoch in epochs)
    assert sorted(first) == sorted(second) == y.tolist()
    assert first != second
    assert all((x[:, 0] == y).all() for x, y in epochs[0])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=6), st.integers(0, 100))
def test_an_example_is_blended_as_its_label_is_and_keeps_its_length(lengths, seed):
    y = np.arange(len(lengths))
    is_real = np.arange(max(lengths)) < np.array(lengths)[:, None]
    x = np.where(is_real, y[:, None], np.nan).astype("float32")[..., None]
    original = x.copy()
    blended, labels = augmented(x, y, len(y), np.random.default_rng(seed))
    np.testing.assert_allclose(
        blended[..., 0], np.where(is_real, (labels @ y)[:, None], np.nan), 1e-5
    )
    np.testing.assert_array_equal(x, original)
    assert (labels.argmax(1) == y).all()


def test_shifts_go_both_ways_by_a_tenth_at_most(rng):
    ramp = np.arange(50, dtype="float32")[None]
    shifts = {augmented(ramp, np.array([0]), 2, rng)[0][0, 25] - 25 for _ in range(200)}
    assert shifts == set(range(-5, 6))
