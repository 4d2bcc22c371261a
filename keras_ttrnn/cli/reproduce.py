"""Run the paper's experiments, and ours on its tasks. Run the same command again to resume."""

import argparse
from pathlib import Path

from keras_ttrnn.cli.options import positive_number
from keras_ttrnn.cli.result import Result
from keras_ttrnn.experiments.paper.experiments import EXPERIMENTS, GROUPS, group_of, select
from keras_ttrnn.experiments.paper.setting import Figures, Setting
from keras_ttrnn.output import files, tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = f"{', '.join(GROUPS)}; one row, as table2:lstm-2-4 or table3:gru-dense; or all"
    add("experiments", nargs="+", metavar="EXPERIMENT", help=names)
    add("--out", type=Path, metavar="DIR", required=True, help="for models, checkpoints and plots")
    add("--mnist", metavar="DATA", help="an .npz file, or tfds:mnist")
    add("--librispeech", type=Path, metavar="DIR", help="the folder that holds the splits")
    add("--full", action="store_true", help="follow the paper's recipes, not our quick ones")
    add("--share", type=_share, default=1.0, help="train for this share of the steps (1)")


def run(options: argparse.Namespace) -> Result:
    names = dict.fromkeys(name for wanted in options.experiments for name in select(wanted))
    setting = Setting(options.out, options.mnist, options.librispeech, options.full, options.share)
    for name in names:
        EXPERIMENTS[name].check(name, setting)
    files.prepare_folder(options.out)
    results: dict[str, list[Figures]] = {}
    for name in names:
        results.setdefault(group_of(name), []).extend(EXPERIMENTS[name].run(setting))
    blocks = [block for name, rows in results.items() for block in (name, tables.of_rows(rows))]
    return Result(results, [*blocks, f"Models and plots are in {str(options.out)!r}."])


def _share(text: str) -> float:
    if (share := positive_number(text)) > 100:
        raise argparse.ArgumentTypeError(f"{text!r} is over the limit of 100")
    return share
