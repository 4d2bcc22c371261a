import json
import shutil

import keras_tuner as kt
import numpy as np
import pytest

from keras_ttrnn import search
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.search.running import changed, digests
from keras_ttrnn.tasks.hypermodel import ClassifierHyperModel
from tests.paths import FIXTURES
from tests.search.regression import tuner
from tests.search.toy import Toy


class Timed(Toy):
    """Every model scores less with more epochs."""

    def fit(self, hp, model, callbacks, epochs=1, initial_epoch=0, **_):
        self.epochs = initial_epoch, epochs
        return super().fit(hp, model, [])["val_eer"] - 100 * epochs


def run(folder, trials, toy=None, **options):
    return search.run(
        tuner(folder, toy or Timed(), kt.Objective("val_eer", "min"), trials), **options
    )


def test_the_baseline_follows_the_winner(tmp_path):
    assert run(tmp_path, 1, epochs=1).dense["score"] == -99.5
    with pytest.warns(UserWarning, match=r"other values of \['epochs'\]"):
        assert run(tmp_path, 1, epochs=40).dense["score"] == -99.5
    with pytest.warns(UserWarning, match="other values"):
        assert run(tmp_path, 2, epochs=40).dense["score"] == -3999.5


def test_it_is_trained_later_only_as_the_winner_was(tmp_path):
    x = np.arange(4)
    run(tmp_path, 1, x=x, baseline=False)
    with pytest.warns(UserWarning, match=r"\['x'\]"):
        assert run(tmp_path, 1, x=x + 1).dense is None
    assert run(tmp_path, 1, x=x.copy(), verbose=0).dense["score"] == -99.5


def test_a_failed_baseline_keeps_the_report_and_is_tried_again(tmp_path):
    with pytest.warns(UserWarning, match="no dense baseline. TypeError"):
        report = run(tmp_path, 1, Timed(lambda rank: 1 + rank))
    assert (report.dense, len(report.trials)) == (None, 1)
    assert all((tmp_path / "p" / name).exists() for name in ("best.keras", "trials.csv"))
    assert run(tmp_path, 1).dense["score"] == -99.5


def test_hyperband_s_baseline_has_all_the_winner_s_epochs(tmp_path):
    toy = Timed(lambda rank: -1000 if "tuner/trial_id" in values else None, ranks=range(1, 9))
    values, build = {}, toy.build
    toy.build = lambda hp: (values.clear(), values.update(hp.values), build(hp))[2]
    objective = kt.Objective("val_eer", "min")
    report = search.run(tuner(tmp_path, toy, objective, 2, kt.Hyperband, factor=2))
    assert (report.best["score"], report.dense["score"], toy.epochs) == (-1200, -199.5, (0, 2))


@pytest.mark.stack
def test_a_baseline_of_format_1_lasts_as_long_as_its_winner(tmp_path):
    folder = shutil.copytree(FIXTURES / "format_1_search", tmp_path / "p")
    shutil.rmtree(folder / "trial_02")
    state = json.loads((folder / "oracle.json").read_text())
    (folder / "oracle.json").write_text(
        json.dumps(state | {"ongoing_trials": {}, "tried_so_far": []})
    )
    (folder / "baseline.json").write_text('{"params": 272, "score": 7.0}')
    for name in ("trial_00", "trial_01"):  # The fixture's weights are Keras 3's.
        (folder / name / "checkpoint.weights.h5").unlink()
    with pytest.warns(UserWarning, match="best.keras is not written"):
        assert run(tmp_path, 2, Toy(ranks=[1, 2, 3])).dense == {"params": 272, "score": 7.0}
    assert run(tmp_path, 3, Toy(ranks=[1, 2, 3])).dense == {"params": 272, "score": 0.5}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: ({"a": np.arange(4)[::2] + n}, ops.zeros(2)),
        lambda n: np.array(["a", n], object),
        lambda n: pytest.importorskip("tensorflow").constant(["a", "b" * n]),
        lambda n: {0: 1.0, 1: n},
    ],
)
def test_arguments_are_compared_by_content(make):
    first, same, other = (digests(None, (make(n),), {}) for n in (1, 1, 2))
    assert first == same
    assert changed(first, other) == ["x"]


def test_a_generator_is_left_alone_and_a_later_baseline_says_that_it_may_differ(tmp_path):
    numbers = iter(range(3))
    run(tmp_path, 1, x=numbers, baseline=False)
    with pytest.warns(UserWarning, match="cannot all be compared"):
        assert run(tmp_path, 1, x=numbers).dense["score"] == -99.5
    assert next(numbers) == 0


@pytest.mark.slow
def test_a_twin_that_trains_as_a_copy_on_its_layers_is_a_baseline(tmp_path, rng):
    x = rng.normal(size=(60, 2, 4))
    classifiers = ClassifierHyperModel((x, x[:, 1, 0] > 0), units=8, epochs=1, ranks=[2])
    report = search.run(tuner(tmp_path, classifiers, "val_accuracy"), verbose=0)
    assert report.dense["params"] == 4 * 8 * (4 + 8 + 1) + 2 * (8 + 1)
