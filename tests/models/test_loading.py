import h5py
import pytest

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import tensorflow_only

pytestmark = [pytest.mark.stack, pytest.mark.backend]

# It stands for PyTorch's class, which is told by its name.
Module = type("Module", (), {"__module__": "torch.nn.modules.module"})
TAKERS = {
    "compress": lambda model: tt.compress(model, rank=2),
    "expand": lambda model: tt.expand(model),
    "export_c": lambda model: tt.export_c(model, "out"),
    "export_litert": lambda model: tt.export_litert(model, "out.tflite"),
    "export_onnx": lambda model: tt.export_onnx(model, "out.onnx"),
    "import_onnx": lambda model: tt.import_onnx(model),
    "native": lambda model: tt.native(model),
    "predict": lambda model: tt.predict(model, "rows.csv"),
    "evaluate": lambda model: tt.evaluate(model, "rows.csv"),
    "listen": lambda model: tt.listen(model, "sound.wav"),
    "embed": lambda model: speaker.embed(["sound.wav"], model),
}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@tensorflow_only
@pytest.mark.parametrize("name", TAKERS)
def test_a_pytorch_model_or_file_is_pointed_to_onnx(name, tmp_path):
    (tmp_path / "model.pt").write_bytes(b"never read")
    with pytest.raises(ValueError, match=r"'model\.pt' is a PyTorch file.*torch\.onnx\.export"):
        TAKERS[name]("model.pt")
    with pytest.raises(TypeError, match=r"Net is a PyTorch model.*torch\.onnx\.export"):
        TAKERS[name](type("Net", (Module,), {})())


@tensorflow_only
@pytest.mark.parametrize("line", ["export model.pth", "compress model.pth", "predict model.pth x"])
def test_so_is_one_given_to_a_command(line, command, tmp_path):
    (tmp_path / "model.pth").write_bytes(b"never read")
    status, _, error = command(line)
    assert status != 0
    assert "torch.onnx.export" in error


def test_a_file_without_a_usable_model_says_what_to_do(tmp_path):
    h5py.File("weights.h5", "w").close()
    (tmp_path / "saved").mkdir()
    (tmp_path / "saved" / "saved_model.pb").touch()
    keras.Sequential([keras.Input((2,)), keras.layers.Lambda(lambda x: x)]).save("code.keras")
    for name, advice in {
        "weights.h5": "weights but no model.*`load_weights`",
        "saved": r"SavedModel.*model\.save",
        "code.keras": "Lambda.*Keras's own layers",
    }.items():
        with pytest.raises(ValueError, match=advice):
            tt.native(name)
