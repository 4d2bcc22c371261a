"""The manual's Python blocks and the examples run as they stand."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn
from keras_ttrnn import search, speaker, tasks
from tests.speaker.voices import corpus

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "page",
    [
        f"docs/{name}.md"
        for name in ("layers", "saving-and-export", "devices", "architecture", "search", "compress")
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks))
    runpy.run_path(str(script))


def test_the_import_contract_is_the_architecture_table():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contract = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    table = [set(re.findall(r"`(\w+)", row)) for row in rows]
    assert table == [set(layer.split(" | ")) for layer in contract]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)[(`]", (ROOT / "docs/api.md").read_text()))
    assert listed >= {*keras_ttrnn.__all__, *search.__all__, *speaker.__all__, *tasks.__all__}


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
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
