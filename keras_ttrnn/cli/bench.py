"""Measure the speed and memory of TT layers beside Keras's own, on this machine."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

from keras_ttrnn.cli.options import add_size_flags, given, integer, positive_number
from keras_ttrnn.cli.result import Result
from keras_ttrnn.experiments.benchmarks import jax_backend, speed_map
from keras_ttrnn.experiments.benchmarks.cases import Row
from keras_ttrnn.experiments.benchmarks.suites import SPEAKER, SUITES
from keras_ttrnn.layers.kinds import GATED_LAYERS
from keras_ttrnn.output import files, progress, tables

_DEFAULT_SUITES = ("speed", "memory", "litert")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = f"any of {', '.join(SUITES)}; or all ({', '.join(_DEFAULT_SUITES)})"
    add("suites", nargs="*", metavar="SUITE", help=names)
    add("--cell", choices=GATED_LAYERS, help="only this kind of layer")
    for name in ("inputs", "steps", "batch"):
        add(f"--{name}", type=integer(), help=f"of the sequences ({getattr(SPEAKER, name)})")
    add_size_flags(parser, SPEAKER)
    add("--seconds", type=positive_number, default=3.0, help="least time for each race (3)")
    add("--out", type=Path, metavar="DIR", help="for map.png, the plot of the suite `map`")
    parser.epilog = "Any size flag replaces the standard cases with one case of your own."


def run(options: argparse.Namespace) -> Result:
    possible = [name for name in SUITES if name != "jax" or jax_backend.is_installed()]
    names = possible if "all" in options.suites else options.suites or _DEFAULT_SUITES
    if unknown := [name for name in names if name not in SUITES]:
        raise ValueError(f"There is no suite {unknown[0]!r}. Choose from {', '.join(SUITES)}, all.")
    if "jax" in names and "jax" not in possible:
        raise ValueError("The suite `jax` needs JAX. Run: pip install jax")
    sizes = given(options, "inputs", "units", "steps", "batch", "rank", "cores", "layout")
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
    # Keras 3.16 says this of its own recurrent layers, although they do apply the mask.
    warnings.filterwarnings("ignore", "Layer .* .of type (LSTM|GRU). was passed an input with")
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
