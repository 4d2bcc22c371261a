import json
from pathlib import Path

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter

import keras_ttrnn as tt
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import assert_close
from tests.tasks.samples import drifting, visits


@pytest.mark.slow
def test_compare_on_the_digits(command):
    status, out, progress = command("compare --json --out results")
    result = json.loads(out)
    dense, small = result["dense"], result["tt"]
    assert status == 0
    assert "TT: epoch 1/" in progress
    assert dense["params"] >= 20 * small["params"]
    assert small["accuracy"] >= max(0.9, dense["accuracy"] - 0.02)
    assert Path("results/learning_curves.png").read_bytes().startswith(b"\x89PNG")
    test = learn(None, 0).test
    assert 0.9 * small["params"] < result["small_dense"]["params"] <= small["params"]
    assert result["naive"]["score"] == pytest.approx(0.1, abs=0.01)
    for name in ("dense", "tt", "small_dense"):
        path = Path("results", f"{name}.keras")
        model = keras.models.load_model(str(path))
        assert (np.argmax(model(test.x), 1) == test.y).mean() == pytest.approx(
            result[name]["accuracy"]
        )
        assert result[name]["file_bytes"] == path.stat().st_size < 4 * model.count_params() + 50_000


@pytest.mark.slow
def test_compare_with_flags_then_export(command, rng):
    x = rng.normal(size=(40, 2, 3)).astype("float32")
    np.savez("data.npz", x=x, y=["a", "b"] * 20)
    flags = "--cell gru --units 8 --cores 3 --rank 2 --layout per_gate --reading permuted"
    status, out, _ = command(f"compare data.npz {flags} --epochs 1 --seed 1 --out [red]")
    model = keras.models.load_model("[red]/tt.keras")
    layer = model.layers[-2]
    assert (status, type(layer), layer.units, layer.cores, layer.rank) == (0, tt.TTGRU, 8, 3, 2)
    assert layer.layout == "per_gate"
    assert f"parameters 282 {model.count_params()} " in " ".join(out.split())
    assert "'[red]'" in out

    status, out, _ = command("export [red]/tt.keras --out phone --json")
    report = json.loads(out)
    assert (status, report["size_bytes"]) == (0, Path("phone/tt.tflite").stat().st_size)
    runner = Interpreter(report["path"]).get_signature_runner()
    assert_close(runner(input=x[:1])["output"], model(x[:1]))


QUICK = "--cell gru --units 16 --rank 2 --json --out results"


@pytest.mark.slow
def test_a_forecast_is_in_the_targets_units(command, rng):
    frame = drifting(rng, 400)
    frame.to_csv("power.csv", index=False)
    status, out, log = command(f"compare power.csv --target power --window 6 --epochs 2 {QUICK}")
    assert status == 0, log
    result = json.loads(out)
    count, rows = result["test_examples"], frame[result["features"]].to_numpy("float32")
    windows = np.stack([rows[end - 6 : end] for end in range(400 - count, 400)])
    assert result["metric"] == "mae"
    assert result["naive"]["score"] == pytest.approx(
        frame.power.diff().abs().tail(count).mean(), 1e-4
    )
    for name in ("dense", "tt", "small_dense"):
        outputs = np.asarray(keras.models.load_model(f"results/{name}.keras")(windows))
        error = abs(outputs[:, 0] - frame.power.tail(count)).mean()
        assert result[name]["score"] == pytest.approx(error, 1e-3)
    assert command("export results/tt.keras --out meter.tflite")[0] == 0
    assert "the step before" in command("export results/tt.keras --streaming")[2]


@pytest.mark.slow
def test_groups_of_any_length_then_compress(command, rng):
    visits(rng).drop(columns="cost").replace("ill", "[red]\x1b[2J").to_csv(
        "visits.csv", index=False
    )
    data = "visits.csv --target outcome --group patient"
    status, out, log = command(f"compare {data} --epochs 8 {QUICK.replace(' --json', '')}")
    assert status == 0, log
    assert "\x1b" not in out + log
    assert "test accuracy 100.0% 100.0% 100.0% 50.0%" in " ".join(out.split())
    assert out.splitlines()[-5].startswith("Use ")
    assert out.splitlines()[-2].startswith("keras-ttrnn predict results/")
    model = keras.models.load_model("results/tt.keras")
    assert np.argmax(model(np.float32([[[90], [91]], [[60], [np.nan]]])), 1).tolist() == [0, 1]
    status, _, log = command(f"compress results/dense.keras --rank 2 --steps 5 --data {data}")
    assert status == 0, log
    assert command("compress results/dense.keras --rank 50 --data visits.csv")[0] == 0
    assert command("export results/tt.keras --out visits.tflite")[0] == 0
    status, out, _ = command("predict results/dense_tt.keras visits.csv")
    assert out.startswith("patient,outcome,p([red]\\x1b[2J),p(well)\np0,well,")


@pytest.mark.slow
def test_text(command):
    Path("song.txt").write_text("row your boat, " * 400)
    result = json.loads(command(f"compare song.txt --batch-size 4 --epochs 5 {QUICK}")[1])
    assert result["metric"] == "bits_per_character"
    assert result["tt"]["score"] < 1 < 3 < result["naive"]["score"]
    ids = np.array([[result["classes"].index(character) for character in "row your bo"]])
    assert (
        result["classes"][np.argmax(keras.models.load_model("results/tt.keras")(ids)[0, -1])] == "a"
    )
    assert command("predict results/tt.keras your --length 11")[1] == "your boat, row \n"
