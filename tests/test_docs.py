"""The manual's Python blocks and the examples run as they stand."""

import configparser
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn
from keras_ttrnn import search, speaker, tasks
from tests.models.importing.files import session
from tests.paths import ROOT
from tests.speaker.voices import corpus


def blocks(page, language):
    found = re.findall(
        rf"```{language}\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.DOTALL
    )
    assert found
    return "".join(found)


def run_python_blocks(page):
    Path("page.py").write_text(blocks(page, "python"))
    runpy.run_path("page.py")


@pytest.mark.parametrize(
    "page", ["layers", "export", "chips", "architecture", "search", "predict", "compress"]
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(page)


def test_the_onnx_pages_model_becomes_a_drop_in(tmp_path, monkeypatch):
    """The first block needs PyTorch, so a file that it wrote from such a model stands in."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/fixtures/onnx/dynamo_step.onnx", "model.onnx")
    code = blocks("onnx", "python")
    Path("page.py").write_text(code[code.index("import numpy") :])
    sequences = np.float32(runpy.run_path("page.py")["sequences"][:50])
    assert Path("small.onnx").stat().st_size < Path("model.onnx").stat().st_size / 2

    def application(name):
        model, state, answers = session(name), np.zeros((2, 2, 50, 16), "float32"), []
        for frames in sequences.transpose(1, 2, 0, 3).copy():
            y, state = model.run(["y", "next_state"], {"x": frames, "state": state})
            answers.append(y)
        return np.array(answers)

    before, after = application("model.onnx"), application("small.onnx")
    assert np.sqrt(np.mean((after - before) ** 2)) < 0.6 * before.std((0, 1, 2)).mean()
    again = keras_ttrnn.import_onnx("small.onnx")
    assert again.count_params() <= 1200


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_tutorial_leads_from_a_table_to_c(command):
    run_python_blocks("index")
    Path("main.c").write_text(blocks("index", "c"))
    _, search_line, *commands, compile_line, run_line = blocks("index", "sh").splitlines()
    for line in (f"{search_line} --epochs 1", *commands):
        status, _, log = command(line.removeprefix("keras-ttrnn "))
        assert status == 0, log
    assert blocks("index", "text") in Path("firmware/meter.h").read_text()
    printed = subprocess.check_output(f"{compile_line} && {run_line}", shell=True, text=True)
    _, *expected = Path("forecast.csv").read_text().splitlines()[-1].split(",")
    assert np.float32(printed.split()) == pytest.approx(np.float32(expected), abs=0.001)


def test_the_import_contract_is_the_architecture_table():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contract = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    table = [set(re.findall(r"`(\w+)", row)) for row in rows]
    assert table == [set(layer.split(" | ")) for layer in contract]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: [\w.]+\.(\w+)", (ROOT / "docs/api.md").read_text()))
    assert listed >= {*keras_ttrnn.__all__, *search.__all__, *speaker.__all__, *tasks.__all__}


def test_the_install_without_tensorflow_has_every_other_requirement():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = (setup["options.extras_require"][name] for name in ("tuning", "onnx", "speaker"))
    required = re.findall(
        r"^[\w-]+", "\n".join([setup["options"]["install_requires"], *extras]), re.M
    )
    lines = re.findall(r"pip install (.*)", (ROOT / "docs/backends.md").read_text())
    assert set(required) - set(re.findall(r"[\w-]+", " ".join(lines))) == {
        *("tensorflow", "tensorflow-datasets", "importlib_resources", "tensorboard"),
        *("ai-edge-litert", "flatbuffers"),
    }


def test_links_outside_the_site_lead_somewhere():
    """`mkdocs build --strict` checks those inside it."""
    for page in (ROOT / "README.md", *ROOT.glob("examples/*/README.md")):
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists()
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_quick_start():
    model = runpy.run_path(str(ROOT / "examples" / "quick_start.py"))["model"]
    assert model.count_params() == 8_458


def test_permuted_mnist(tmp_path, monkeypatch, capsys, rng):
    x, y = rng.integers(256, size=(6, 28, 28)), np.arange(6)
    np.savez(tmp_path / "mnist.npz", x_train=x, y_train=y, x_test=x[:1], y_test=y[:1])
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "mnist.npz"), "--epochs", "1"])
    runpy.run_path(str(ROOT / "examples" / "permuted_mnist.py"))
    assert "7,762 parameters, test accuracy" in capsys.readouterr().out


def test_speaker_verification(tmp_path, monkeypatch, capsys):
    files = [str(path) for path in sorted(corpus(tmp_path, range(6), takes=1).rglob("*.flac"))[:3]]
    monkeypatch.setattr(sys, "argv", ["", *files, "--train", str(tmp_path), "--steps", "1"])
    runpy.run_path(str(ROOT / "examples" / "speaker_verification.py"))
    assert capsys.readouterr().out.count(".flac") == 6
