"""The main job from end to end, on JAX or PyTorch. Run it with `--without-tensorflow` too."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.layers.backend.compat import BACKEND, BackendError, keras
from keras_ttrnn.layers.backend.devices import without_tf32
from tests.export.models import needs_compiler
from tests.oracle import assert_close
from tests.paths import FIXTURES
from tests.tasks import samples
from tests.tasks.test_listening import RATE, noise, word, write

pytestmark = [
    pytest.mark.skipif(BACKEND == "tensorflow", reason="for the other back ends"),
    needs_compiler,
]
tensorflow_absent = pytest.mark.skipif(
    importlib.util.find_spec("tensorflow") is not None, reason="needs --without-tensorflow"
)


@pytest.fixture
def run(command):
    def results(line):
        status, out, log = command(f"{line} --json")
        assert status == 0, log
        return json.loads(out)

    return results


def test_arrays_from_compare_to_c_and_onnx(run, rng):
    y = np.arange(300) % 3
    x = np.float32(rng.normal(size=(300, 5, 3)) + 2 * np.eye(3)[y][:, None])
    np.savez("data.npz", x=x, y=y)
    found = run("compare data.npz --cell gru --units 16 --rank 2 --epochs 12 --out out")
    assert min(found[name]["score"] for name in ("dense", "tt")) > 0.9
    scored = run("evaluate out/tt.keras data.npz")
    assert scored["score"] > 0.9
    assert found["engines"][0].startswith("generated")
    assert scored["engines"] == found["engines"][:1]

    with without_tf32():
        expected = tt.predict("out/tt.keras", x).filter(like="p(").to_numpy()
    assert_close(tt.native(keras.models.load_model("out/tt.keras"))(x), expected, 1e-5)
    assert run("export out/tt.keras --out m.c --integer --data data.npz")["score"]["after"] > 0.9
    run("export out/tt.keras --out m.onnx")
    assert_close(onnxruntime.InferenceSession("m.onnx").run(None, {"input": x})[0], expected, 1e-5)


def test_bench(run):
    rows = run("bench speed fit --cell gru --units 16 --steps 4 --batch 2 --seconds 0.01")
    assert [row["pass"] for row in rows["speed"]] == ["forward", "fwd+bwd"]
    assert all(row["engine"].startswith("generated") for row in rows["speed"] + rows["fit"])


def test_a_file_of_pytorch_is_imported_and_exported(run):
    path = FIXTURES / "onnx/script_plain.onnx"
    assert run(f"export {path} --out m.c")["max_error"] < 1e-5


def test_a_forecast_is_searched_and_resumed(run, rng):
    samples.meter(rng).to_csv("meter.csv", index=False)
    line = "search meter.csv --target power --window 12 --epochs 10 --max-params 400 --out out"
    first, both = run(f"{line} --trials 1"), run(f"{line} --trials 2")
    assert both["trials"][0] == first["trials"][0]
    assert [trial["kind"] for trial in both["trials"]] == ["dense", "tt"]
    assert both["test_score"] < 0.7 * both["baselines"]["the last value"]

    run("predict out/best.keras meter.csv --out answers.csv")
    truth, answers = (pd.read_csv(name)["power"] for name in ("meter.csv", "answers.csv"))
    assert np.mean(abs(answers.to_numpy()[:-1] - truth.to_numpy()[12:])) < 0.7
    assert run("export out/best.keras --out m.c --data meter.csv")["max_error"] < 1e-4


def test_groups_of_any_length_give_the_same_model_twice(rng):
    table, options = samples.visits(rng), {"max_params": 200, "trials": 1, "epochs": 15}
    question = {"target": "outcome", "group": "patient", "ignore": "cost"}
    first, second = (tt.find(table, **question, **options) for _ in range(2))
    assert first.score > 0.95
    assert_close(first.model.get_weights(), second.model.get_weights(), 1e-6)


def test_a_text_is_continued(run):
    Path("text.txt").write_text("abcdefg " * 1000)
    run("search text.txt --max-params 800 --trials 1 --epochs 40 --learning-rate 0.03 --out out")
    assert tt.predict("out/best.keras", "abcd", length=8)["continuation"][0] == "efg abcd"


def test_words_are_learnt_from_recordings_and_heard(run, rng):
    for name in ("rise", "fall"):
        for take in range(70):
            write(Path("words", name, f"{take}.wav"), word(rng, name))
    write(Path("words/_background_noise_/room.wav"), noise(rng, 10))
    write(Path("hums/a.wav"), np.hstack([word(rng, "hum") for _ in range(60)]))
    recipe = {"cell": "gru", "epochs": 8, "batch_size": 64, "learning_rate": 0.02}
    sound = {"front_end": {"rate": RATE, "bands": 16}, "negatives": "hums"}
    found = tt.find("words", **sound, max_params=1200, trials=1, **recipe, out="out")
    assert found.score > 0.9

    said = ["rise", "fall", "fall", "rise"]
    write(Path("long.wav"), np.hstack([np.append(word(rng, x), noise(rng, 1)) for x in said]))
    assert [event["class"] for event in run("listen out/best.keras long.wav")["events"]] == said


def test_a_row_of_table_2(run, rng):
    x, y = rng.integers(256, size=(70, 28, 28), dtype="uint8"), np.arange(70) % 10
    np.savez("mnist.npz", x_train=x[:60], y_train=y[:60], x_test=x[60:], y_test=y[60:])
    (row,) = run("reproduce table2:gru-2-4 --share 0.05 --mnist mnist.npz --out out")["table2"]
    answers = tt.native(keras.models.load_model("out/table2/gru-2-4-chrono/model.keras"))(x[60:])
    assert (row["params"], row["test_accuracy"]) == (5802, np.mean(answers.argmax(1) == y[60:]))


@pytest.mark.parametrize(
    ("line", "subject"),
    [
        ("compress m.keras", "`compress`"),
        ("export m.keras", "LiteRT"),
        ("speaker train voices --out out", "`speaker train`"),
        ("reproduce table1 --out out", "`reproduce table1`"),
        ("reproduce curves --out out", "`reproduce curves`"),
        pytest.param("compare tfds:mnist", "`tfds:`", marks=tensorflow_absent),
    ],
)
def test_a_command_that_needs_tensorflow_says_so_in_one_line(line, subject, command):
    status, out, error = command(line)
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert subject in error
    assert "KERAS_BACKEND=tensorflow" in error or "pip install" in error
    assert not list(Path().iterdir())


@tensorflow_absent
def test_every_public_name_imports_and_only_a_call_fails():
    from keras_ttrnn.speaker.hypermodel import EncoderHyperModel

    for package in (tt, speaker):
        assert all(callable(getattr(package, name)) for name in package.__all__)
    for function in (tt.compress, tt.export_litert, speaker.ge2e_batches, EncoderHyperModel):
        with pytest.raises(BackendError, match=r"^`\w+` needs [^\n]*pip install[^\n]*$"):
            function("absent")


@pytest.mark.parametrize(
    ("variable", "in_file", "expected"),
    [
        (BACKEND, "tensorflow", f"not '{BACKEND}'"),
        ("", BACKEND, f"not '{BACKEND}'"),
        ("", "tensorflow", "back end 'tensorflow' is not installed"),
        ("theano", BACKEND, "must be one of"),
    ],
)
def test_the_launcher_finds_the_back_end(variable, in_file, expected, tmp_path):
    (tmp_path / "keras.json").write_text(json.dumps({"backend": in_file}))
    code = """
import sys, _keras_ttrnn_launcher
sys.modules["tensorflow"] = None
sys.exit(_keras_ttrnn_launcher.main())
"""
    env = {**os.environ, "KERAS_BACKEND": variable, "KERAS_HOME": str(tmp_path)}
    words = [sys.executable, "-c", code, "compress", "m.keras"]
    done = subprocess.run(words, capture_output=True, text=True, env=env)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert expected in done.stderr
