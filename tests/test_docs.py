"""The README, the manual's code blocks and the examples run as they stand."""

import configparser
import itertools
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn
from benchmarks import speed_picture
from keras_ttrnn import search, speaker, tasks
from keras_ttrnn.cli import flags
from keras_ttrnn.layers.backend.compat import keras
from tests.models.importing.files import session
from tests.paths import ROOT
from tests.speaker.voices import corpus


def anchor_of(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def blocks(place, language):
    """Join the code blocks of a page, or of the section that `place` names as `page#anchor`."""
    page, _, anchor = place.partition("#")
    text = (ROOT / ("README.md" if page == "README" else f"docs/{page}.md")).read_text()
    if anchor:
        sections = re.split(r"^##? ", text, flags=re.MULTILINE)
        (text,) = (each for each in sections if anchor_of(each.partition("\n")[0]) == anchor)
    found = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert found
    return "".join(found)


def shell_lines(place):
    return re.sub(r"\\\n *", "", blocks(place, "sh")).splitlines()


def run_python_blocks(*places):
    Path("page.py").write_text("".join(blocks(place, "python") for place in places))
    return runpy.run_path("page.py")


def run_commands(command, *lines):
    """Return all that the commands print."""
    printed = ""
    for line in lines:
        status, output, log = command(line.removeprefix("keras-ttrnn "))
        assert status == 0, log
        printed += output
    return printed


@pytest.mark.slow
def test_the_readme_runs_from_top_to_bottom(command, capsys):
    """The example runs as it stands, and the commands train for less long."""
    run_python_blocks("README")
    pattern = r"(\w+: [\d,]+ parameters), accuracy ([\d.]+)%"
    printed = dict(re.findall(pattern, capsys.readouterr().out))
    assert list(printed) == list(dict(re.findall(pattern, blocks("README", "text"))))
    assert min(map(float, printed.values())) > 90

    compress, compare = (line for line in shell_lines("README") if line.startswith("keras-ttrnn"))
    report = run_commands(command, f"{compress} --steps 20", f"{compare} --epochs 1")
    sizes = re.search(r" parameters  +(.*)", blocks("README", "text"))[1].split()
    assert re.search(" +".join(sizes), report)
    assert keras.models.load_model("small.keras").count_params() <= 5000
    assert Path("first/tt.keras").exists()


@pytest.mark.parametrize(
    "page", ["README", "search", "audio", "compress", "export", "data", "backends", "results"]
)
def test_every_command_shown_has_valid_flags(page):
    commands = re.findall(r"keras-ttrnn ([^&\n]*)", "\n".join(shell_lines(page)))
    assert commands
    for line in commands:
        flags.parse(shlex.split(line))  # It exits at a flag or a value that it does not know.


def test_the_readmes_example_is_the_quick_start():
    assert (ROOT / "examples/quick_start.py").read_text().endswith(blocks("README", "python"))


def test_the_page_on_layers_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_python_blocks("index")
    assert capsys.readouterr().out == blocks("index", "text")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["export", "models", "architecture"])
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(page)


@pytest.mark.slow
def test_the_guide_to_compress_keeps_its_models_accuracy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python_blocks("compress#compress-a-trained-model")
    assert names["small"].count_params() <= 2000
    assert names["accuracy"](names["small"]) > 0.9


@pytest.mark.slow
def test_the_guide_to_search_forecasts_a_plan_and_tunes_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python_blocks(
        "search#forecast-from-a-csv-file",
        "search#known-future-values-and-intervals",
        "search#search-over-your-own-model",
    )
    test = names["found"].test
    assert test.score < test.baselines["the seasonal repeat"] / 2
    assert 0.65 < test.coverage < 0.9


def test_the_onnx_pages_model_becomes_a_drop_in(tmp_path, monkeypatch):
    """The first block needs PyTorch, so a file that it wrote from such a model stands in."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests/fixtures/onnx/dynamo_step.onnx", "model.onnx")
    code = blocks("compress#models-from-pytorch-and-onnx", "python")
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
    blind = before.mean(2, keepdims=True)  # The best that a model can do if it ignores its inputs.
    assert np.linalg.norm(after - before) < 0.3 * np.linalg.norm(blind - before)
    again = keras_ttrnn.import_onnx("small.onnx")
    assert again.count_params() <= 1200


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_guide_leads_from_a_table_to_c(command):
    run_python_blocks("search#forecast-from-a-csv-file")
    search_line, *uses = shell_lines("search#forecast-from-a-csv-file")
    export_line, compile_line, run_line = shell_lines("export#c")
    run_commands(command, f"{search_line} --epochs 1", *uses, export_line)

    macro = re.search(r"#define.*}", blocks("export#c", "text"), re.DOTALL)[0]
    assert macro in Path("firmware/meter.h").read_text()
    program = re.search(r"#include.*^}\n", blocks("export#c", "c"), re.DOTALL | re.MULTILINE)[0]
    Path("main.c").write_text(program)
    printed = subprocess.check_output(f"{compile_line} && {run_line}", shell=True, text=True)
    _, *expected = Path("forecast.csv").read_text().splitlines()[-1].split(",")
    assert np.float32(printed.split()) == pytest.approx(np.float32(expected), abs=0.001)


def test_the_import_contract_is_the_architecture_table():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contract = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    introduction, *_ = (ROOT / "docs/architecture.md").read_text().split("\n## ")
    rows = re.findall(r"^\| (`.*?) \|", introduction, re.MULTILINE)
    table = [set(re.findall(r"`(\w+)", row)) for row in rows]
    assert table == [set(layer.split(" | ")) for layer in contract]


def test_the_files_that_the_architecture_names_exist():
    paths = [*ROOT.glob("keras_ttrnn/**/*"), *ROOT.glob("tests/**/*"), ROOT / "tests"]
    page = (ROOT / "docs/architecture.md").read_text()
    named = re.findall(r"`([\w/]+(?:\.py|\.c|\.h|\.cuh|\.json|/))`", page)
    assert len(named) > 50
    assert [name for name in named if not any(path.match(name) for path in paths)] == []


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
    for page in (*ROOT.glob("*.md"), *ROOT.glob("examples/*/README.md")):
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists()
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in map(anchor_of, titles)


def test_the_picture_of_speed_reads_its_ratios_from_the_results():
    cells = speed_picture.lstm_cells((ROOT / "docs/results.md").read_text())
    for case in cells.values():  # Each table also gives the two times.
        for times, ratio in (("Training step", "Training, over Keras"), ("JAX", "Ratio on JAX")):
            dense, ours = map(float, case[f"{times}, ms: Keras / TT"].replace(",", "").split("/"))
            assert float(case[ratio].strip("*x")) == pytest.approx(dense / ours, rel=0.05)
    labels = [text.get_text() for axes in speed_picture.picture(cells).axes for text in axes.texts]
    assert len(labels) == 30
    losses = [cell for cell in cells["small"].values() if cell.startswith("**")]
    assert sum("slower" in label for label in labels) == len(losses)


def test_permuted_mnist(tmp_path, monkeypatch, capsys, rng):
    x, y = rng.integers(256, size=(6, 28, 28)), np.arange(6)
    np.savez(tmp_path / "mnist.npz", x_train=x, y_train=y, x_test=x[:1], y_test=y[:1])
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "mnist.npz"), "--epochs", "1"])
    runpy.run_path(str(ROOT / "examples" / "permuted_mnist.py"))
    assert "7,762 parameters, test accuracy" in capsys.readouterr().out


@pytest.mark.parametrize("trains", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_speaker_verification(trains, tmp_path, monkeypatch, capsys):
    corpus(tmp_path, range(6), takes=2)
    files = [str(tmp_path / name) for name in ("s0/0.flac", "s0/1.flac", "s1/0.flac")]
    training = ["--train", str(tmp_path), "--steps", "2"] if trains else []
    monkeypatch.setattr(sys, "argv", ["", *files, *training])
    model = runpy.run_path(str(ROOT / "examples" / "speaker_verification.py"))["model"]
    assert model.optimizer.iterations.numpy() == 2 if trains else model == "v2"

    printed = re.findall(r"^(\S+) '(.*)' '(.*)'$", capsys.readouterr().out, re.MULTILINE)
    assert [tuple(names) for _, *names in printed] == list(itertools.combinations(files, 2))
    a, b, c = speaker.embed(files, model)
    same, *different = scores = [float(score) for score, *_ in printed]
    assert scores == pytest.approx([a @ b, a @ c, b @ c], abs=0.001)
    assert same > max(different)
