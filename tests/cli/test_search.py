import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt  # noqa: F401 - The winner's code names it.
from keras_ttrnn.backend.compat import keras
from keras_ttrnn.cli import search as search_command
from keras_ttrnn.tasks import hypermodel
from tests.tasks.samples import drifting

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_the_command(command, rng):
    x = rng.normal(size=(60, 2, 4))
    np.savez("data.npz", x=x, y=x[:, 1, 0] > 0)
    line = "search data.npz --units 16 --epochs 1 --max-params 400 --trials 3 --out found --json"
    status, out, log = command(line)
    assert status == 0, log
    result, best = json.loads(out), keras.models.load_model("found/best.keras")
    assert [(row["params"] <= 400, row["units"]) for row in result["trials"]] == [(True, 16)] * 3
    assert {"cores", "rank", "params", "score"} <= result["best"].keys()
    rebuilt = keras.Sequential([keras.Input((2, 4)), *(eval(call) for call in result["code"])])
    assert [w.shape for w in rebuilt.weights] == [w.shape for w in best.weights]
    assert rebuilt.output_shape == best.output_shape
    assert command(line)[1] == out
    assert "epochs was 1 and is now 2" in command(f"{line} --epochs 2")[2]
    status, _, error = command("search --max-params 10")
    assert (status, error.count("\n"), "the smallest has" in error) == (1, 1, True)


def test_a_budget_that_only_the_smallest_trains_meet(command, monkeypatch, rng):
    np.savez("data.npz", x=rng.normal(size=(60, 2, 4)), y=np.arange(60) % 2)
    monkeypatch.setattr(hypermodel, "train", lambda *_, is_small: [0.5])
    monkeypatch.setattr(search_command, "scores", lambda *_: np.ones(1))
    status, out, log = command("search data.npz --units 16 --max-params 150 --trials 1 --json")
    assert status == 0, log
    assert json.loads(out)["best"]["params"] <= 150


def test_a_dense_model_can_win_a_forecast(command, rng):
    drifting(rng, 200).to_csv("power.csv", index=False)
    line = "search power.csv --target power --window 4 --epochs 2 --max-params 300 --trials 1"
    status, out, log = command(line)
    assert status == 0, log
    assert "a dense model, wins" in out
    assert "keras.layers.LSTM(" in out
    assert "that of the last value" in out
    assert "window was 4 and is now 5" in command(line.replace("window 4", "window 5"))[2]


@pytest.mark.parametrize("helps", [True, False])
def test_trials_follow_the_best_so_far_across_a_resume(helps, command, monkeypatch, rng):
    np.savez("data.npz", x=rng.normal(size=(60, 2, 40)), y=np.arange(60) % 2)
    epochs = set()

    def train(model, data, recipe, callbacks, is_small):
        """A projection of width 4 is best."""
        epochs.add((recipe.augment, recipe.epochs))
        width = getattr(model.layers[1], "units", 0) if model.name == "dense" else 0
        return [0.5 + 0.1 * (recipe.augment == helps) + {8: 0.1, 4: 0.2}.get(width, 0)]

    monkeypatch.setattr(hypermodel, "train", train)
    monkeypatch.setattr(search_command, "scores", lambda *_: np.ones(1))
    assert command("search data.npz --max-params 1500 --cell gru --trials 2")[0] == 0
    result = json.loads(command("search data.npz --trials 16 --json")[1])
    trials = result["trials"]
    assert [row["augment"] for row in trials[:8]] == [False, True] + [helps] * 6
    assert [row["kind"] for row in trials[:8]] == ["dense"] * 4 + ["tt"] * 4
    assert (result["best"]["kind"], result["best"]["projection"]) == ("dense", 4)
    assert epochs == {(False, 30), (True, 75)}


def test_a_released_search_resumes_on_its_own_split_and_space(command):
    """Never write this fixture again. Its `x_val` was not read then, and its budget is for TT."""
    shutil.copytree(FIXTURES / "format_1_command_search", ".", dirs_exist_ok=True)
    status, out, log = command("search data.npz --max-params 200 --trials 2 --json")
    assert status == 0, log
    first, second = json.loads(out)["trials"]
    stored = json.loads(Path("search/trials/trial_0/trial.json").read_text())
    assert first["score"] == stored["score"]
    assert ("kind" in second, second["cores"] > 1, second["params"] <= 200) == (False, True, True)
