"""Measure the speed, memory and accuracy of TT layers beside Keras's own, on this machine."""

import argparse
from dataclasses import replace
from pathlib import Path

from keras_ttrnn.cli.options import add_size_flags, given, integer, positive_number
from keras_ttrnn.cli.result import Result
from keras_ttrnn.experiments.benchmarks import accuracy, accuracy_plot, speed_map
from keras_ttrnn.experiments.benchmarks.cases import Row
from keras_ttrnn.experiments.benchmarks.suites import SPEAKER, SUITES
from keras_ttrnn.layers.kinds import GATED_LAYERS
from keras_ttrnn.output import files, progress, tables

_DEFAULT_SUITES = ("speed", "memory", "litert")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = f"any of {', '.join(SUITES)}; or all ({', '.join(_DEFAULT_SUITES)})"
    add("suites", nargs="*", metavar="SUITE", help=f"{names}; or accuracy alone, which takes hours")
    add("--cell", choices=GATED_LAYERS, help="only this kind of layer")
    for name in ("inputs", "steps", "batch"):
        add(f"--{name}", type=integer(), help=f"of the sequences ({getattr(SPEAKER, name)})")
    add_size_flags(parser, SPEAKER)
    add("--seconds", type=positive_number, default=3.0, help="least time for each race (3)")
    add("--out", type=Path, metavar="DIR", help="for the files of `map`, or `accuracy` (accuracy)")
    add("--data", type=Path, metavar="DIR", help="holds the data sets of `accuracy` (.)")
    add("--trials", type=integer(), help=f"of `accuracy`, for each model ({accuracy.TRIALS})")
    parser.epilog = "Any size flag replaces the standard cases with one case of your own."


def run(options: argparse.Namespace) -> Result:
    sizes = given(options, "inputs", "units", "steps", "batch", "rank", "cores", "layout")
    if "accuracy" in options.suites:
        if len(options.suites) > 1 or sizes or options.cell:
            raise ValueError(
                "The suite `accuracy` runs alone, and chooses its own cells and sizes."
            )
        return _accuracy(options)
    if options.data or options.trials:
        raise ValueError("--data and --trials are for the suite `accuracy`.")
    possible = [name for name in SUITES if not SUITES[name].lacks()]
    names = possible if "all" in options.suites else options.suites or _DEFAULT_SUITES
    if unknown := [name for name in names if name not in SUITES]:
        known = ", ".join([*SUITES, "all", "accuracy"])
        raise ValueError(f"There is no suite {unknown[0]!r}. Choose from {known}.")
    for name in names:
        if name not in possible:
            raise ValueError(f"The suite `{name}` needs {SUITES[name].lacks()}")
    own = replace(SPEAKER, name="yours", **sizes)
    own.check()
    if options.out:
        if "map" not in names:
            raise ValueError("--out is for the plot of the suite `map`. Name that suite too.")
        files.prepare_folder(options.out)
    work = [
        (name, replace(case, cell=cell))
        for name in dict.fromkeys(names)
        for cell in ([options.cell] if options.cell else SUITES[name].cells)
        for case in ([own] if sizes else SUITES[name].cases)
    ]
    results: dict[str, list[Row]] = {}
    with progress.bar("bench", len(work)) as bar:
        for number, (name, case) in enumerate(work, 1):
            bar.note(f"{number}/{len(work)} {name}: {case.name}, {case.cell}")
            results.setdefault(name, []).extend(SUITES[name].measure(case, options.seconds))
            bar.advance()
    if options.out:
        speed_map.draw(results["map"], options.out / "map.png")
    blocks = [
        block
        for name, rows in results.items()
        for block in (SUITES[name].title, tables.of_rows(rows))
    ]
    return Result(results, blocks)


def _accuracy(options: argparse.Namespace) -> Result:
    out = options.out or Path("accuracy")
    rows = accuracy.measure(options.data or Path(), out, options.trials or accuracy.TRIALS)
    accuracy_plot.draw(rows, out / "accuracy.png")
    title = "Test score of the best model of each kind: the mean of three seeds, and their range"
    return Result({"accuracy": rows}, [title, tables.of_rows(rows), f"Saved in {str(out)!r}."])
