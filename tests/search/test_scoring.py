"""Whatever `tuner.search` takes gives a report, whose model is the one that was scored."""

import functools

import keras_tuner as kt
import numpy as np
import pytest

from keras_ttrnn import search
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from tests.oracle import keras_3_only
from tests.search.regression import FIT, X, Y, build, layer, saved, tuner, val_loss


def assert_scored(report, folder):
    losses = [val_loss(report.model), val_loss(saved(folder))]
    assert losses == pytest.approx([report.best["score"]] * 2, rel=1e-5)


@pytest.mark.stack
@pytest.mark.parametrize(
    ("frequency", "last"), [(2, 5), pytest.param([2, 4], 3, marks=pytest.mark.slow)]
)
def test_the_best_validated_epoch_wins(frequency, last, tmp_path):
    losses = {}

    def note(epoch, _):
        losses[epoch] = val_loss(models[-1])

    models, callback = [], keras.callbacks.LambdaCallback(on_epoch_end=note)
    searcher = tuner(tmp_path, lambda hp: models.append(build(hp)) or models[-1])
    options = {"epochs": 7, "validation_freq": frequency, "callbacks": [callback]}
    report = search.run(searcher, **FIT | {"y": Y - 5}, baseline=False, **options)
    assert report.best["score"] == pytest.approx(losses[last], rel=1e-5)
    assert_scored(report, tmp_path)


def least(history):
    return min(history.history["val_loss"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "fit"),
    [
        ("val_loss", lambda fit, model: (fit(), val_loss(model))[1]),
        ("val_loss", lambda fit, model: {"val_loss": least(fit()), "classes": {"a": 1}}),
        ("val_loss", lambda fit, model: [fit(epochs=1)]),
        ("val_loss", lambda fit, model: fit(callbacks=None)),
        (None, lambda fit, model: ops.convert_to_tensor(least(fit()))),
        (None, lambda fit, model: val_loss(model)),
    ],
    ids=["last weights", "dict", "list", "no callbacks", "no objective", "no training"],
)
def test_whatever_fit_returns(objective, fit, tmp_path):
    class Own(kt.HyperModel):
        def build(self, hp):
            return build(hp)

        def fit(self, hp, model, **kwargs):
            return fit(functools.partial(model.fit, **kwargs), model)

    report = search.run(tuner(tmp_path, Own(), objective), **FIT, epochs=3, baseline=False)
    assert_scored(report, tmp_path)


@pytest.mark.stack
def test_weights_that_early_stopping_restores_are_not_taken_for_the_scored(tmp_path):
    stop = keras.callbacks.EarlyStopping("loss", mode="max", patience=1, restore_best_weights=True)
    options = {"y": Y - 5, "epochs": 4, "callbacks": [stop]}
    assert_scored(search.run(tuner(tmp_path), **FIT | options, baseline=False), tmp_path)


@pytest.mark.slow
def test_executions_are_averaged_and_the_best_is_kept(tmp_path):
    losses = []

    class Own(kt.RandomSearch):
        def run_trial(self, trial, **kwargs):
            histories = super().run_trial(trial, **kwargs, epochs=2)
            losses.append([least(history) for history in histories])
            return histories

    report = search.run(tuner(tmp_path, kind=Own, executions_per_trial=2), **FIT)
    assert [report.best["score"], report.dense["score"]] == pytest.approx(np.mean(losses, 1))
    assert val_loss(report.model) == pytest.approx(min(losses[0]), rel=1e-5)


@pytest.mark.slow
def test_functions_and_vector_metrics_with_two_outputs_and_two_objectives(tmp_path):
    def two_outputs(hp):
        inputs, weight = keras.Input((4,)), hp.Int("weight", 2, 2)
        values = layer(hp, name="values")(inputs)
        model = keras.Model(inputs, [values, keras.layers.Softmax(name="classes")(values)])
        losses = [lambda y, out: weight * ops.mean((y - out) ** 2), "mse"]
        model.compile("sgd", losses, metrics=[[], [keras.metrics.F1Score()]])
        return model

    classes = np.eye(4, dtype="float32")[np.arange(8) % 4]
    tf = pytest.importorskip("tensorflow")
    data = tf.data.Dataset.from_tensor_slices((X, (Y, classes))).batch(8)
    objectives = [kt.Objective("val_loss", "min"), kt.Objective("val_values_loss", "min")]
    searcher = tuner(tmp_path, two_outputs, objectives)
    report = search.run(searcher, data, validation_data=data, verbose=0)
    values, shares = saved(tmp_path)(X)
    expected = 4 * np.mean((values - Y) ** 2) + np.mean((shares - classes) ** 2)
    assert report.best["score"] == pytest.approx(expected, rel=1e-5)
    assert report.dense["params"] == 20


@pytest.mark.stack
@pytest.mark.parametrize("is_generator", [False, pytest.param(True, marks=keras_3_only)])
def test_a_model_with_no_input(is_generator, tmp_path):
    def no_input(hp):
        model = keras.Sequential([layer(hp)])
        model.compile("sgd", "mse", metrics=["mae"])
        return model

    batches = ((X, Y) for _ in range(100))
    options = {"x": batches, "y": None, "steps_per_epoch": 2} if is_generator else {}
    report = search.run(tuner(tmp_path, no_input), **FIT | options)
    assert report.dense["params"] == 20
    assert_scored(report, tmp_path)
    assert saved(tmp_path).loss == "mse"


class Subclassed(keras.Model):
    def __init__(self, hp):
        super().__init__()
        self.inner = layer(hp)
        self.compile("sgd", "mse")

    def call(self, x):
        return 2 * self.inner(x)


@pytest.mark.stack
@pytest.mark.filterwarnings("ignore:best.keras is not written")
def test_a_subclassed_model_keeps_its_report(tmp_path):
    with pytest.warns(UserWarning, match="no dense baseline.*Subclassed"):
        report = search.run(tuner(tmp_path, Subclassed), **FIT, epochs=2)
    assert val_loss(report.model) == pytest.approx(report.best["score"], rel=1e-5)
    assert (report.dense, report.code[0].startswith("tt.TTDense(4, cores=2")) == (None, True)


def test_a_tuner_with_no_hypermodel(tmp_path, plots):
    class Own(kt.GridSearch):
        def run_trial(self, trial):
            return abs(layer(trial.hyperparameters).rank - 2)

    with pytest.warns(UserWarning, match="no (Keras )?hypermodel"):
        report = search.run(tuner(tmp_path, None, None, 5, Own))
    assert (report.best["rank"], len(report.trials), report.model) == (2, 2, None)
    assert (tmp_path / "p/pareto.png").exists()


def test_a_trial_that_is_never_validated_says_so(tmp_path):
    with pytest.raises(ValueError, match=r"No trial finished.*validation_freq=2"):
        search.run(tuner(tmp_path), **FIT, validation_freq=2)
