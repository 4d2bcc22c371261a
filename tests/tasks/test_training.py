from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.native.bridge import Job
from keras_ttrnn.tasks import training
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training import Recipe, accuracy, train
from tests.oracle import assert_close
from tests.tasks.samples import (
    KINDS,
    arrays,
    build_model,
    drifting,
    naive_scores,
    of_kind,
    scores,
    slow,
    table,
)

SMALL = Architecture("gru", 8, kind="dense")


@pytest.fixture(params=[None, 1], ids=["changes", "folded"])
def forecaster(request):
    return Architecture("gru", 8, kind="dense", fold=request.param)


@pytest.mark.slow
def test_training_ends_at_the_best_epoch(rng):
    data = arrays(rng, (3, 4))
    model = build_model(data, Architecture("rnn", 16, kind="dense"))

    class Score(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            """Make every model say one class, which is the better one in the first epoch alone."""
            says = np.bincount(validation.y).argmax() ^ (epoch > 0)
            self.model.layers[-1].bias.assign(100 * np.eye(2, dtype="float32")[says])

    validation = data.validation
    validation.y[:] = [0] * 6 + [1] * 2
    assert train(model, data, Recipe(epochs=2), [Score()]) == [0.75, 0.25]
    assert accuracy(model, validation, 8) == 0.75


@pytest.mark.stack
@pytest.mark.parametrize("cell", ["gru", *slow("lstm", "rnn")])
def test_a_dense_model_trains_in_c_as_it_would_in_keras(cell, rng, monkeypatch):
    data, weights = arrays(rng, (3, 4)), []
    for is_ours in (True, False):
        keras.utils.set_random_seed(0)
        model = build_model(data, Architecture(cell, 7, kind="dense"))
        with mock.patch.object(Job, "backward", autospec=True, side_effect=Job.backward) as spy:
            train(model, data, Recipe(epochs=1, batch_size=16))
        assert spy.called == is_ours
        weights.append(model.get_weights())
        monkeypatch.setattr(training, "on_our_loop", lambda model: model)
    assert_close(*weights, 1e-4)


@pytest.mark.parametrize("kind", [KINDS[-1], *slow(*KINDS[:-1])])
def test_scores_are_scikit_learns(kind, rng, tmp_path):
    data = of_kind(kind, rng, tmp_path)
    model, split = build_model(data, SMALL), data.validation
    logged = task_of(data.schema).metric.best(train(model, data, Recipe(epochs=1)))
    outputs = np.asarray(model(split.x[:])).reshape(-1, len(data.schema.target.outputs))
    if kind == "text":
        labels = np.arange(outputs.shape[1])
        expected = metrics.log_loss(split.y.ravel(), outputs, labels=labels) / np.log(2)
    elif data.schema.target.classes:
        expected = metrics.accuracy_score(split.y.ravel(), outputs.argmax(1))
    else:
        expected = metrics.mean_absolute_error(split.y.reshape(outputs.shape), outputs)
    assert [logged, scores(model, data, split).mean()] == pytest.approx([expected] * 2, 1e-4)


def test_the_naive_answers(rng, tmp_path):
    data = arrays(rng, y=np.arange(100) % 4 > 0)
    assert naive_scores(data, data.test).mean() == 0.75
    data = arrays(rng, y=rng.normal(size=100))
    expected = abs(data.test.y - data.train.y.mean()).mean()
    assert naive_scores(data, data.test).mean() == pytest.approx(expected)
    frame = drifting(rng, 200)
    data = table(frame, tmp_path, target="power", window=4, horizon=3)
    expected = frame.power.diff(3).abs().tail(len(data.test.y)).mean()
    assert naive_scores(data, data.test).mean() == pytest.approx(expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("is_walk", "share"), [(False, 0.5), (True, 1.1)])
def test_a_series_that_leaves_its_range_is_forecast_well(is_walk, share, forecaster, rng, tmp_path):
    frame = drifting(rng)
    if is_walk:  # Nothing beats the last value here.
        frame["power"] = np.cumsum(rng.normal(0.2, 1, len(frame)))
    data = table(frame, tmp_path, target="power", window=8)
    assert np.median(data.test.y) > data.train.y.max()
    model = build_model(data, forecaster)
    train(model, data, Recipe(epochs=6))
    assert scores(model, data, data.test).mean() < share * naive_scores(data, data.test).mean()


def against_the_last_value(forecaster, frame, folder, **question):
    data = table(frame, folder, target="y", **question)
    model = build_model(data, forecaster)
    train(model, data, Recipe(epochs=12))
    return scores(model, data, data.test).mean() / naive_scores(data, data.test).mean()


@pytest.mark.slow
def test_a_drift_that_starts_after_training(forecaster, rng, tmp_path):
    t = np.arange(1500)
    z = np.sin(t / 2) + rng.normal(0, 0.3, len(t)) + 0.05 * np.maximum(t - 1200, 0)
    frame = pd.DataFrame({"z": z, "y": 5 * np.roll(z, 1)})
    assert against_the_last_value(forecaster, frame, tmp_path, window=8) < 0.5


@pytest.mark.slow
def test_groups_at_far_levels(forecaster, rng, tmp_path):
    t, store = np.tile(np.arange(300), 4), np.repeat(np.arange(4), 300)
    frame = pd.DataFrame({"step": t, "store": store, "y": 10_000 * store + 5 * np.sin(t)})
    assert against_the_last_value(forecaster, frame, tmp_path, window=8, group="store") < 0.5


@pytest.mark.slow
def test_a_window_of_one_row(forecaster, tmp_path):
    frame = pd.DataFrame({"y": [5.5, -5.5] * 700})
    assert against_the_last_value(forecaster, frame, tmp_path, window=1, target_is="number") < 0.5


@pytest.mark.slow
def test_a_forecast_that_learns_nothing_useful_stays_the_last_value(tmp_path):
    frame = pd.DataFrame({"y": 0.5 + np.minimum(np.arange(1000), 700)})
    data = table(frame, tmp_path, target="y", window=4)
    model = build_model(data, SMALL)
    start, *trained = train(model, data, Recipe(epochs=2))
    assert start == scores(model, data, data.validation).mean() == 0 < min(trained)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "groups"])
def test_an_augmented_recipe_learns(kind, rng, tmp_path):
    data = of_kind(kind, rng, tmp_path)
    if kind == "classes":
        data = arrays(rng)
        for split in (data.train, data.validation):
            split.x[split.y == 1] += 200
    model = build_model(data, SMALL)
    curve = train(model, data, Recipe(10, batch_size=8, augment=True))
    assert task_of(data.schema).metric.best(curve) == 1
