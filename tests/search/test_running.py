import contextlib
import csv
import errno
import json
import math
import os
import shutil
import socket
from pathlib import Path

import keras_tuner as kt
import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn import files, search
from keras_ttrnn.layers.backend.compat import BackendError, keras
from keras_ttrnn.speaker.encoder import embed
from keras_ttrnn.speaker.evaluation import against_centroids
from keras_ttrnn.speaker.hypermodel import EncoderHyperModel
from keras_ttrnn.speaker.training import RECIPES
from tests.oracle import assert_close, keras_3_only, tensorflow_only
from tests.paths import ROOT
from tests.processes import files_of_at_most, started
from tests.search.toy import Toy, run
from tests.speaker.voices import corpus, speech, write
from tests.tasks.samples import slow


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("tuner", [kt.RandomSearch, *slow(kt.BayesianOptimization)])
def test_each_point_is_tried_once_and_the_lowest_wins(tuner, tmp_path, plots):
    toy = Toy(lambda rank: math.nan if rank == 2 else None)
    report = run(
        tmp_path, toy, tuner, **({} if tuner is kt.RandomSearch else {"num_initial_points": 2})
    )
    assert (sorted(toy.fitted[:-1]), toy.fitted[-1]) == ([1, 2, 3, 4, 5, 6], None)
    assert (report.best["rank"], report.best["params"]) == (3, 112)
    assert report.dense == {"params": 272, "score": 0.5}
    assert [row["rank"] for row in report.pareto_front()] == [1, 3]
    assert report.code == [
        "tt.TTDense(16, cores=2, rank=3, activation='relu', input_factors=[4, 4])"
    ]
    with open(tmp_path / "p/trials.csv", newline="") as file:
        rows = {row["rank"]: row for row in csv.DictReader(file)}
    assert (rows["2"]["score"], rows["5"]["score"], rows["5"]["note"]) == ("", "4.0", "'=1+1")
    assert (report.as_json()["best"], report.code[0] in repr(report)) == (report.best, True)
    assert (tmp_path / "p/pareto.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.stack
def test_a_full_disk_fails_no_trial(tmp_path):
    class Large(Toy):
        def build(self, hp):
            return keras.Sequential([*super().build(hp).layers, keras.layers.Dense(999)])

        def fit(self, hp, model, **options):
            model.build((None, 16))
            return super().fit(hp, model, **options)

    with files_of_at_most(30_000), pytest.raises(OSError, match="Make room"):
        run(tmp_path, Large(ranks=[1, 2]))
    assert sorted(row["score"] for row in run(tmp_path, Large(ranks=[1, 2])).trials) == [1, 4]


def test_a_disk_that_fills_as_the_score_is_saved_prints_no_traceback(tmp_path, monkeypatch, capsys):
    def write_json(path, content, write=files.write_json):
        if toy.fitted and Path(path).name == "trial.json":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, content)

    toy = Toy()
    monkeypatch.setattr(files, "write_json", write_json)
    with pytest.raises(OSError, match="Make room"):
        run(tmp_path, toy)
    assert "Traceback" not in capsys.readouterr().err


def test_a_stopped_search_resumes_and_a_changed_one_is_refused(tmp_path):
    def stop_in_trial_2(_):
        if len(first.fitted) == 1:
            raise KeyboardInterrupt

    first, second, third = Toy(stop_in_trial_2), Toy(), Toy()
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, first)
    report = run(tmp_path, second)
    assert sorted(first.fitted + second.fitted[:-1]) == [1, 2, 3, 4, 5, 6]
    assert (run(tmp_path, third).trials, third.fitted) == (report.trials, [])
    with pytest.raises(ValueError, match="other points"):
        run(tmp_path, Toy(ranks=[1, 8]))
    with pytest.raises(ValueError, match="objective was min val_eer"):
        run(tmp_path, Toy(), objective="loss")


@pytest.mark.parametrize("tuner", [kt.RandomSearch, kt.GridSearch])
@pytest.mark.parametrize("writes", range(1, 10))
def test_a_kill_between_any_two_files_loses_and_repeats_nothing(
    writes, tuner, tmp_path, monkeypatch
):
    write, left = files.write_json, iter(range(writes - 1))

    def write_and_die(path, content):
        write(path, content)
        if next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(files, "write_json", write_and_die)
        run(tmp_path, Toy(ranks=[1, 2]), tuner)
    stored = [json.loads(path.read_text()) for path in tmp_path.glob("p/*/trial.json")]
    toy = Toy(ranks=[1, 2])
    assert sorted(row["score"] for row in run(tmp_path, toy, tuner).trials) == [1, 4]
    assert len(toy.fitted[:-1]) == 2 - sum(trial["status"] == "COMPLETED" for trial in stored)


@pytest.mark.stack
def test_a_search_of_format_1_still_resumes(tmp_path):
    """Never write this fixture again: it stands for what users have stored."""
    shutil.copytree(ROOT / "tests/fixtures/format_1_search", tmp_path / "p")
    toy = Toy(ranks=[1, 2, 3])
    assert sorted(row["score"] for row in run(tmp_path, toy).trials) == [0, 1, 4]
    assert toy.fitted == [3, None]


def test_only_points_within_the_budget_are_tried(tmp_path):
    toy = Toy(ranks=range(1, 21), max_params=80)
    run(tmp_path, toy)
    assert sorted(toy.fitted[:-1]) == [1, 2]
    with pytest.raises(ValueError, match="47 parameters: the smallest has 48"):
        run(tmp_path / "none", Toy(max_params=47))


def test_a_misspelt_objective_lists_the_real_ones(tmp_path):
    toy = Toy()
    with pytest.raises(ValueError, match=r"'val_err'. It reports \['val_eer'\]"):
        run(tmp_path, toy, objective="val_err")
    assert len(toy.fitted) == 1


@pytest.mark.slow
def test_a_user_s_function_with_hyperband(tmp_path, rng):
    def build_model(hp):
        sizes = search.choose(hp, tt.TTDense, 9, 8, max_params=60)
        model = keras.Sequential([keras.Input((8,)), tt.TTDense(9, **sizes)])
        model.compile("adam", "mse")
        return model

    x, y = rng.normal(size=(8, 8)), rng.normal(size=(8, 9))
    tuner = kt.Hyperband(build_model, "val_loss", 2, factor=2, seed=1, directory=tmp_path)
    report = search.run(tuner, x, y, validation_data=(x, y), verbose=0, out=tmp_path)
    assert {row["tuner/epochs"] for row in report.trials} == {1, 2}
    assert max(row["params"] for row in report.trials) <= 60 < report.dense["params"]
    best = keras.models.load_model(str(tmp_path / "best.keras"))
    assert_close(
        np.mean((np.asarray(best(x)) - y) ** 2), min(row["score"] for row in report.trials)
    )


@tensorflow_only
@pytest.mark.slow
def test_the_speaker_encoder(tmp_path):
    options = {"units": 16, "steps": 2, "epoch_steps": 2, "cores": [2], "ranks": [1]}
    data = corpus(tmp_path / "data", range(4), takes=2)
    held_out = tmp_path / "held_out"
    for voice in range(12):  # No name has one voice, so the error rate is far from 0.
        write(held_out / f"name{voice % 3}" / f"{voice}.flac", speech(voice + 4))
    hypermodel = EncoderHyperModel(data, held_out, max_params=10_000, **options)
    tuner = kt.RandomSearch(hypermodel, kt.Objective("val_eer", "min"), 1, directory=tmp_path)
    report = search.run(tuner, baseline=False, verbose=0)

    embeddings = embed(sorted(held_out.rglob("*.flac")), report.model)
    error_rate = against_centroids(embeddings, np.arange(12) // 4).errors.equal_rate
    assert 0 < report.best["score"] == pytest.approx(error_rate)
    (layer,) = (each for each in report.model.layers if isinstance(each, tt.TTLSTM))
    assert (layer.units, layer.get_config()["rank"]) == (16, 1)
    assert report.best["params"] == report.model.count_params() <= 10_000
    moved = report.model.layers[-1].scale.numpy().item() - RECIPES["best"].loss_scale
    assert 0 < abs(moved) < 0.1  # Two steps of Adam.

    smallest = hypermodel.build(kt.HyperParameters()).count_params()
    with pytest.raises(ValueError, match=f"the smallest has {smallest}"):
        EncoderHyperModel(data, max_params=smallest - 1, **options).build(kt.HyperParameters())


WORKER = """
import os, pathlib, sys, time
from tests.tasks.samples import slow
from tests.search.toy import Toy, run
folder, sleep = pathlib.Path(sys.argv[1]), time.sleep
time.sleep = lambda seconds: sleep(min(seconds, 0.2))  # The chief polls every 20 s.

def wait_for_the_other(rank):
    with open(folder / (os.environ["KERASTUNER_TUNER_ID"] + ".log"), "a") as log:
        print(rank, file=log)
    while len(list(folder.glob("tuner*.log"))) < 2:
        sleep(0.1)

run(folder, Toy(wait_for_the_other))
"""


@pytest.mark.slow
@keras_3_only
def test_a_chief_and_two_workers(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = {
            "KERASTUNER_ORACLE_IP": "127.0.0.1",
            "KERASTUNER_ORACLE_PORT": str(probe.getsockname()[1]),
        }
    with contextlib.ExitStack() as stack:
        endings = []
        for name in ("chief", "tuner0", "tuner1"):
            environment = {
                **os.environ,
                **address,
                "KERASTUNER_TUNER_ID": name,
                "no_grpc_proxy": "127.0.0.1",
            }
            endings.append(stack.enter_context(started(WORKER, tmp_path, env=environment)))
        for succeed in endings:
            succeed()
    shares = [(tmp_path / f"tuner{n}.log").read_text().split() for n in (0, 1)]
    assert (all(shares), sorted(shares[0] + shares[1])) == (True, list("123456"))
    assert keras.models.load_model(str(tmp_path / "p/best.keras")).layers[0].rank == 3
    toy = Toy()
    assert (len(run(tmp_path, toy).trials), toy.fitted) == (6, [])


def test_a_search_of_encoders_refuses_another_back_end_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr("keras_ttrnn.layers.backend.compat.BACKEND", "jax")
    with pytest.raises(BackendError, match=r"`EncoderHyperModel` needs.*KERAS_BACKEND=tensorflow"):
        EncoderHyperModel(tmp_path / "missing")
