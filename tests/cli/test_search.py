import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt  # noqa: F401 - The winner's code names it.
from keras_ttrnn import reporting
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.search.report import Report
from keras_ttrnn.tasks import hypermodel
from tests.oracle import assert_close
from tests.paths import FIXTURES
from tests.processes import files_of_at_most
from tests.tasks.samples import drifting, meter


@pytest.fixture(autouse=True)
def _no_plots(request, monkeypatch):
    """They cost more than the rest of a search that trains nothing, so one test draws them."""
    if request.function is not test_the_command:
        monkeypatch.setattr(Report, "plot", lambda *_: None)
        monkeypatch.setattr(reporting, "save_figure", lambda *_: None)


@pytest.mark.slow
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
    for name in ("pareto", "evaluation"):
        assert Path(f"found/{name}.png").read_bytes().startswith(b"\x89PNG")
    assert command(line)[1] == out
    assert "epochs was 1 and is now 2" in command(f"{line} --epochs 2")[2]
    status, _, error = command("search --max-params 10")
    assert (status, error.count("\n"), "the smallest has" in error) == (1, 1, True)


def test_a_budget_that_only_the_smallest_trains_meet(command, monkeypatch, rng):
    np.savez("data.npz", x=rng.normal(size=(60, 2, 4)), y=np.arange(60) % 2)
    monkeypatch.setattr(hypermodel, "train", lambda *_: [0.5])
    status, out, log = command("search data.npz --units 16 --max-params 150 --trials 1 --json")
    assert status == 0, log
    assert json.loads(out)["best"]["params"] <= 150


@pytest.mark.stack
def test_a_full_disk_stops_it_in_one_line_and_it_resumes(command, monkeypatch, rng):
    np.savez("data.npz", x=rng.normal(size=(60, 2, 40)), y=np.arange(60) % 2)
    line, trained = "search data.npz --max-params 9000 --trials 2 --out found --json", []
    with contextlib.ExitStack() as stack:

        def train(model, *_):
            trained.append(model.name)
            if len(trained) == 2:
                stack.enter_context(files_of_at_most(8000))
            return [1 / len(trained)]

        monkeypatch.setattr(hypermodel, "train", train)
        status, _, log = command(line)
    assert (status, "Traceback" in log) == (1, False)
    assert "File too large. The finished trials are kept" in log.splitlines()[-1]
    for folder in ("found", "found/trials", "found/trials/trial_0"):  # As a kill leaves them.
        Path(folder, ".draft-abcdefgh").mkdir()
        os.utime(Path(folder, ".draft-abcdefgh"), (0, 0))
    scores = [row["score"] for row in json.loads(command(line)[1])["trials"]]
    assert (trained, scores) == (["dense", "tt", "tt"], [1, 1 / 3])
    assert not list(Path().rglob(".draft-*"))


@pytest.mark.slow
def test_a_dense_model_can_win_a_forecast(command, rng):
    drifting(rng, 200).to_csv("power.csv", index=False)
    line = "search power.csv --target power --window 4 --epochs 2 --max-params 300 --trials 1"
    status, out, log = command(line)
    assert status == 0, log
    assert "a dense model, wins" in out
    assert "keras.layers.LSTM(" in out
    assert all(
        name in out for name in ("the last value", "the seasonal repeat", "ridge regression")
    )
    assert "window was 4 and is now 5" in command(line.replace("window 4", "window 5"))[2]


@pytest.mark.slow
@pytest.mark.parametrize("helps", [True, False])
def test_trials_follow_the_best_so_far_across_a_resume(helps, command, monkeypatch, rng):
    np.savez("data.npz", x=rng.normal(size=(60, 2, 40)), y=np.arange(60) % 2)
    epochs = set()

    def train(model, data, recipe, callbacks):
        """A projection of width 4 is best."""
        epochs.add((recipe.augment, recipe.epochs))
        width = getattr(model.layers[2], "units", 0) if model.name == "dense" else 0
        return [0.5 + 0.1 * (recipe.augment == helps) + {8: 0.1, 4: 0.2}.get(width, 0)]

    monkeypatch.setattr(hypermodel, "train", train)
    assert command("search data.npz --max-params 1500 --cell gru --trials 2")[0] == 0
    result = json.loads(command("search data.npz --trials 16 --json")[1])
    trials = result["trials"]
    assert [row["augment"] for row in trials[:8]] == [False, False, True] + [helps] * 5
    assert [row["kind"] for row in trials[:8]] == ["dense", "tt"] + ["dense"] * 3 + ["tt"] * 3
    assert (result["best"]["kind"], result["best"]["projection"]) == ("dense", 4)
    assert epochs == {(False, 30), (True, 75)}


@pytest.mark.slow
def test_a_released_search_resumes_on_its_own_split_and_space(command):
    """Never write this fixture again. Its `x_val` was not read then, and its budget is for TT."""
    shutil.copytree(FIXTURES / "format_1_command_search", ".", dirs_exist_ok=True)
    status, out, log = command("search data.npz --max-params 200 --trials 2 --json")
    assert status == 0, log
    first, second = json.loads(out)["trials"]
    stored = json.loads(Path("search/trials/trial_0/trial.json").read_text())
    assert first["score"] == stored["score"]
    assert ("kind" in second, second["cores"] > 1, second["params"] <= 200) == (False, True, True)


@pytest.mark.slow
def test_a_released_forecast_resumes_and_gains_what_predict_needs(command):
    """Never write this fixture again. The score is what that release printed."""
    shutil.copytree(FIXTURES / "format_1_forecast_search", ".", dirs_exist_ok=True)
    released = keras.models.load_model("search/best.keras")
    assert "lacks the columns" in command("predict search/best.keras sales.csv")[2]
    status, out, log = command("search sales.csv --json")
    assert (status, json.loads(out)["test_score"]) == (0, pytest.approx(5.478526, 1e-5)), log
    x = np.random.default_rng(0).normal(50, 5, (4, 5, 3))
    assert_close(keras.models.load_model("search/best.keras")(x), released(x))
    assert command("predict search/best.keras sales.csv")[0] == 0
    status, out, log = command("search sales.csv --group store --trials 3 --json")
    assert status == 0, log
    assert [row["kind"] for row in json.loads(out)["trials"]] == ["dense", "dense", "tt"]


@pytest.fixture
def untrained(monkeypatch):
    """Score each trial in turn a little better, with no training. Return the trained models."""
    models = []

    def train(model, *_):
        models.append(model)
        return [1 / len(models)]

    monkeypatch.setattr(hypermodel, "train", train)
    return models


@pytest.mark.slow
def test_a_forecast_tries_each_option_within_its_budget(command, untrained, rng):
    meter(rng).to_csv("meter.csv", index=False)
    line = "search meter.csv --target power --window 48 --horizon 1:6 --max-params 900 --json"
    status, out, log = command(line)
    assert status == 0, log
    trials = json.loads(out)["trials"]
    assert [row["kind"] for row in trials[:2]] == ["dense", "tt"]
    assert all(700 < row["params"] <= 900 for row in trials)
    assert {name: {row[name] for row in trials} for name in ("cycles", "columns", "fold")} == {
        "cycles": {0, 1, 2},
        "columns": {"own", "levels", "all"},
        "fold": {3, 6, 12},
    }
    assert all({row[name] for row in trials} == {False, True} for name in ("linear", "level"))


def test_a_search_whose_validation_rows_changed_is_refused(command, untrained, rng):
    frame = drifting(rng, 200)
    frame.to_csv("power.csv", index=False)
    line = "search power.csv --target power --window 4 --max-params 300 --trials"
    assert command(f"{line} 1")[0] == 0
    best = Path("search/best.keras").read_bytes()
    frame.loc[150:155, "power"] += 1
    frame.to_csv("power.csv", index=False)
    status, _, error = command(f"{line} 2")
    assert (status, "The data changed" in error, len(untrained)) == (1, True, 1)
    assert Path("search/best.keras").read_bytes() == best


@pytest.mark.parametrize("is_late", [False, True])
def test_a_winner_that_cannot_be_written_is_an_error(is_late, command, untrained, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    if is_late:
        monkeypatch.setattr(keras.Model, "save", fail)
    else:
        Path("search/best.keras").mkdir(parents=True)
    status, out, error = command("search --max-params 300 --trials 1")
    assert (status, out, len(untrained)) == (1, "", int(is_late))
    assert ("No space left" if is_late else "it is a folder") in error


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_trial_that_was_interrupted_runs_again_and_none_runs_twice(command, monkeypatch):
    sizes = []

    def train(model, *_):
        sizes.append(model.count_params())
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return [0.5]

    monkeypatch.setattr(hypermodel, "train", train)
    line = "search --units 8 --cores 2 --ranks 1 2 --layouts per_gate --trials 20 --json"
    assert command(line)[0] == 130
    trials = json.loads(command(line)[1])["trials"]
    assert sizes[1] == sizes[2]
    assert [row["params"] for row in trials] == [sizes[0], *sizes[2:-1]]  # The last is the twin.
    assert len({(row["rank"], str(row.get("input_factors"))) for row in trials}) == len(trials) == 4
