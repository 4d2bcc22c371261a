"""Run `keras-ttrnn compare`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich.table import Table

from keras_ttrnn.cli.options import QUESTION_FLAGS, given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import load_dataset
from keras_ttrnn.output import files, plotting, progress, tables
from keras_ttrnn.tasks.model.architecture import Architecture
from keras_ttrnn.tasks.training.comparison import TITLES, Outcome, compare, rivals
from keras_ttrnn.tasks.training.fitting import Recipe
from keras_ttrnn.tasks.training.metrics import ACCURACY, Metric, metric_of, naive_name, naive_scores
from keras_ttrnn.tasks.training.verdict import verdict

_PLOT = "learning_curves.png"
_TT_SIZES = (
    *("cores", "rank", "layout", "factoring"),
    *("recurrent_factoring", "recurrent_cores", "recurrent_rank"),
)


def run(options: argparse.Namespace) -> Result:
    tt = Architecture(**given(options, "cell", "units", "reading", *_TT_SIZES))
    recipe = Recipe(**given(options, "epochs", "batch_size", "learning_rate", "seed"))
    question = Question(**given(options, *QUESTION_FLAGS))
    data = load_dataset(options.data, recipe.seed, question=question)
    metric, architectures = metric_of(data), rivals(data, tt)
    saved = [*(f"{name}.keras" for name in architectures), _PLOT]
    if options.out:
        for name in saved if options.data else ():
            files.refuse_overwriting(Path(options.data), options.out / name)
        files.prepare_folder(options.out)

    outcomes = _compare_with_progress(data, architectures, recipe, options.out)
    naive = naive_scores(data, data.test)
    advice = verdict(data, outcomes, naive)
    blocks: list[str | Table] = [
        *data.notes,
        _describe(data, tt, recipe),
        _table(outcomes, metric, naive.mean()),
    ]
    if options.out:
        _plot(outcomes, metric, recipe.epochs_for(data), options.out / _PLOT)
        blocks.append(f"Saved {', '.join(saved)} in {str(options.out)!r}.")
    results = {
        **{name: _figures(outcomes[name], metric) if name in outcomes else None for name in TITLES},
        "naive": {"answer": naive_name(data), "params": 0, "score": float(naive.mean())},
        "metric": metric.name,
        "verdict": advice,
        "test_examples": len(data.test.y),
    }
    return Result(results | data.description(), [*blocks, advice])


def _compare_with_progress(
    data: Dataset, architectures: dict[str, Architecture], recipe: Recipe, out: Path | None
) -> dict[str, Outcome]:
    total, epochs, form = recipe.batches_for(data), recipe.epochs_for(data), metric_of(data).form
    with progress.bar("training", len(architectures) * total) as bar:

        def show(name: str, batches: int, score: float | None) -> None:
            if score is None:
                bar.advance()
            else:
                epoch = batches * epochs // total
                bar.note(f"{TITLES[name]}: epoch {epoch}/{epochs}, validation {form.format(score)}")

        return compare(data, architectures, recipe, out, show)


def _figures(outcome: Outcome, metric: Metric) -> dict[str, Any]:
    names = ("units", "params", "score", "step_ms", "file_bytes", "validation")
    figures = {name: getattr(outcome, name) for name in names}
    if metric is ACCURACY:
        figures |= {"accuracy": outcome.score, "validation_accuracy": outcome.validation}
    return figures


def _plot(outcomes: Mapping[str, Outcome], metric: Metric, epochs: int, path: Path) -> None:
    with plotting.axes(path) as axes:
        for name, outcome in outcomes.items():
            curve, label = outcome.validation, f"{TITLES[name]}, {outcome.params:,} parameters"
            axes.plot(range(epochs + 1)[-len(curve) :], curve, marker=".", label=label)
        axes.set(xlabel="epoch", ylabel=f"validation {metric.title}")
        axes.locator_params("x", integer=True, min_n_ticks=1)
        if metric is ACCURACY:
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        axes.grid(alpha=0.3)
        axes.legend()


def _describe(data: Dataset, tt: Architecture, recipe: Recipe) -> str:
    sizes = ", ".join(f"{name} {getattr(tt, name)}" for name in _TT_SIZES if getattr(tt, name))
    classes = f" in {len(data.classes)} classes" if data.classes else ""
    return (
        f"{tt.cell.upper()}; TT with {sizes}. Epochs: {recipe.epochs_for(data)}.\n"
        f"{len(data.train.y):,} training, {len(data.validation.y):,} validation and "
        f"{len(data.test.y):,} test examples{classes}. The naive answer is {naive_name(data)}."
    )


def _table(outcomes: Mapping[str, Outcome], metric: Metric, naive: float) -> Table:
    models = outcomes.values()
    return tables.table(
        ["", *(TITLES[name] for name in outcomes), "naive"],
        [
            ["units", *(f"{each.units:,}" for each in models)],
            ["parameters", *(f"{each.params:,}" for each in models)],
            [f"test {metric.title}", *map(metric.form.format, [*(e.score for e in models), naive])],
            ["training step", *(f"{each.step_ms:.1f} ms" for each in models)],
            ["file size", *(f"{each.file_bytes / 1000:,.0f} KB" for each in models)],
        ],
    )
