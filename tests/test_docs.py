"""The manual's Python blocks and the examples run as they stand."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.speaker.voices import corpus

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "page",
    [
        f"docs/{name}.md"
        for name in ("layers", "saving-and-export", "architecture", "search", "compress")
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks))
    runpy.run_path(str(script))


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
