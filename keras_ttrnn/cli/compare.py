"""Train a dense model and a TT model with one recipe, and show them side by side."""

import argparse
import dataclasses
from pathlib import Path

from rich.table import Table

from keras_ttrnn import files
from keras_ttrnn.cli import plots, terminal
from keras_ttrnn.cli.options import add_size_flags, given, integer, positive_number
from keras_ttrnn.tasks.classifier import CELLS, READINGS, Architecture, Recipe
from keras_ttrnn.tasks.comparison import Outcome, compare
from keras_ttrnn.tasks.dataset import Dataset
from keras_ttrnn.tasks.sources import load_dataset

_TITLES = {"dense": "dense", "tt": "TT"}
_PLOT = "learning_curves.png"
_FILES = ("dense.keras", "tt.keras", _PLOT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", metavar="DATA", help="an .npz file or tfds:NAME (handwritten digits)")
    add("--cell", choices=CELLS, help=f"kind of recurrent layer ({Architecture.cell})")
    add_size_flags(parser, Architecture)
    add("--reading", choices=READINGS, help=f"how an image becomes steps ({Architecture.reading})")
    add("--epochs", type=integer(), help="passes over the data (3 to 30, by its size)")
    add("--batch-size", type=integer(), help=f"examples in a step ({Recipe.batch_size})")
    add("--learning-rate", type=positive_number, help=f"at the start ({Recipe.learning_rate})")
    add("--seed", type=integer(0), help=f"for the split, weights and order ({Recipe.seed})")
    add("--out", type=Path, metavar="DIR", help="save both models and the learning curves here")


def run(options: argparse.Namespace) -> terminal.Result:
    architecture = Architecture(
        **given(options, "cell", "units", "cores", "rank", "layout", "reading")
    )
    recipe = Recipe(**given(options, "epochs", "batch_size", "learning_rate", "seed"))
    data = load_dataset(options.data, recipe.seed)
    if options.out:
        for name in _FILES if options.data else ():
            files.refuse_overwriting(Path(options.data), options.out / name)
        files.prepare_folder(options.out)

    outcomes = _compare_with_progress(data, architecture, recipe, options.out)
    blocks: list[str | Table] = [
        _describe(data, architecture, recipe),
        _table(outcomes["dense"], outcomes["tt"]),
    ]
    if options.out:
        curves = {
            f"{_TITLES[name]}, {outcome.params:,} parameters": outcome.validation_accuracy
            for name, outcome in outcomes.items()
        }
        plots.learning_curves(curves, options.out / _PLOT)
        blocks.append(f"Saved {', '.join(_FILES)} in {str(options.out)!r}.")
    results = {name: dataclasses.asdict(outcome) for name, outcome in outcomes.items()}
    return terminal.Result(
        {**results, "classes": data.classes, "test_examples": len(data.test.y)}, blocks
    )


def _compare_with_progress(
    data: Dataset, architecture: Architecture, recipe: Recipe, out: Path | None
) -> dict[str, Outcome]:
    total, epochs, tasks = recipe.batches_for(data), recipe.epochs_for(data), {}
    with terminal.progress_bars() as bars:

        def show(name: str, batches: int, accuracy: float | None) -> None:
            if name not in tasks:
                tasks[name] = bars.add_task(_TITLES[name], total=total, note="")
            bars.update(tasks[name], completed=batches)
            if accuracy is not None:
                note = f"epoch {batches * epochs // total}/{epochs}, validation {accuracy:.1%}"
                bars.update(tasks[name], note=note)
                terminal.log(f"{_TITLES[name]}: {note}")

        return compare(data, architecture, recipe, out, show)


def _describe(data: Dataset, model: Architecture, recipe: Recipe) -> str:
    return (
        f"{model.cell.upper()} of {model.units} units; TT with {model.cores} cores, rank "
        f"{model.rank}, {model.layout}. Epochs: {recipe.epochs_for(data)}.\n"
        f"{len(data.train.y):,} training, {len(data.validation.y):,} validation and "
        f"{len(data.test.y):,} test examples in {len(data.classes)} classes."
    )


def _table(dense: Outcome, tt: Outcome) -> Table:
    def row(name: str, form: str, before: float, after: float, words: tuple[str, str]) -> list[str]:
        ratio = max(before / after, after / before)
        return [
            name,
            form.format(before),
            form.format(after),
            f"{ratio:.1f}x {words[after > before]}",
        ]

    size, speed = ("smaller", "larger"), ("faster", "slower")
    gain = f"{100 * (tt.accuracy - dense.accuracy):+.1f} points"
    return terminal.table(
        ["", "dense", "TT", ""],
        [
            row("parameters", "{:,}", dense.params, tt.params, size),
            ["test accuracy", f"{dense.accuracy:.1%}", f"{tt.accuracy:.1%}", gain],
            row("training step", "{:.1f} ms", dense.step_ms, tt.step_ms, speed),
            row("file size", "{:,.0f} KB", dense.file_bytes / 1000, tt.file_bytes / 1000, size),
        ],
    )
