import math

import numpy as np
import pytest

from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.training import DivergedError, KeepBest, TrainingRun, adam

pytestmark = [pytest.mark.stack, pytest.mark.backend]


def one_weight():
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, use_bias=False)])
    model.compile(adam(0.1, None), "mse")
    model.optimizer.build(model.trainable_weights)
    return model


def merit(epoch):
    return epoch["score"]


def run_epochs(keeper, scores):
    """The weight is the number of the epoch."""
    for epoch, score in enumerate(scores):
        keeper.model.set_weights([np.full((1, 1), epoch)])
        keeper.on_epoch_end(epoch, {"score": score})


@pytest.mark.parametrize(
    ("warm_up", "rates"), [(0, {0: 1, 50: 0.5, 100: 0}), (30, {0: 1 / 11, 10: 1, 55: 0.5, 100: 0})]
)
def test_the_rate_warms_up_for_at_most_a_tenth_and_then_falls(warm_up, rates):
    config = adam(1.0, 100, warm_up).get_config()["learning_rate"]
    schedule = keras.optimizers.schedules.deserialize(config)
    assert {step: float(schedule(step)) for step in rates} == pytest.approx(rates, abs=1e-6)


def test_a_model_that_diverges_is_left_at_the_last_of_its_best_epochs():
    keeper = KeepBest(one_weight(), merit, finite=["score"])
    with pytest.raises(DivergedError, match="Lower the learning rate"):
        run_epochs(keeper, [1, 3, 3, 2, math.nan])
    assert (keeper.model.get_weights()[0].item(), len(keeper.history)) == (2, 4)


def test_a_run_resumes_with_its_own_settings_alone(tmp_path):
    saved = []

    def start(**settings):
        return TrainingRun(
            one_weight(), merit, [], tmp_path / "model.keras", settings, saved.append
        )

    run_epochs(start(seed=0), [1, 3, 2])
    assert len(saved) == 2
    run = start(seed=0)
    assert (run.model.get_weights()[0].item(), run.best_weights[0].item()) == (2, 1)
    assert (list(map(merit, run.history)), saved[-1]) == ([1, 3, 2], run)
    with pytest.raises(ValueError, match="seed was 0 and is now 1"):
        start(seed=1)
