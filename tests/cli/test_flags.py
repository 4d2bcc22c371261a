import argparse
import inspect
import re
import subprocess
import sys
from dataclasses import asdict

import pytest

import keras_ttrnn as tt
from keras_ttrnn.cli import converting
from keras_ttrnn.cli import flags as cli
from keras_ttrnn.cli.bench import accuracy
from keras_ttrnn.cli.bench.cases import SPEAKER
from keras_ttrnn.cli.bench.suites import SUITES
from keras_ttrnn.cli.flags import parse
from keras_ttrnn.cli.reproduce.command import EXPERIMENTS, group_of
from keras_ttrnn.export.litert import QUANTIZATIONS
from keras_ttrnn.layers import GATED_LAYERS, LAYERS
from keras_ttrnn.speaker.training import RECIPES
from keras_ttrnn.tasks.architecture import READINGS, Architecture
from keras_ttrnn.tasks.finding import ORACLES
from keras_ttrnn.tasks.training import Recipe
from tests.oracle import run_python


def flags(command):
    command(parser := argparse.ArgumentParser())
    return {action.dest: action for action in parser._actions}


@pytest.mark.parametrize(
    ("command", "defaults", "count"),
    [
        (cli.compare, asdict(Architecture()) | asdict(Recipe()), 9),
        (cli.bench, asdict(SPEAKER) | {"trials": accuracy.TRIALS}, 8),
        (cli.speaker_train, asdict(RECIPES["best"]), 11),
    ],
)
def test_help_gives_the_real_defaults(command, defaults, count):
    stated = {
        name: found[1]
        for name, flag in flags(command).items()
        if defaults.get(name) is not None
        and (found := re.search(r"\(default: ([\w.]+)\)$", flag.help))
    }
    assert stated == {name: str(defaults[name]) for name in stated}
    assert len(stated) == count


@pytest.mark.parametrize(
    ("command", "flag", "real"),
    [
        (cli.compare, "cell", LAYERS),
        (cli.compare, "reading", READINGS),
        (cli.search, "tuner", ORACLES),
        (cli.export, "format", converting._FLAGS),
        (cli.export, "quantize", QUANTIZATIONS),
        (cli.speaker_train, "cell", GATED_LAYERS),
        (cli.speaker_train, "name", RECIPES),
    ],
)
def test_a_flag_offers_the_real_choices(command, flag, real):
    assert flags(command)[flag].choices == tuple(real)


def test_help_names_every_suite_and_experiment():
    assert tuple(SUITES) == cli.SUITES
    assert tuple(dict.fromkeys(map(group_of, EXPERIMENTS))) == cli.EXPERIMENTS


@pytest.mark.parametrize(("line", "status"), [("search --help", 0), ("export a --oot b", 2)])
def test_help_and_mistakes_do_not_wait_for_tensorflow(line, status):
    code = """
import sys, _keras_ttrnn_launcher
try:
    _keras_ttrnn_launcher.main()
except SystemExit as stop:
    print(stop.code, "tensorflow" in sys.modules)
"""
    assert run_python(code, *line.split()).endswith(f"{status} False\n")


@pytest.mark.parametrize(
    ("command", "function"),
    [
        (cli.compare, "compare"),
        (cli.search, "find"),
        (cli.predict, "predict"),
        (cli.evaluate, "evaluate"),
    ],
)
def test_a_function_takes_its_commands_flags(command, function):
    parameters = inspect.signature(getattr(tt, function)).parameters
    assert parameters.keys() == flags(command).keys() - {"help"}


def test_compare_has_the_defaults_that_its_help_gives():
    real = asdict(Architecture()) | asdict(Recipe())
    parameters = inspect.signature(tt.compare).parameters
    shared = real.keys() & parameters.keys()
    assert {name: parameters[name].default for name in shared} == {
        name: real[name] for name in shared
    }


def test_flags_that_name_columns(tmp_path):
    (path := tmp_path / "sales.csv").touch()
    for flags in ("--group store item", "--group store --group item"):
        assert parse(["search", str(path), *flags.split()]).group == ["store", "item"]
    options = parse(["search", "--group", "store", str(path), "--horizon", "2:4"])
    assert (options.data, options.group, options.horizon) == (str(path), ["store"], range(2, 5))
    options = parse(["search", "--known", "promo", str(path)])
    assert (options.data, options.known) == (str(path), ["promo"])


def test_ctrl_c_while_tensorflow_loads_is_one_line():
    code = """
import os, signal, sys, _keras_ttrnn_launcher

class Interrupting:
    def find_spec(self, name, *_):
        if name == "keras":
            os.kill(os.getpid(), signal.SIGINT)

sys.meta_path.insert(0, Interrupting())
_keras_ttrnn_launcher.main()
"""
    done = subprocess.run([sys.executable, "-c", code, "compare"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "keras-ttrnn: interrupted\n")
