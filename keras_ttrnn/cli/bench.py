"""Run `keras-ttrnn bench`."""

import argparse
from dataclasses import replace
from pathlib import Path

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.cli.experiments.benchmarks import accuracy, accuracy_plot, speed_map
from keras_ttrnn.cli.experiments.benchmarks.cases import Row
from keras_ttrnn.cli.experiments.benchmarks.suites import SPEAKER, SUITES
from keras_ttrnn.cli.options import given
from keras_ttrnn.cli.result import Result

_DEFAULT_SUITES = ("speed", "memory", "litert")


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
    usual = [name for name in _DEFAULT_SUITES if name in possible]
    names = possible if "all" in options.suites else options.suites or usual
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
        for block in (SUITES[name].title, reporting.table_of_rows(rows))
    ]
    return Result(results, blocks)


def _accuracy(options: argparse.Namespace) -> Result:
    out = options.out or Path("accuracy")
    rows = accuracy.measure(options.data or Path(), out, options.trials or accuracy.TRIALS)
    accuracy_plot.draw(rows, out / "accuracy.png")
    title = "Test score of the best model of each kind: the mean of three seeds, and their range"
    return Result(
        {"accuracy": rows}, [title, reporting.table_of_rows(rows), f"Saved in {str(out)!r}."]
    )
