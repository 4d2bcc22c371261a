import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras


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
        ("bench accuracy", "holds none of keywords.npz"),
        ("bench accuracy speed", "runs alone"),
        ("bench --trials 2", "suite `accuracy`"),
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
    suites = "speed peak map litert cell varying plans native"
    status, out, _ = command(f"bench {suites} {sizes} --seconds 0.01 --out plots --json")
    results = json.loads(out)
    assert status == 0
    assert [row["pass"] for row in results["speed"]] == ["forward", "fwd+bwd"]
    for row in results["speed"] + results["map"] + results["litert"] + results["cell"]:
        assert row["cell"] == "gru"
        assert row["speedup"] == row["dense_ms"] / row["tt_ms"]
    assert Path("plots/map.png").read_bytes().startswith(b"\x89PNG")
    assert results["peak"][0]["million_multiply_adds"] == 8 * 24 * (2 * 3 + 3 * 8) / 1e6
    (native,) = results["native"]
    assert native["speedup"] == pytest.approx(native["onnx_us"] / native["tt_us"])
    assert results["litert"][0]["tt_error"] < 1e-5
    assert results["varying"][0].keys() >= {"dense_s", "tt_s", "speedup"}
    assert [(row["units"], row["rank"], row["chosen"]) for row in results["plans"]] == [
        (8, 2, "W 0, U 0")
    ]
