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
    for name, layer in (
        ("code.h5", keras.layers.Lambda(lambda x: x)),
        ("model.keras", tt.TTDense(2)),
    ):
        if name in line:
            keras.Sequential([keras.Input((2,)), layer]).save(name)
    status, out, error = command(line)
    assert status != 0
    assert out == ""
    assert error.count("\n") == 1
    assert cause in error


@pytest.mark.slow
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
