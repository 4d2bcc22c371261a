"""The user's own score, before and after."""

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.compression import distillation
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.planner import Goal
from keras_ttrnn.layers.backend.compat import keras
from tests.compression.test_stepping import STATE, listen, sounds
from tests.models.importing.files import voice_detector
from tests.oracle import assert_close, randomize


@pytest.fixture
def model(rng):
    stack = keras.Input((12,)), keras.layers.Dense(16, "tanh"), keras.layers.Dense(9)
    return randomize(keras.Sequential(stack), rng)


@pytest.mark.stack
def test_evaluate_works_on_both_and_is_printed_without_data(model, rng, capsys):
    x, y = np.float32(rng.normal(size=(20, 12))), np.float32(rng.normal(size=(20, 9)))
    model.compile("adam", "mse")
    small = tt.compress(model, rank=1, score=lambda each: each.evaluate(x, y, verbose=0))
    expected = [f"{np.square(each(x) - y).mean():.4g}" for each in (model, small)]
    assert ["score", *expected] in map(str.split, capsys.readouterr().out.splitlines())


@pytest.mark.slow
def test_a_score_changes_neither_model_nor_the_choice(model, rng):
    x, weights = np.float32(rng.normal(size=(99, 12))), model.get_weights()

    def ruinous(each):
        scores = {"size": each.count_params(), "mean": np.mean(each(x))}
        each.set_weights([0 * weight for weight in each.get_weights()])
        return scores

    plain, _ = compress_and_report(model, Goal(max_params=200), x, steps=5)
    small, report = compress_and_report(model, Goal(max_params=200), x, steps=5, score=ruinous)
    assert_close(model.get_weights(), weights, 0)
    assert_close(small.get_weights(), plain.get_weights(), 0)
    for when, each in (("before", model), ("after", small)):
        assert report.scores["size"][when] == each.count_params()
        assert report.scores["mean"][when] == pytest.approx(np.mean(each(x)))


@pytest.mark.parametrize(
    ("score", "error", "cause"),
    [
        (lambda _: 1 / 0, ZeroDivisionError, "division"),
        (lambda _: None, TypeError, "returned: None"),
        (lambda _: [0.3, 0.9], TypeError, "return_dict=True"),
        (lambda _: [0.3, [0.9, 1]], TypeError, "return_dict=True"),
        (lambda _: {"a": "0.5"}, TypeError, "dict of numbers"),
        (lambda _: {}, TypeError, "dict of numbers"),
        ("accuracy", TypeError, "function of a model"),
    ],
)
def test_a_faulty_score_fails_before_training(score, error, cause, model, monkeypatch):
    monkeypatch.delattr(distillation, "distil")
    with pytest.raises(error, match=cause):
        tt.compress(model, rank=1, data=np.ones((9, 12)), score=score)


def test_a_score_that_fails_afterwards_loses_no_model(model, capsys):
    known = {model.count_params(): 1}
    small = tt.compress(model, rank=1, score=lambda each: known[each.count_params()])
    assert small.count_params() < model.count_params()
    assert "could not be: KeyError" in capsys.readouterr().out


@pytest.mark.slow
def test_an_imported_step_is_scored_as_its_application_runs_it(tmp_path, rng):
    original, x, seen = voice_detector(tmp_path), sounds(rng, 40, 6), []

    def score(each):
        seen.append(listen(tt.export_onnx(each, tmp_path / "scored.onnx").path, x))
        return seen[-1].mean()

    small = tt.compress(
        original, max_params=4000, data=x, carry=STATE, steps=2, score=score, verbose=False
    )
    files = original, tt.export_onnx(small, tmp_path / "small.onnx").path
    assert_close(seen, [listen(each, x) for each in files], 1e-4)
