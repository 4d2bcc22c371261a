import onnx
import pytest

import keras_ttrnn as tt
from keras_ttrnn.models.importing import files
from tests.models.importing.files import FIXTURES, normal, run, write
from tests.oracle import assert_close

DENSE = "(float[n, 30] x) => (float[n, 20] y) {y = MatMul(x, W)}"


def with_external_data(folder, location="weights.bin"):
    model = onnx.load(path := write(folder, DENSE, W=(30, 20)))
    onnx.save(model, path, save_as_external_data=True, location="weights.bin")
    model = onnx.load(path, load_external_data=False)
    (entry,) = (x for x in model.graph.initializer[0].external_data if x.key == "location")
    entry.value = location
    path.write_bytes(model.SerializeToString())
    return path


def test_external_data_in_the_folder_is_read(tmp_path, rng):
    path, x = with_external_data(tmp_path), normal(rng, 2, 30)
    assert_close(tt.import_onnx(path)(x), run(path, x=x)[0])
    (tmp_path / "weights.bin").write_bytes(bytes(100))
    with pytest.raises(ValueError, match=r"'weights.bin', which is cut short"):
        tt.import_onnx(path)
    (tmp_path / "weights.bin").unlink()
    with pytest.raises(ValueError, match="which is missing"):
        tt.import_onnx(path)


@pytest.mark.parametrize("location", ["../other.bin", "{outside}", "link.bin"])
def test_external_data_elsewhere_is_refused(location, tmp_path):
    (folder := tmp_path / "model").mkdir()
    (outside := tmp_path / "other.bin").write_bytes(bytes(2400))
    (folder / "link.bin").symlink_to(outside)
    with pytest.raises(ValueError, match="outside its own folder"):
        tt.import_onnx(with_external_data(folder, location.format(outside=outside)))


@pytest.mark.slow
def test_damage_anywhere_is_one_clear_error(tmp_path, rng):
    content, path = (FIXTURES / "script_plain.onnx").read_bytes(), tmp_path / "model.onnx"
    for damaged in (b"", b"PK\x03\x04 a checkpoint", content[:900], rng.bytes(500)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="it is damaged, or is not ONNX"):
            tt.import_onnx(path)
    with pytest.raises(ValueError, match="no such file"):
        tt.import_onnx(tmp_path / "absent.onnx")
    refused = 0
    for at in rng.integers(len(content), size=40):
        path.write_bytes(content[:at] + rng.bytes(1) + content[at + 1 :])
        try:
            tt.import_onnx(path)  # A changed weight is still a model.
        except ValueError as error:
            refused += str(error).startswith("Cannot import")
    assert refused > 10


def test_oversized_files_are_refused_unread(tmp_path):
    with (path := tmp_path / "model.onnx").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 1,073,741,824"):
        tt.import_onnx(path)
    model = onnx.load(with_external_data(tmp_path), load_external_data=False)
    model.graph.initializer[0].dims[:] = 10**6, 10**6
    path.write_bytes(model.SerializeToString())
    with pytest.raises(ValueError, match="4,000,000,000,000 bytes"):
        tt.import_onnx(path)
    text = "(float[n, 100000, 100000] x) => (float[n, 100000, 100000] y) {y = Relu(x)}"
    with pytest.raises(ValueError, match="over 4,194,304 numbers"):
        tt.import_onnx(write(tmp_path, text))


def test_every_unknown_operator_is_listed_with_its_nodes(tmp_path):
    text = """(float[n, 3] x) => (float[n, 3] y) {
        folded = Atan(W)
        a = Atan(x)
        b = Atan(a)
        c = Floor(b)
        d = com.example.Secret(W)
        y = Sum(c, d, folded)
    }"""
    with pytest.raises(ValueError, match="have no layer") as error:
        tt.import_onnx(write(tmp_path, text, W=(3,)))
    lines = ["  Atan: 'a', 'b'", "  Floor: 'c'", "  com.example.Secret: 'd'"]
    assert str(error.value).splitlines()[1:] == lines


def test_a_file_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_SECONDS", 0.2)
    text = """(float[n, 3] x) => (float[n, 3] y) {
        y = Loop(many, yes, x) <body = turn (int64 i, bool on, float[n, 3] a)
            => (bool still, float[n, 3] b) { still = Identity(on)  b = Tanh(a) }>
    }"""
    with pytest.raises(ValueError, match=r"runs for over 0.2 s"):
        tt.import_onnx(write(tmp_path, text, many=2**60, yes=True))
