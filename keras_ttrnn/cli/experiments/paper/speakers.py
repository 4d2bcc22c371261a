"""The experiments on LibriSpeech: Table 3, and the paper's three plots."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn import files, progress
from keras_ttrnn.cli.experiments.paper import plots
from keras_ttrnn.cli.experiments.paper.rows import TABLE_3, Row
from keras_ttrnn.cli.experiments.paper.setting import Figures, Setting
from keras_ttrnn.layers.backend.compat import watchable
from keras_ttrnn.speaker import training
from keras_ttrnn.speaker.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.encoder import load_encoder
from keras_ttrnn.speaker.evaluation import evaluate, for_validation
from keras_ttrnn.speaker.training import RECIPES, EncoderRecipe, train

_MODELS = ("TT", "dense")
_SHARES = (0.2, 0.4, 0.6, 0.8, 1.0)
_SHORT_PAPER = dataclasses.replace(RECIPES["paper"], steps=1000, utterances=4, epoch_steps=250)
_DENSE_RATE = 0.003  # Our recipe's rate, which was tuned on the TT model, is too high for its twin.


def table_3(setting: Setting, row: Row) -> Iterator[Figures]:
    sizes = {"is_dense": True} if row.cores is None else {"cores": row.cores, "rank": row.rank}
    recipe = _varied(
        setting, RECIPES["paper"] if setting.is_full else _SHORT_PAPER, cell=row.cell, **sizes
    )
    out = setting.out / "table3" / row.name
    outcome = train(_data(setting, recipe), recipe, out)
    yield {
        "row": row.name,
        "params": outcome.params,
        "val_eer": outcome.best["val_eer"],
        "test_eer": _test_eer(out, _test_corpus(setting, recipe)),
        "paper_eer": TABLE_3[row] / 100,
    }


def curves(setting: Setting) -> Iterator[Figures]:
    """The paper: the dense model has the lower training loss, and the higher validation error."""
    recipes, histories = _twins(setting, RECIPES["best"]), {}
    data = _data(setting, recipes["TT"])
    for name, recipe in recipes.items():
        outcome = train(data, recipe, setting.out / "curves" / name)
        histories[name] = outcome.history
        yield {
            "model": name,
            "params": outcome.params,
            "last_loss": outcome.history[-1]["loss"],
            "val_eer": outcome.best["val_eer"],
        }
    plots.learning_curves(histories, setting.out / "curves.png")


def fewer_speakers(setting: Setting) -> Iterator[Figures]:
    """The paper: TT has the lower error with any share of the training data."""
    recipes = _twins(setting, dataclasses.replace(RECIPES["best"], steps=400, epoch_steps=400))
    data, test = _data(setting, recipes["TT"]), _test_corpus(setting, recipes["TT"])
    names = np.random.default_rng(0).permutation(data.train.speakers).tolist()
    counts = sorted({max(2, round(share * len(names))) for share in _SHARES})
    errors: dict[str, list[float]] = {name: [] for name in recipes}
    for count in counts:
        sample = dataclasses.replace(data, train=data.train.of_speakers(set(names[:count])))
        for name, recipe in recipes.items():
            out = setting.out / "speakers" / f"{name}-{count}"
            train(sample, recipe, out)
            errors[name].append(_test_eer(out, test))
        yield {"speakers": count, **{f"{name.lower()}_eer": errors[name][-1] for name in recipes}}
    plots.error_by_speakers(counts, errors, setting.out / "speakers.png")


def gradients(setting: Setting) -> Iterator[Figures]:
    """The paper: at a learning rate of 0.01, the gradients of its dense model vanish."""
    size = {"steps": 1000} if setting.is_full else {"steps": 200, "speakers": 8, "utterances": 2}
    base = dataclasses.replace(RECIPES["paper"], learning_rate=0.01, **size)  # type: ignore[arg-type]
    data, norms = _data(setting, base), {}
    for name in _MODELS:
        recipe = _varied(setting, base, is_dense=name == "dense")
        run = f"{recipe.steps}x{recipe.utterances}-{training.describe(data, recipe)['data']}"
        path = setting.out / "gradients" / f"{name}-{run}.npy"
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
    plots.gradient_norms(norms, setting.out / "gradients.png")


def _norms_and_losses(data: training.SpeakerData, recipe: EncoderRecipe) -> Any:
    """Train, and return each step's gradient norm before clipping, and its loss."""
    encoder = training.new_encoder(data, recipe)
    training.compile_encoder(encoder, data, recipe)
    weights = encoder.trainable_weights

    @tf.function(autograph=False)
    def step(windows: Any, labels: Any) -> Any:
        with tf.GradientTape() as tape:
            loss = encoder.loss(labels, encoder(windows, training=True))
        slopes = tape.gradient(loss, [watchable(weight) for weight in weights])
        encoder.optimizer.apply_gradients(zip(slopes, weights, strict=True))
        return tf.stack([tf.linalg.global_norm(slopes), loss])

    rows = []
    with progress.bar("gradients", recipe.steps) as bar:
        for batch in itertools.islice(data.batches(recipe), recipe.steps):
            rows.append(step(*batch).numpy())
            bar.advance()
    return np.array(rows)


def _twins(setting: Setting, quick: EncoderRecipe) -> dict[str, EncoderRecipe]:
    tt = RECIPES["paper"] if setting.is_full else quick
    dense = tt if setting.is_full else dataclasses.replace(quick, learning_rate=_DENSE_RATE)
    return {"TT": _varied(setting, tt), "dense": _varied(setting, dense, is_dense=True)}


def _varied(setting: Setting, recipe: EncoderRecipe, **architecture: Any) -> EncoderRecipe:
    return dataclasses.replace(
        recipe,
        architecture=dataclasses.replace(recipe.architecture, **architecture),
        steps=setting.steps(recipe.steps),
    )


def _data(setting: Setting, recipe: EncoderRecipe) -> training.SpeakerData:
    """Return the paper's splits. The quick recipes also train on dev-other, if it is there."""
    sources = [setting.split("train-clean-100")]
    if not setting.is_full and setting.split("dev-other").is_dir():
        sources.append(setting.split("dev-other"))
    return training.SpeakerData.load(sources, setting.split("dev-clean"), recipe)


def _test_corpus(setting: Setting, recipe: EncoderRecipe) -> Corpus:
    """Return 32 utterances of each speaker, as in the paper."""
    return for_validation(load_corpus(setting.split("test-clean"), recipe.architecture.features))


def _test_eer(run: Path, corpus: Corpus) -> float:
    return evaluate(load_encoder(run), corpus).centroids.errors.equal_rate
