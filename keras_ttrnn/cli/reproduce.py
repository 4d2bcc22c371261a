"""Run `keras-ttrnn reproduce`."""

import argparse

from keras_ttrnn import files, reporting
from keras_ttrnn.cli.experiments.paper.experiments import EXPERIMENTS, group_of, select
from keras_ttrnn.cli.experiments.paper.setting import Figures, Setting
from keras_ttrnn.cli.result import Result
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.reporting import engine_lines


def run(options: argparse.Namespace) -> Result:
    names = dict.fromkeys(name for wanted in options.experiments for name in select(wanted))
    setting = Setting(options.out, options.mnist, options.librispeech, options.full, options.share)
    for name in names:
        EXPERIMENTS[name].check(name, setting)
    files.prepare_folder(options.out)
    results: dict[str, list[Figures]] = {}
    with engines_used() as engines:
        for name in names:
            results.setdefault(group_of(name), []).extend(EXPERIMENTS[name].run(setting))
    blocks = [
        block for name, rows in results.items() for block in (name, reporting.table_of_rows(rows))
    ]
    blocks += engine_lines(engines)
    return Result(results, [*blocks, f"Models and plots are in {str(options.out)!r}."])
