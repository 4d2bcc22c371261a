import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.export.c import running
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.targets.c import compiler
from tests.export import models
from tests.export.c import programs
from tests.export.models import L, inputs_for, needs_compiler, sequential, with_weights
from tests.oracle import assert_close

pytestmark = needs_compiler


@pytest.fixture
def model(rng):
    return with_weights(sequential((None, 3), L.GRU(8), tt.TTDense(2)), rng)


@pytest.fixture
def dense(rng):
    """For tests in which the layers do not matter. Keras runs it far quicker than a GRU."""
    return with_weights(sequential((None, 3), L.Dense(2)), rng)


@pytest.mark.stack
def test_the_report_tells_of_the_files(model, tmp_path, rng):
    x = inputs_for(model, rng, count=1)
    report = tt.export_c(model, tmp_path / "new" / "m", "int8", data=x)
    assert sorted(report.header.parent.iterdir()) == [report.source, report.header]
    error = np.abs(programs.stream(report.header.parent, x[0])[-1] - np.asarray(model(x))).max()
    assert report.max_error == pytest.approx(error, rel=0.01)
    assert str(report).startswith(f"Wrote {str(report.header)!r}")
    assert f"against Keras, on your data: {report.max_error:.2g}." in str(report)
    assert report.as_json()["source"] == str(report.source)
    assert tt.export_c(model, tmp_path / "m.c").max_error < 1e-6 < error


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("PATH", "nowhere", "no C compiler was found"),
        ("CC", "false", "'false' cannot build"),
        ("CC", "true", "'true' cannot build"),
        ("CC", "cc -nostdinc", "math.h"),
        pytest.param(
            "CC", "arm-none-eabi-gcc", "cannot build", marks=models.needs("arm-none-eabi-gcc")
        ),
    ],
)
def test_without_a_compiler_for_this_machine(variable, value, reason, dense, tmp_path, monkeypatch):
    monkeypatch.setenv(variable, value)
    with pytest.warns(UserWarning, match=reason):
        report = tt.export_c(dense, tmp_path / "m")
    assert report.max_error is None
    assert "not compiled or checked" in str(report)
    assert "m_step" in report.source.read_text()
    with pytest.raises(OSError, match="Install gcc or clang"):
        tt.native(dense)


@models.needs("gcc")
def test_a_cc_that_cannot_build_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "cc").symlink_to(shutil.which("false"))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(compiler, "_fault", compiler._fault.__wrapped__)
    assert compiler.find() == ("gcc",)


def test_a_compiler_at_a_windows_path(tmp_path, monkeypatch):
    for name in (r"C:\mingw64\gcc.exe", r"C:\Program Files\gcc.exe"):
        (tmp_path / name).symlink_to(shutil.which("gcc"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("CC", r"C:\mingw64\gcc.exe -O1")
    assert compiler.find() == (r"C:\mingw64\gcc.exe", "-O1")
    monkeypatch.setenv("CC", r"C:\Program Files\gcc.exe")
    assert compiler.find() == (r"C:\Program Files\gcc.exe",)


@pytest.mark.slow
def test_native_takes_a_large_batch_where_the_threaded_c_does_not_compile(
    model, tmp_path, monkeypatch, rng
):
    (tmp_path / "pthread.h").write_text("#error There is no such header here.")
    monkeypatch.setenv("CC", f"gcc -I{tmp_path}")
    x = rng.normal(size=(100, 7, 3)).astype("float32")
    assert_close(tt.native(model)(x), model(x))


@pytest.mark.stack
def test_a_layer_that_is_not_what_its_class_says_is_caught(model, tmp_path):
    model.layers[-1].call = lambda x: x[:, :2]
    with pytest.raises(ValueError, match="differs from Keras"):
        tt.export_c(model, tmp_path / "m")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ['a"b', "math", "time", "stdio", "a\nb", "model.keras", "folder/"])
def test_a_bad_name(name, dense, tmp_path):
    with pytest.raises(ValueError, match="name"):
        tt.export_c(dense, f"{tmp_path}/{name}")


@pytest.mark.stack
def test_half_precision_and_a_stateful_layer(rng):
    def build(**options):
        return sequential((4, 3), L.GRU(5, **options), batch_size=2)

    plain, x = with_weights(build(), rng), rng.normal(size=(2, 4, 3)).astype("float32")
    half, stateful = build(dtype="mixed_float16"), build(stateful=True)
    for other in (half, stateful):
        other.set_weights(plain.get_weights())
        other(x)
        assert_close(tt.native(other)(x), plain(x))
    assert_close(stateful.layers[0].states[0].numpy(), plain(x))


def test_native_takes_any_array_and_shares_the_batch(model, monkeypatch, rng):
    monkeypatch.setattr(running, "usable_cores", lambda: 3)
    monkeypatch.setattr(running, "_PRODUCTS_A_THREAD", 1)
    run, x = tt.native(model), rng.normal(size=(9, 7, 6))[::2, ::-1, ::2]
    assert_close(run(x), model(x.astype("float32")))
    assert run(x[:0]).shape == (0, 2)
    for bad in (x[0], x[:, :0], x[..., :2], x.astype(str)):
        with pytest.raises(ValueError, match=r"shape \(None, None, 3\)"):
            run(bad)
    with pytest.raises(ValueError, match="from 0 to 29"):
        tt.native(models.low_rank_table())([[30]])


@pytest.mark.parametrize("returns_sequences", programs.slow_except([False, True], False))
def test_native_runs_a_large_batch_in_lanes(returns_sequences, monkeypatch, rng):
    layers = [
        keras.layers.Masking(),
        tt.TTGRU(9, return_sequences=True),
        tt.TTLSTM(12, return_sequences=returns_sequences),
        keras.layers.Dense(4, "softmax"),
    ]
    model = with_weights(keras.Sequential([keras.Input((None, 3)), *layers]), rng)
    monkeypatch.setattr(running, "usable_cores", lambda: 2)
    run, x = tt.native(model), rng.normal(size=(35, 5, 3)) * rng.integers(2, size=(35, 5, 1))
    del run._run
    assert_close(run(x), model(x.astype("float32")))


def test_the_cache_is_used_only_where_it_can_be_trusted(dense, tmp_path, monkeypatch, rng):
    monkeypatch.setenv("KERAS_TTRNN_CACHE", str(tmp_path))
    x, commands, run = inputs_for(dense, rng), [], compiler._run
    monkeypatch.setattr(compiler, "_run", lambda command: commands.append(command) or run(command))

    def compiles():
        commands.clear()
        assert_close(tt.native(dense)(x), dense(x))
        return any("-shared" in command for command in commands)

    assert [compiles(), compiles()] == [True, False]
    (entry,) = (tmp_path / "native").iterdir()
    entry.write_bytes(entry.read_bytes()[:5000])
    assert [compiles(), compiles()] == [True, False]
    entry.parent.chmod(0o777)
    assert compiles()
    entry.parent.chmod(0o700)
    with_weights(dense, rng)
    assert compiles()


@pytest.mark.parametrize(
    ("flags", "written"),
    [
        ("--format c", "model.c"),
        ("--format c --out firmware/meter --quantize int8", "firmware/meter.h"),
        ("--format c --out firmware/", "firmware/model.c"),
        ("--out kws.c", "kws.h"),
        ("--out a.onnx --streaming", "a.onnx"),
        ("--format onnx --out folder", "folder/model.onnx"),
    ],
)
def test_the_command(flags, written, dense, command):
    dense.save("model.keras")
    status, out, _ = command(f"export model.keras {flags} --json")
    assert (status, Path(written).is_file()) == (0, True)
    assert json.loads(out)["max_error"] < 0.02


@pytest.mark.parametrize(
    "flags",
    ["--format c --out a.onnx", "--out a.c --streaming", "--audio", "--out a.c --quantize float16"],
)
def test_flags_of_another_format(flags, command):
    keras.Sequential([keras.Input((2,)), L.Dense(1)]).save("model.keras")
    status, _, error = command(f"export model.keras {flags}")
    assert (status, error.count("\n"), len(list(Path().iterdir()))) == (1, 1, 1)
