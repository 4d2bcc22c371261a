import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.compression import compress as compressing
from keras_ttrnn.compression import runner as lessons
from keras_ttrnn.compression.compress import Compressor
from keras_ttrnn.compression.planner import Goal, describe
from keras_ttrnn.layers.backend.compat import keras
from tests.compression.test_batches import batches_of
from tests.oracle import assert_close, randomize

layers = keras.layers


@pytest.fixture
def model(rng):
    stack = layers.Dense(32, "tanh"), layers.Dense(32, "tanh"), layers.Dense(8)
    return randomize(keras.Sequential([keras.Input((16,)), *stack]), rng, 0.2)


def test_the_measured_winner_goes_on_and_the_race_resumes(model, rng, tmp_path, monkeypatch):
    """The planner's favourite is made a far smaller model, which cannot win."""
    monkeypatch.setattr(compressing, "_LEAST_STEPS_TO_RACE", 0)
    compressor = Compressor(model, batches_of(rng.normal(size=(500, 16)), model), folder=tmp_path)
    planner = compressor.planner
    assert describe(planner.narrower(900)) in map(describe, planner.entrants(900))
    plans = [planner.narrower(budget) for budget in (100, 900)]
    monkeypatch.setattr(planner, "entrants", lambda budget: plans)
    small, report = compressor.compress(Goal(max_params=900), 48)
    assert 800 < report.params_after == small.count_params() <= 900
    assert report.after_distillation.error < report.after_svd.error

    steps, at = set(), lessons.Lessons.at
    monkeypatch.setattr(lessons.Lessons, "at", lambda self, x: steps.add(x) or at(self, x))
    again, _ = compressor.compress(Goal(max_params=900), 48)
    assert steps == {0}
    assert_close(again.get_weights(), small.get_weights(), 0)


def test_units_stay_in_the_layer_that_needs_them(model, rng):
    """The second layer has four different units, eight times over."""
    kernel, bias = model.layers[1].get_weights()
    model.layers[1].set_weights([kernel[:, :4].repeat(8, 1), bias[:4].repeat(8)])
    planner = Compressor(model, batches_of(rng.normal(size=(500, 16)), model)).planner
    assert [layer.matrices.units for layer, _ in planner.narrower(720)] == [32, 4, 8]


@pytest.mark.parametrize(("room", "runs"), [(10**6, 3), (25_000, 7), (0, 9)])
def test_the_original_runs_once_on_each_batch_that_there_is_room_for(
    room, runs, model, rng, monkeypatch
):
    monkeypatch.setattr(lessons, "MAX_BYTES", room)
    examples = batches_of(np.float32(rng.normal(size=(200, 16))), model)
    runner = compressing.TeacherModel(model, examples, model.layers).runner
    kept, run, calls = lessons.Lessons(runner, examples), runner.run, []
    runner.run = lambda *batch: calls.append(batch) or run(*batch)
    for step in range(9):  # Three passes.
        batch, *targets = kept.at(step)
        assert_close(tf.nest.flatten(targets), tf.nest.flatten(run(*batch)), 0)
    assert len(calls) == runs
