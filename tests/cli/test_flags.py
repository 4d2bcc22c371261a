import argparse
import re
from dataclasses import asdict

import pytest

from keras_ttrnn.cli import export, search
from keras_ttrnn.cli.flags import experiments, models, speaker
from keras_ttrnn.experiments.benchmarks import accuracy, suites
from keras_ttrnn.experiments.paper.experiments import GROUPS
from keras_ttrnn.export.litert.exporting import QUANTIZATIONS
from keras_ttrnn.layers.kinds import GATED_LAYERS, LAYERS
from keras_ttrnn.speaker.training.recipes import RECIPES
from keras_ttrnn.tasks.model.architecture import READINGS, Architecture
from keras_ttrnn.tasks.training.fitting import Recipe
from tests.oracle import run_python


def flags(command):
    command(parser := argparse.ArgumentParser())
    return {action.dest: action for action in parser._actions}


@pytest.mark.parametrize(
    ("command", "defaults", "count"),
    [
        (models.compare, asdict(Architecture()) | asdict(Recipe()), 9),
        (experiments.bench, asdict(suites.SPEAKER) | {"trials": accuracy.TRIALS}, 8),
        (speaker.train, RECIPES["best"].settings(), 11),
    ],
)
def test_help_gives_the_real_defaults(command, defaults, count):
    stated = {
        name: found[1]
        for name, flag in flags(command).items()
        if defaults.get(name) is not None and (found := re.search(r"\(([\w.]+)\)$", flag.help))
    }
    assert stated == {name: str(defaults[name]) for name in stated}
    assert len(stated) == count


@pytest.mark.parametrize(
    ("command", "flag", "real"),
    [
        (models.compare, "cell", LAYERS),
        (models.compare, "reading", READINGS),
        (models.search, "tuner", search._TUNERS),
        (models.export, "format", export._FLAGS),
        (models.export, "quantize", QUANTIZATIONS),
        (speaker.train, "cell", GATED_LAYERS),
        (speaker.train, "name", RECIPES),
    ],
)
def test_a_flag_offers_the_real_choices(command, flag, real):
    assert flags(command)[flag].choices == tuple(real)


def test_help_names_every_suite_and_experiment():
    assert (tuple(suites.SUITES), GROUPS) == (experiments.SUITES, experiments.EXPERIMENTS)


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
