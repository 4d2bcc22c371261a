"""An export replaces what it wrote itself, and nothing of a user's."""

import shutil
from pathlib import Path

import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.targets.c import compiler
from tests.export.models import L, sequential
from tests.oracle import tensorflow_only
from tests.paths import FIXTURES

RELEASED = FIXTURES / "format_1_exports"
SKETCH = "examples/m_example/m_example.ino"

pytestmark = pytest.mark.filterwarnings("ignore:The C was not compiled")


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(compiler, "find", lambda: None)  # These tests are quicker without it.
    return sequential((None, 2), L.SimpleRNN(1))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["main.c", "main.h"])
def test_a_user_s_own_c_is_refused(name, model, command):
    model.save("model.keras")
    Path(name).write_bytes(b"int main(void) { return 0; } /* \xe9 */\n")
    before = contents(Path())
    status, _, error = command("export model.keras --out main.c")
    assert (status, f"'{name}' was not written by" in error) == (1, True)
    assert contents(Path()) == before


def test_our_c_is_replaced_until_it_is_edited(model, tmp_path):
    (tmp_path / "m.c").touch()
    first = tt.export_c(model, tmp_path / "m").source.read_text()
    (tmp_path / "m.c").write_text(first, newline="\r\n")  # As git may check it out.
    report = tt.export_c(sequential((None, 2), L.GRU(1)), tmp_path / "m")
    assert report.source.read_text() != first
    text = report.header.read_text()
    for edited in (f"{text}#define MINE 1\n", text.partition("\n")[2]):
        report.header.write_text(edited)
        before = contents(tmp_path)
        with pytest.raises(ValueError, match="edited"):
            tt.export_c(model, tmp_path / "m")
        assert contents(tmp_path) == before


@pytest.mark.stack
@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("name", [SKETCH, "library.properties"])
def test_a_library_keeps_its_edited_files_and_renews_the_rest(name, is_released, model, tmp_path):
    library = tmp_path / "m"
    if is_released:
        shutil.copytree(RELEASED / "m", library)
    else:
        tt.export_c(sequential((None, 2), L.GRU(1), L.Reshape((1, 1))), library, arduino=True)
    (library / name).write_text(edited := (library / name).read_text() + "# mine\n")
    (note,) = tt.export_c(model, library, arduino=True).notes
    assert name in note
    tt.export_c(model, new := tmp_path / "new" / "m", arduino=True)
    assert "\nurl=https://" in (new / "library.properties").read_text()
    (new / name).write_text(edited)
    assert sorted(contents(library).values()) == sorted(contents(new).values())


def assert_replaces_only_ours(export, model, path, others):
    shutil.copy(RELEASED / path.name, path)
    export(model, path)
    assert path.read_bytes() != (RELEASED / path.name).read_bytes()
    export(model, path)
    for content in (*others, b"notes"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not written by keras-ttrnn"):
            export(model, path)
        assert path.read_bytes() == content


@pytest.mark.stack
def test_onnx(model, tmp_path):
    of_pytorch = (RELEASED.parent / "onnx" / "script_plain.onnx").read_bytes()
    assert_replaces_only_ours(tt.export_onnx, model, tmp_path / "m.onnx", [of_pytorch])


@tensorflow_only
def test_compress_refuses_before_it_does_the_work(model, command):
    model.save("model.keras")
    shutil.copy(RELEASED.parent / "onnx" / "script_plain.onnx", "theirs.onnx")
    status, _, error = command("compress model.keras --out theirs.onnx --data missing.npy")
    assert (status, "not written by keras-ttrnn" in error) == (1, True)


@pytest.mark.slow
@pytest.mark.stack
@tensorflow_only
def test_litert(tmp_path):
    import tensorflow as tf

    from keras_ttrnn.export.litert import is_ours

    model = sequential((2,), L.Dense(1, name="output"), name="input")
    of_keras = tf.lite.TFLiteConverter.from_keras_model(model).convert()
    assert_replaces_only_ours(tt.export_litert, model, tmp_path / "m.tflite", [of_keras])
    ports = {name: keras.Input((None, 2), name=name) for name in "ab"}
    y = L.SimpleRNN(1)(L.Add()(list(ports.values())))
    several = keras.Model(ports, {"p": y, "q": L.Dense(1)(y)})
    assert is_ours(tt.export_litert(several, tmp_path / "several.tflite", streaming=True).path)
