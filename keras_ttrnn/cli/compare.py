"""Train a dense model and a TT model with one recipe, and show them side by side."""

import argparse
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.table import Table

from keras_ttrnn.cli.options import add_classifier_flags, add_size_flags, given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.output import files, plotting, progress, tables
from keras_ttrnn.tasks.data.dataset import Dataset
from keras_ttrnn.tasks.data.sources import load_dataset
from keras_ttrnn.tasks.model.classifier import Architecture
from keras_ttrnn.tasks.training.comparison import Outcome, compare
from keras_ttrnn.tasks.training.fitting import Recipe

_TITLES = {"dense": "dense", "tt": "TT"}
_PLOT = "learning_curves.png"
_FILES = ("dense.keras", "tt.keras", _PLOT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_classifier_flags(parser)
    add_size_flags(parser, Architecture)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="save both models and the learning curves here"
    )


def run(options: argparse.Namespace) -> Result:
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
        _plot(curves, options.out / _PLOT)
        blocks.append(f"Saved {', '.join(_FILES)} in {str(options.out)!r}.")
    results = {name: dataclasses.asdict(outcome) for name, outcome in outcomes.items()}
    return Result({**results, "classes": data.classes, "test_examples": len(data.test.y)}, blocks)


def _compare_with_progress(
    data: Dataset, architecture: Architecture, recipe: Recipe, out: Path | None
) -> dict[str, Outcome]:
    total, epochs = recipe.batches_for(data), recipe.epochs_for(data)
    with progress.bar("training", len(_TITLES) * total) as bar:

        def show(name: str, batches: int, accuracy: float | None) -> None:
            if accuracy is None:
                bar.advance()
            else:
                epoch = batches * epochs // total
                bar.note(f"{_TITLES[name]}: epoch {epoch}/{epochs}, validation {accuracy:.1%}")

        return compare(data, architecture, recipe, out, show)


def _plot(curves: Mapping[str, Sequence[float]], path: Path) -> None:
    with plotting.axes(path) as axes:
        for label, curve in curves.items():
            axes.plot(range(1, len(curve) + 1), curve, marker=".", label=label)
        axes.set(xlabel="epoch", ylabel="validation accuracy")
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")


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
    return tables.table(
        ["", "dense", "TT", ""],
        [
            row("parameters", "{:,}", dense.params, tt.params, size),
            ["test accuracy", f"{dense.accuracy:.1%}", f"{tt.accuracy:.1%}", gain],
            row("training step", "{:.1f} ms", dense.step_ms, tt.step_ms, speed),
            row("file size", "{:,.0f} KB", dense.file_bytes / 1000, tt.file_bytes / 1000, size),
        ],
    )
