"""Each experiment runs, at a tiny size."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from keras_ttrnn.cli.reproduce import mnist, speakers
from keras_ttrnn.cli.reproduce.command import select
from keras_ttrnn.cli.reproduce.paper import SPLITS, TABLE_1, PaperRow
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.training import Checkpoint
from keras_ttrnn.speaker.training import RECIPES
from keras_ttrnn.tasks.architecture import Architecture
from tests.oracle import assert_close
from tests.processes import interrupted_after_a_checkpoint
from tests.speaker.voices import corpus


@pytest.fixture
def reproduce(command, rng):
    x, y = rng.integers(256, size=(70, 28, 28), dtype="uint8"), np.arange(70) % 10
    np.savez("mnist.npz", x_train=x[:60], y_train=y[:60], x_test=x[60:], y_test=y[60:])

    def run(line, out="out"):
        status, printed, error = command(f"reproduce {line} --mnist mnist.npz --out {out} --json")
        assert status == 0, error
        return json.loads(printed)

    return run


def test_names_stand_for_rows_and_tables():
    assert select("table3:gru-3-4") == ["table3:gru-3-4"]
    assert len(select("table2")) == len(select("table3")) == 14
    assert set(select("all")) > {"table1", "gradients", *select("table2")}


@pytest.mark.optimized
@pytest.mark.slow
def test_a_row_of_table_2_saves_a_model_of_raw_images(reproduce):
    (row,) = reproduce("table2:gru-2-4 --share 0.05")["table2"]
    model, data = (
        keras.models.load_model("out/table2/gru-2-4-chrono/model.keras"),
        np.load("mnist.npz"),
    )
    assert (row["params"], row["paper_accuracy"]) == (5802, pytest.approx(0.8929))
    assert row["test_accuracy"] == np.mean(np.argmax(model(data["x_test"]), 1) == data["y_test"])


@pytest.mark.optimized
@pytest.mark.slow
def test_an_interrupted_run_ends_as_an_unbroken_one(reproduce, command):
    line = "orthogonal --share 0.125"
    unbroken = reproduce(line, "unbroken")

    with interrupted_after_a_checkpoint():
        assert command(f"reproduce {line} --mnist mnist.npz --out out")[0] == 130
    assert reproduce(line) == unbroken
    ends = [Checkpoint.load(Path(out, "orthogonal/checkpoint.npz")) for out in ("out", "unbroken")]
    assert_close(ends[0].weights, ends[1].weights, 1e-6)
    assert "epochs" in command("reproduce orthogonal --mnist mnist.npz --out out")[2]


@pytest.mark.slow
def test_layouts_differ_in_size(reproduce, monkeypatch):
    monkeypatch.setattr(mnist, "_SEEDS", (0,))
    monkeypatch.setattr(mnist, "_LAYOUT_MODEL", Architecture(cell="gru", units=16, rank=2))
    monkeypatch.setattr(mnist, "LAYOUTS", ("gate_core", "per_gate"))
    smaller, larger = reproduce("layouts")["layouts"]
    assert smaller["params"] < larger["params"]


def test_stored_layout_runs_serve_their_own_data_alone(reproduce, monkeypatch):
    trained = []
    monkeypatch.setattr(mnist, "_SEEDS", (0,))
    monkeypatch.setattr(mnist, "LAYOUTS", ("merged",))
    monkeypatch.setattr(mnist.training, "train", lambda *run: trained.append(run) or [0.5])
    monkeypatch.setattr(mnist, "accuracy", lambda *_: 0.5)
    reproduce("layouts"), reproduce("layouts")
    assert len(trained) == 1
    data = dict(np.load("mnist.npz"))
    np.savez("mnist.npz", **{**data, "x_train": 255 - data["x_train"]})
    reproduce("layouts")
    assert len(trained) == 2


def test_our_recipe_starts_from_chrono_biases_in_a_folder_of_its_own(reproduce, monkeypatch):
    def train(layers, data, recipe, out, seed):
        return {"val_accuracy": 1, "test_accuracy": 1} | {
            "start": type(layers[0].cell.bias_initializer).__name__,
            "folder": out.name,
        }

    monkeypatch.setattr(mnist, "train", train)
    rows = [reproduce(f"table2:gru-3-2{flag}")["table2"][0] for flag in ("", " --full")]
    assert [(row["start"], row["folder"]) for row in rows] == [
        ("ChronoBias", "gru-3-2-chrono"),
        ("Zeros", "gru-3-2"),
    ]


def test_the_papers_recipe_drops_its_rate_half_way(reproduce, monkeypatch):
    monkeypatch.setattr(mnist, "gated", lambda row, chrono: _linear_model())
    (row,) = reproduce("table2:gru-2-4 --full --share 0.1")["table2"]
    stored = Checkpoint.load(Path("out/table2/gru-2-4/checkpoint.npz"))
    assert (row["epochs"], stored.optimizer[1]) == (2, pytest.approx(0.001))
    assert reproduce("table2:gru-2-4 --full --share 0.1")["table2"] == [row]


def test_a_full_run_of_100_epochs_goes_on_by_its_own_recipe(reproduce, monkeypatch):
    monkeypatch.setattr(mnist, "gated", lambda row, chrono: _linear_model())
    line, path = "table2:gru-2-4 --full --share 0.03", Path("out/table2/gru-2-4/checkpoint.npz")
    reproduce(line)
    begun = Checkpoint.load(path)
    run = {"epochs": 3.0, "batch_size": 256, "learning_rate": 0.01, "decays": False, "dropout": 0.0}
    dataclasses.replace(begun, run={**run, "data": begun.run["data"]}).save(path)
    for _ in range(2):  # The second time, the checkpoint is in today's form.
        assert reproduce(line)["table2"][0]["epochs"] == 3
    ended = Checkpoint.load(path)
    assert (ended.history[0], len(ended.history)) == (begun.history[0], 3)
    assert ended.optimizer[1] == pytest.approx(0.01)


@pytest.mark.stack
def test_more_seeds_add_runs_beside_the_first_and_are_averaged(reproduce, monkeypatch):
    monkeypatch.setattr(mnist, "gated", lambda row, chrono: _linear_model())
    line, folder = "table2:gru-2-4 --share 0.05", Path("out/table2")
    (alone,) = reproduce(line)["table2"]
    written = (folder / "gru-2-4-chrono/checkpoint.npz").stat().st_mtime_ns
    (row,) = reproduce(f"{line} --seeds 3")["table2"]
    assert (folder / "gru-2-4-chrono/checkpoint.npz").stat().st_mtime_ns == written

    data, scores, kernels = np.load("mnist.npz"), [], set()
    for ending in ("", "-seed1", "-seed2"):
        model = keras.models.load_model(f"{folder}/gru-2-4-chrono{ending}/model.keras")
        scores.append(np.mean(np.argmax(model(data["x_test"]), 1) == data["y_test"]))
        kernels.add(model.get_weights()[-2].tobytes())
    assert (len(kernels), row["seeds"], alone["test_accuracy"]) == (3, 3, scores[0])
    assert row["lowest_test_accuracy"] == min(scores) < max(scores) == row["highest_test_accuracy"]
    assert row["test_accuracy"] == pytest.approx(np.mean(scores))


def _linear_model():
    return [keras.layers.Flatten(), keras.layers.Dense(10, "softmax")]


@pytest.mark.slow
def test_table_1(reproduce, monkeypatch):
    monkeypatch.setattr(
        speakers, "TABLE_1", {row: TABLE_1[row] for row in (PaperRow("gru"), PaperRow("gru", 2, 2))}
    )
    monkeypatch.setattr(speakers, "GATED_LAYERS", ["gru"])
    for name in ("_INPUTS", "_UNITS", "_OUTPUTS"):
        monkeypatch.setattr(speakers, name, 16)
    dense, small = reproduce("table1 --share 0.01")["table1"]
    assert small["eval_speedup"] == dense["eval_ms"] / small["eval_ms"]
    assert small["paper_train_speedup"] == 10.12 / 8.09
    assert Path("out/table1.png").exists()


@pytest.mark.slow
def test_the_experiments_on_speakers(reproduce, monkeypatch):
    for number, split in enumerate(SPLITS):
        corpus(Path("libri", split), range(8 * number, 8 * number + 8), takes=2, seconds=0.5)
    for name, recipe in RECIPES.items():
        recipe = recipe.changed(units=16, stack=5, speakers=4, utterances=2, sample_windows=8)
        monkeypatch.setitem(RECIPES, name, recipe)
    monkeypatch.setattr(speakers, "_SHARES", (0.5,))
    names = "table3:gru-2-1 curves speakers gradients"
    results = reproduce(f"{names} --librispeech libri --full --share 0.0001")
    assert results["table3"][0]["paper_eer"] == pytest.approx(0.0531)
    assert results["curves"][0]["params"] < results["curves"][1]["params"]
    assert results["speakers"][0]["speakers"] == 4
    assert all(row["norm_median"] > 0 for row in results["gradients"])
    assert {path.stem for path in Path("out").glob("*.png")} == {"curves", "speakers", "gradients"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("table4", "Choose from table1, table2"),
        ("table2:lstm-2-3", "table2:lstm-2-4"),
        ("table1 orthogonal", "give --mnist"),
        ("curves --librispeech .", "train-clean-100"),
        ("parts --mnist other.npz", "is not MNIST"),
        ("table1 --seeds 3", "only for table2"),
        ("table1 --share 1e9", "over the limit"),
    ],
)
def test_a_mistake_is_refused_before_any_work(line, cause, command):
    np.savez("other.npz", x=np.ones((40, 2, 3)), y=[0, 1] * 20)
    status, _, error = command(f"reproduce {line} --out out")
    assert status != 0
    assert cause in error
    assert not Path("out").exists()
