"""Neither an output's offset and scale nor padding may change what compression sees."""

import numpy as np
import pytest

from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.compression.runner import ModelRunner
from keras_ttrnn.compression.teacher import TeacherModel
from keras_ttrnn.layers.backend.compat import keras
from tests.compression.test_batches import batches_of
from tests.oracle import assert_close, randomize

layers = keras.layers


def agreement(model, other, x):
    """Return it, and both models' outputs for the examples that it was measured on."""
    examples = batches_of(x, model)
    held = np.concatenate([batch[:count] for (batch,), _, count in examples.held_out()])
    found = TeacherModel(model, examples).agreement(ModelRunner(other, examples))
    return found, held, model(held).numpy(), other(held).numpy()


@pytest.mark.slow
def test_offsets_and_scales_change_nothing(rng):
    """The last puts the numbers between 0 and 1, where they are still no probabilities."""
    stack = keras.Input((12,)), layers.Dense(32, "tanh"), layers.Dense(16, "tanh"), layers.Dense(1)
    inner, x = randomize(keras.Sequential(stack), rng), np.float32(rng.normal(size=(600, 12)))
    reports = []
    for scale, offset in ((1, 0), (1, 1000), (0.01, 0.5)):
        model = keras.Sequential([stack[0], *inner.layers, layers.Rescaling(scale, offset)])
        small, report = compress_and_report(model, Goal(max_params=400), x, steps=20)
        error = np.sqrt(np.mean((small(x) - model(x)) ** 2)) / np.std(model(x))
        assert report.agreement.error == pytest.approx(error, rel=0.3)
        assert report.agreement.same_class is None
        reports.append(report)
    for report in reports[1:]:
        assert report.params_after == reports[0].params_after
        assert report.agreement.error == pytest.approx(reports[0].agreement.error, rel=0.05)


def test_a_lone_sigmoid_is_a_probability(rng):
    models = [keras.Sequential([keras.Input((3,)), layers.Dense(1, "sigmoid")]) for _ in range(2)]
    models[0].set_weights([np.float32([[1], [1], [0]]), np.float32([-2])])
    models[1].set_weights([np.float32([[1], [1], [1]]), np.float32([-2])])
    found, _, p, q = agreement(*models, np.float32(rng.normal(size=(9000, 3))))

    def divergence(q):
        return np.mean(p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q)))

    assert found.same_class == np.mean((p > 0.5) == (q > 0.5)) < 0.97
    assert found.error == pytest.approx(np.sqrt(np.mean((p - q) ** 2)) / p.std(), rel=0.05)
    assert found.loss == pytest.approx(divergence(q) / divergence(p.mean()), rel=0.05)


def padded_ids(rng):
    return rng.integers(1, 9, (300, 9)) * (np.arange(9) < rng.integers(1, 4, (300, 1)))


class Tagger(keras.Model):
    def __init__(self):
        super().__init__()
        self.table = layers.Embedding(9, 4, mask_zero=True)
        self.gru, self.head = layers.GRU(8, return_sequences=True), layers.Dense(3, "softmax")

    def call(self, ids):
        return self.head(2 * self.gru(self.table(ids)))


def tagger():
    reader = layers.Bidirectional(layers.LSTM(8, return_sequences=True))
    stack = reader, layers.Conv1D(8, 1, activation="tanh"), layers.Dense(3, "softmax")
    table = layers.Embedding(9, 4, mask_zero=True)
    return keras.Sequential([keras.Input((None,), dtype="int32"), table, *stack])


@pytest.mark.parametrize("build", [tagger, Tagger])
@pytest.mark.stack
def test_agreement_counts_real_steps_alone(build, rng):
    ids, models = padded_ids(rng), (build(), build())
    for model in models:
        model(ids)
    randomize(models[0], rng, 1)
    models[1].set_weights([x + rng.normal(0, 0.3, x.shape) for x in models[0].get_weights()])
    found, held, ours, theirs = agreement(*models, ids)
    same = ours.argmax(-1) == theirs.argmax(-1)
    assert found.same_class == same[held > 0].mean() != same.mean()


@pytest.mark.slow
def test_what_the_padding_holds_changes_nothing(rng):
    """That takes the same sensitivities, and the same losses of the outputs and the states."""
    table = layers.Embedding(30, 16, mask_zero=True, trainable=False)
    stack = layers.Conv1D(16, 1, activation="tanh"), layers.Dense(16)
    model = randomize(keras.Sequential([keras.Input((9,), dtype="int32"), table, *stack]), rng)
    ids, results = padded_ids(rng), []
    for padding in (0, 50):
        table.set_weights([np.vstack([np.full(16, padding), table.get_weights()[0][1:]])])
        small, report = compress_and_report(model, Goal(max_params=750), ids, stack, steps=9)
        results.append([small(ids).numpy()[ids > 0], np.array(report.agreement.error)])
    assert_close(*results, 1e-3)


def test_a_mask_is_not_laid_over_other_steps(rng):
    stack = layers.Masking(), layers.Conv1D(2, 2, strides=2)
    model = keras.Sequential([keras.Input((None, 1)), *stack])
    x = np.float32(rng.normal(size=(50, 4, 1)) * np.array([1, 1, 1, 0])[:, None])
    (rows,), _ = ModelRunner(model, batches_of(x, model)).run(x[:1].repeat(64, 0))
    assert rows.is_real.numpy().tolist() == [[1]] * 128
