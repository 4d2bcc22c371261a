import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.compression.batches import DataBatches, read_examples
from keras_ttrnn.layers.backend.compat import keras


def model_of(*shape):
    return keras.Sequential([keras.Input(shape), keras.layers.Dense(1)])


def batches_of(data, model):
    return DataBatches(read_examples(data, model)[0], model)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=4).filter(lambda x: sum(x) > 1))
def test_a_pass_holds_every_example_but_those_held_out(sizes):
    numbers = np.split(np.arange(sum(sizes), dtype="float32"), np.cumsum(sizes)[:-1])
    groups = [np.tile(each[:, None, None], (1, steps, 1)) for steps, each in enumerate(numbers, 1)]
    spec = tf.TensorSpec((None, None, 1))
    data = tf.data.Dataset.from_generator(lambda: groups, output_signature=spec)
    examples = batches_of(data, model_of(None, 1))
    held = [row for (batch,), _, count in examples.held_out() for row in batch[:count, 0, 0]]
    steps = range(sum(size // 64 + 1 for size in sizes))
    trained = {row for step in steps for row in examples.batch(step)[0][:, 0, 0]}
    assert sorted([*held, *trained]) == list(range(sum(sizes)))
    assert 1 <= len(held) <= max(1, sum(sizes) // 10)


@pytest.mark.parametrize("form", ["array", "dataset", "npy", "npz"])
def test_the_data_is_not_copied_into_memory(form, tmp_path):
    x, model = np.ones((20_000, 256)), model_of(256)
    np.save(tmp_path / "x.npy", x), np.savez_compressed(tmp_path / "x.npz", x)
    dataset = tf.data.Dataset.from_tensor_slices(x)
    tracemalloc.start()
    data = {"array": x, "dataset": dataset}.get(form, tmp_path / f"x.{form}")
    examples = batches_of(data, model)
    examples.batch(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert examples.count == 18_000
    assert peak < x.nbytes / 8


@pytest.mark.parametrize("labels", [np.ones(3), np.float32(1)])
def test_labels_of_a_dataset_that_are_not_rows_are_left_out(labels):
    model = model_of(4)
    model.compile("sgd", "mse")
    data = tf.data.Dataset.from_tensors((np.ones((20, 4)), labels))
    assert [found for _, found, _ in batches_of(data, model).held_out()] == [None]
