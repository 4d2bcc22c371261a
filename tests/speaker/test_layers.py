import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.speaker.layers import GE2EHead, GE2ELoss
from tests.oracle import assert_close, mirrored


def plain_loss(labels, embeddings, scale, offset, margin):
    def unit(vector):
        return vector / np.linalg.norm(vector)

    losses = []
    for index, label in enumerate(labels):
        if labels.count(label) == 1:
            continue
        logits = {}
        for speaker in set(labels):
            others = [
                unit(e) for i, e in enumerate(embeddings) if labels[i] == speaker and i != index
            ]
            logits[speaker] = scale * unit(embeddings[index]) @ unit(np.mean(others, 0)) + offset
        logits[label] -= margin
        losses.append(np.log(np.exp(list(logits.values())).sum()) - logits[label])
    return np.mean(losses) if losses else 0.0


def encoder(optimizer):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((5,)), keras.layers.Dense(4), GE2EHead()])
    model.compile(optimizer, GE2ELoss())
    return model


@settings(max_examples=30)
@given(st.lists(st.integers(-1, 3), min_size=2, max_size=12), st.floats(0.1, 20), st.floats(0, 2))
def test_against_a_plain_loop(labels, scale, margin):
    embeddings = np.random.default_rng(0).normal(size=(len(labels), 6))
    head = GE2EHead()
    head.scale.assign([scale])
    expected = plain_loss(labels, embeddings, scale, -5, margin)
    assert_close(GE2ELoss(margin=margin)(np.array(labels), head(embeddings)), expected)
    expected = plain_loss(labels, embeddings, 10, -5, 0)
    assert_close(GE2ELoss()(np.array(labels), embeddings), expected)


def test_identical_embeddings_cost_the_logarithm_of_the_speakers():
    assert_close(GE2ELoss()(np.repeat(range(7), 3), np.ones((21, 4))), np.log(7))


@pytest.mark.parametrize("zeros", [1, 6])
def test_zero_embeddings_leave_everything_finite(zeros, rng):
    values = rng.normal(size=(6, 4)).astype("float32")
    values[:zeros] = 0
    embeddings, head = tf.Variable(values), GE2EHead()
    with tf.GradientTape() as tape:
        value = GE2ELoss()(np.repeat(range(3), 2), head(embeddings))
    gradients = tape.gradient(value, [embeddings, *head.trainable_weights])
    assert all(np.isfinite(each).all() for each in (value, *gradients))


@pytest.mark.stack
def test_the_scale_trains_stays_positive_and_is_saved(tmp_path, rng):
    x, y = rng.normal(size=(12, 5)), np.arange(12) % 3
    model = encoder(keras.optimizers.SGD(1000.0))
    model.fit(x, y, verbose=0)
    assert 0 < model.layers[-1].scale.numpy().item() < 1e-3
    model.layers[-1].scale.assign([3.0])
    model.save(str(tmp_path / "model.keras"))
    loaded = keras.models.load_model(str(tmp_path / "model.keras"))
    for each in (model, loaded):
        each.optimizer.learning_rate = 0.1
        each.fit(x, y, shuffle=False, verbose=0)
    assert model.layers[-1].scale.numpy().item() != 3
    assert_close(loaded.get_weights(), model.get_weights())


@pytest.mark.slow
@pytest.mark.stack
def test_two_devices_train_as_one(rng):
    """Each speaker is split between the devices, whose shares of the last batch are unequal."""
    data = rng.normal(size=(21, 5)).astype("float32"), np.arange(21) % 3
    one = encoder(keras.optimizers.SGD(0.1))
    with mirrored().scope():
        two = encoder(keras.optimizers.SGD(0.1))
    two.set_weights(one.get_weights())
    dataset = tf.data.Dataset.from_tensor_slices(data).batch(12)
    for model in (one, two):
        model.fit(dataset, verbose=0, shuffle=False)
    assert_close(two.get_weights(), one.get_weights())
