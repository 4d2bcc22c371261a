"""The commands that measure the package."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from keras_ttrnn.cli.flags.values import (
    GATED_CELLS,
    add_size_flags,
    integer,
    positive_number,
)

SUITES = (
    *("speed", "fit", "kernels", "einsum", "peak", "jax", "variants", "map", "memory", "litert"),
    *("native", "cell", "varying", "length", "plans"),
)
EXPERIMENTS = (
    *("table1", "table2", "table3", "curves", "speakers", "gradients", "orthogonal", "parts"),
    "layouts",
)


def bench(parser: ArgumentParser) -> None:
    """Measure the speed, memory and accuracy of TT layers beside Keras's own, on this machine."""
    add = parser.add_argument
    names = f"any of {', '.join(SUITES)}; or all (speed, memory, litert)"
    add("suites", nargs="*", metavar="SUITE", help=f"{names}; or accuracy alone, which takes hours")
    add("--cell", choices=GATED_CELLS, help="only this kind of layer")
    for name, default in (("inputs", 40), ("steps", 160), ("batch", 64)):
        add(f"--{name}", type=integer(), help=f"of the sequences ({default})")
    add_size_flags(parser, units=768, rank=2)
    add("--seconds", type=positive_number, default=3.0, help="least time for each race (3)")
    add("--out", type=Path, metavar="DIR", help="for the files of `map`, or `accuracy` (accuracy)")
    add("--data", type=Path, metavar="DIR", help="holds the data sets of `accuracy` (.)")
    add("--trials", type=integer(), help="of `accuracy`, for each model (4)")
    parser.epilog = "Any size flag replaces the standard cases with one case of your own."


def reproduce(parser: ArgumentParser) -> None:
    """Run the paper's experiments, and ours on its tasks. Run the same command again to resume."""
    add = parser.add_argument
    names = f"{', '.join(EXPERIMENTS)}; one row, as table2:lstm-2-4 or table3:gru-dense; or all"
    add("experiments", nargs="+", metavar="EXPERIMENT", help=names)
    add("--out", type=Path, metavar="DIR", required=True, help="for models, checkpoints and plots")
    add("--mnist", metavar="DATA", help="an .npz file, or tfds:mnist")
    add(
        "--librispeech",
        type=Path,
        metavar="DIR",
        help="holds train-clean-100, dev-clean and test-clean, and perhaps dev-other",
    )
    add("--full", action="store_true", help="follow the paper's recipes, not our quick ones")
    add("--share", type=_share, default=1.0, help="train for this share of the steps (1)")
    parser.epilog = "Other data, --full or --share needs another folder."


def _share(text: str) -> float:
    if (share := positive_number(text)) > 100:
        raise ArgumentTypeError(f"{text!r} is over the limit of 100")
    return share
