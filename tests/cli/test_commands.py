import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter

import keras_ttrnn as tt
from keras_ttrnn.backend.compat import keras
from keras_ttrnn.tasks.data.sources import load_dataset
from tests.oracle import assert_close


def test_compare_on_the_digits(command):
    status, out, progress = command("compare --json --out results")
    result = json.loads(out)
    dense, small = result["dense"], result["tt"]
    assert status == 0
    assert "TT: epoch 1/" in progress
    assert dense["params"] >= 20 * small["params"]
    assert small["accuracy"] >= max(0.9, dense["accuracy"] - 0.02)
    assert Path("results/learning_curves.png").read_bytes().startswith(b"\x89PNG")
    test = load_dataset(None, 0).test
    for name in ("dense", "tt"):
        path = Path("results", f"{name}.keras")
        model = keras.models.load_model(str(path))
        assert (np.argmax(model(test.x), 1) == test.y).mean() == pytest.approx(
            result[name]["accuracy"]
        )
        assert result[name]["file_bytes"] == path.stat().st_size < 4 * model.count_params() + 50_000


def test_compare_with_flags_then_export(command, rng):
    x = rng.normal(size=(40, 2, 3)).astype("float32")
    np.savez("data.npz", x=x, y=["a", "b"] * 20)
    flags = "--cell gru --units 8 --cores 3 --rank 2 --layout per_gate --reading permuted"
    status, out, _ = command(f"compare data.npz {flags} --epochs 1 --seed 1 --out [red]")
    model = keras.models.load_model("[red]/tt.keras")
    layer = model.layers[-2]
    assert (status, type(layer), layer.units, layer.cores, layer.rank) == (0, tt.TTGRU, 8, 3, 2)
    assert layer.layout == "per_gate"
    assert f"parameters 282 {model.count_params()}" in " ".join(out.split())
    assert "'[red]'" in out

    status, out, _ = command("export [red]/tt.keras --out phone --json")
    report = json.loads(out)
    assert (status, report["size_bytes"]) == (0, Path("phone/tt.tflite").stat().st_size)
    runner = Interpreter(report["path"]).get_signature_runner()
    assert_close(runner(input=x[:1])["output"], model(x[:1]))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compare --rank 0", "--rank"),
        ("compare --cores 9", "`cores`"),
        ("compare --learning-rate nan", "above 0"),
        ("compare --out notes.txt", "it is a file"),
        ("compare notes.txt", "too short"),
        ("compare \x1b[2J\n.npz", r"\x1b[2J"),
        ("bench sped", "no suite 'sped'"),
        ("bench --units 100000", "over the limit"),
        ("bench speed --out plots", "suite `map`"),
        ("export absent.keras", "no file"),
        ("export notes.txt", "not a Keras model"),
        ("export empty.keras", "Cannot load 'empty.keras'"),
        ("export pickles.keras", "pickles."),
        ("export code.h5", "not safe"),
        ("export model.keras --out model.keras", "overwrite the input"),
    ],
)
def test_a_mistake_gets_one_line(line, cause, command):
    Path("notes.txt").write_text("notes")
    zipfile.ZipFile("empty.keras", "w").close()
    with zipfile.ZipFile("pickles.keras", "w") as archive:
        archive.writestr("model.weights.npz", "")
    keras.Sequential([keras.Input((2,)), keras.layers.Lambda(lambda x: x)]).save("code.h5")
    keras.Sequential([keras.Input((2,)), tt.TTDense(2)]).save("model.keras")
    status, out, error = command(line)
    assert status != 0
    assert out == ""
    assert error.count("\n") == 1
    assert cause in error


def test_the_installed_command_keeps_tensorflow_quiet(tmp_path):
    script = Path(sys.executable).with_name("keras-ttrnn")
    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    done = subprocess.run(
        [script, "compare", "absent.npz"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=environment,
    )
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)


def test_bench_takes_the_users_sizes(command):
    sizes = "--inputs 3 --units 8 --steps 4 --batch 2 --rank 2 --cores 1 --cell gru"
    suites = "speed map litert cell varying plans"
    status, out, _ = command(f"bench {suites} {sizes} --seconds 0.01 --out plots --json")
    results = json.loads(out)
    assert status == 0
    assert [row["pass"] for row in results["speed"]] == ["forward", "fwd+bwd"]
    for row in results["speed"] + results["map"] + results["litert"] + results["cell"]:
        assert row["cell"] == "gru"
        assert row["speedup"] == row["dense_ms"] / row["tt_ms"]
    assert Path("plots/map.png").read_bytes().startswith(b"\x89PNG")
    assert results["litert"][0]["tt_error"] < 1e-5
    assert results["varying"][0].keys() >= {"dense_s", "tt_s", "speedup"}
    assert [(row["units"], row["rank"], row["chosen"]) for row in results["plans"]] == [
        (8, 2, "W 0, U 0")
    ]
