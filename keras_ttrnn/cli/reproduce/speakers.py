"""The experiments on speaker encoders: Tables 1 and 3, and the paper's three plots."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import files, progress, reporting
from keras_ttrnn.cli.bench.cases import DENSE_FORMS, runner
from keras_ttrnn.cli.reproduce.paper import TABLE_1, TABLE_3, Figures, PaperRow, Setup
from keras_ttrnn.layers import GATED_LAYERS
from keras_ttrnn.layers.backend.compat import (
    Tensor,
    keras,
    tensorflow,
    trainable_parameters,
    watchable,
)
from keras_ttrnn.progress import race
from keras_ttrnn.speaker import training
from keras_ttrnn.speaker.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.encoder import load_encoder
from keras_ttrnn.speaker.evaluation import evaluate, for_validation
from keras_ttrnn.speaker.training import RECIPES, EncoderRecipe, train

_INPUTS, _UNITS, _OUTPUTS, _STEPS = 4096, 512, 256, 160
_PASSES = ("train", "eval")

_SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)
_SHORT_PAPER = RECIPES["paper"].changed(steps=1000, utterances=4, epoch_steps=250)
_DENSE_RATE = 0.003  # Our recipe's rate, which was tuned on the TT model, is too high for its twin.

_WIDE = (8, 3.2)
_NARROW = (5.2, 3.2)
_LEAST_NORM = 1e-12


def table_1(setup: Setup) -> Iterator[Figures]:
    """Time an encoder of 4,096 inputs. The dense row is the faster of plain Keras and XLA."""
    shape = (512 if setup.full else 32, setup.steps(_STEPS), _INPUTS)
    x = tensorflow().random.stateless_normal(shape, seed=(0, 0))
    models = {
        row: keras.Sequential([keras.Input(shape[1:]), *row.layers(_UNITS, _OUTPUTS, None)])
        for row in TABLE_1
    }
    figures = {row: {"row": row.name, "params": models[row].count_params()} for row in TABLE_1}
    with progress.bar("table1", len(GATED_LAYERS) * len(_PASSES)) as bar:
        for cell in GATED_LAYERS:
            rows, dense = [row for row in TABLE_1 if row.cell == cell], PaperRow(cell)
            for column, name in enumerate(_PASSES):
                rivals = {
                    (row, form): runner(models[row], x, name == "train", form == "xla")
                    for row in rows
                    for form in (DENSE_FORMS if row == dense else ("tt",))
                }
                times = race(rivals, seconds=0)
                ms = {row: min(t.ms for key, t in times.items() if key[0] == row) for row in rows}
                for row in rows:
                    figures[row] |= {
                        f"{name}_ms": ms[row],
                        f"{name}_speedup": ms[dense] / ms[row],
                        f"paper_{name}_speedup": TABLE_1[dense][column] / TABLE_1[row][column],
                    }
                bar.advance()
    tt_rows = [figures[row] for row in TABLE_1 if row.cores is not None]
    _plot_speedups(tt_rows, setup.out / "table1.png")
    yield from figures.values()


def table_3(setup: Setup, row: PaperRow) -> Iterator[Figures]:
    sizes = {"is_dense": True} if row.cores is None else {"cores": row.cores, "rank": row.rank}
    base = RECIPES["paper"] if setup.full else _SHORT_PAPER
    recipe = _varied(setup, base, cell=row.cell, **sizes)
    out = setup.out / "table3" / row.name
    run = train(_data(setup, recipe), recipe, out)
    yield {
        "row": row.name,
        "params": trainable_parameters(run.model),
        "val_eer": run.best["val_eer"],
        "test_eer": _test_eer(out, _test_corpus(setup, recipe)),
        "paper_eer": TABLE_3[row] / 100,
    }


def curves(setup: Setup) -> Iterator[Figures]:
    """The paper: the dense model has the lower training loss, and the higher validation error."""
    recipes = _twins(setup, RECIPES["best"])
    data, (loss, error) = _data(setup, recipes["TT"]), reporting.new_axes(_WIDE, columns=2)
    for name, recipe in recipes.items():
        run = train(data, recipe, setup.out / "curves" / name)
        steps = [row["step"] for row in run.history]
        loss.plot(steps, [row["loss"] for row in run.history], "o-", label=name)
        error.plot(steps, [100 * row["val_eer"] for row in run.history], "o-", label=name)
        yield {
            "model": name,
            "params": trainable_parameters(run.model),
            "last_loss": run.history[-1]["loss"],
            "val_eer": run.best["val_eer"],
        }
    for axes, label in ((loss, "training loss"), (error, "validation EER, %")):
        figure = reporting.finished(axes, xlabel="step", ylabel=label, ylim=0)
    reporting.save_figure(figure, setup.out / "curves.png")


def fewer_speakers(setup: Setup) -> Iterator[Figures]:
    """The paper: TT has the lower error with any share of the training data."""
    recipes = _twins(setup, RECIPES["best"].changed(steps=400, epoch_steps=400))
    data, test = _data(setup, recipes["TT"]), _test_corpus(setup, recipes["TT"])
    names = np.random.default_rng(0).permutation(data.train.speakers).tolist()
    counts = sorted({max(2, round(share * len(names))) for share in _SHARES})
    errors: dict[str, list[float]] = {name: [] for name in recipes}
    for count in counts:
        sample = dataclasses.replace(data, train=data.train.of_speakers(set(names[:count])))
        for name, recipe in recipes.items():
            out = setup.out / "speakers" / f"{name}-{count}"
            train(sample, recipe, out)
            errors[name].append(_test_eer(out, test))
        yield {"speakers": count, **{f"{name.lower()}_eer": errors[name][-1] for name in recipes}}
    axes = reporting.new_axes(_NARROW)
    for name, rates in errors.items():
        axes.plot(counts, 100 * np.array(rates), "o-", label=name)
    axes.set(xlabel="training speakers", xticks=counts, ylabel="test EER, %", ylim=0)
    reporting.save_figure(reporting.finished(axes), setup.out / "speakers.png")


def gradients(setup: Setup) -> Iterator[Figures]:
    """The paper: at a learning rate of 0.01, the gradients of its dense model vanish."""
    size = {"steps": 1000} if setup.full else {"steps": 200, "speakers": 8, "utterances": 2}
    base = RECIPES["paper"].changed(learning_rate=0.01, **size)
    data, norms = _data(setup, base), {}
    for name in ("TT", "dense"):
        recipe = _varied(setup, base, is_dense=name == "dense")
        key = f"{recipe.steps}x{recipe.utterances}-{training.describe(data, recipe)['data']}"
        path = setup.out / "gradients" / f"{name}-{key}.npy"
        measure = functools.partial(_norms_and_losses, data, recipe)
        norms[name], losses = files.made_once(path, measure, np.save, np.load).T
        low, median, high = np.percentile(norms[name], (5, 50, 95)).tolist()
        yield {
            "model": name,
            "norm_p5": low,
            "norm_median": median,
            "norm_p95": high,
            "last_loss": float(losses[-max(1, len(losses) // 10) :].mean()),
        }
    logs = np.log10(np.maximum(list(norms.values()), _LEAST_NORM))  # Zero is in the first bin.
    axes, edges = reporting.new_axes(_NARROW), np.histogram_bin_edges(logs, 40)
    for name, values in zip(norms, logs, strict=True):
        axes.hist(10**values, 10**edges, alpha=0.6, label=name)
    axes.set(xscale="log", xlabel="norm of the gradient", ylabel="steps")
    reporting.save_figure(reporting.finished(axes), setup.out / "gradients.png")


def _norms_and_losses(data: training.SpeakerData, recipe: EncoderRecipe) -> NDArray[np.float32]:
    """Train, and return each step's gradient norm before clipping, and its loss."""
    encoder = training.new_encoder(data, recipe)
    training.compile_encoder(encoder, data, recipe)
    tf, weights = tensorflow(), encoder.trainable_weights

    @tf.function(autograph=False)
    def step(windows: Tensor, labels: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            loss = encoder.loss(labels, encoder(windows, training=True))
        grads = tape.gradient(loss, [watchable(weight) for weight in weights])
        encoder.optimizer.apply_gradients(zip(grads, weights, strict=True))
        return tf.stack([tf.linalg.global_norm(grads), loss])

    rows = []
    with progress.bar("gradients", recipe.steps) as bar:
        for batch in data.batches(recipe).take(recipe.steps):
            rows.append(step(*batch).numpy())
            bar.advance()
    return np.array(rows)


def _twins(setup: Setup, quick: EncoderRecipe) -> dict[str, EncoderRecipe]:
    tt = RECIPES["paper"] if setup.full else quick
    dense = tt if setup.full else quick.changed(learning_rate=_DENSE_RATE)
    return {"TT": _varied(setup, tt), "dense": _varied(setup, dense, is_dense=True)}


def _varied(setup: Setup, recipe: EncoderRecipe, **changes: object) -> EncoderRecipe:
    return recipe.changed(steps=setup.steps(recipe.steps), **changes)


def _data(setup: Setup, recipe: EncoderRecipe) -> training.SpeakerData:
    """Return the paper's splits. The quick recipes also train on dev-other, if it is there."""
    sources = [setup.split("train-clean-100")]
    if not setup.full and setup.split("dev-other").is_dir():
        sources.append(setup.split("dev-other"))
    return training.SpeakerData.load(sources, setup.split("dev-clean"), recipe)


def _test_corpus(setup: Setup, recipe: EncoderRecipe) -> Corpus:
    """Return 32 utterances of each speaker, as in the paper."""
    return for_validation(load_corpus(setup.split("test-clean"), recipe.features))


def _test_eer(run: Path, corpus: Corpus) -> float:
    return evaluate(load_encoder(run), corpus).centroids.errors.equal_rate


def _plot_speedups(rows: Sequence[Figures], path: Path) -> None:
    places, names = np.arange(len(rows)), [row["row"] for row in rows]
    both = reporting.new_axes(_WIDE, columns=2)
    for axes, name, title in zip(both, _PASSES, ("Training", "Forward"), strict=True):
        for shift, prefix, label in ((-0.2, "", "here"), (0.2, "paper_", "the paper")):
            values = [row[f"{prefix}{name}_speedup"] for row in rows]
            bars = axes.bar(places + shift, values, 0.4, label=label)
            axes.bar_label(bars, fmt="%.1f", fontsize=8)
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set_xticks(places, names, fontsize=8)
        axes.set(title=title, xlabel="cell, cores and rank", ymargin=0.1, axisbelow=True)
    reporting.save_figure(reporting.finished(both[0], ylabel="times as fast as dense"), path)
