"""Run `keras-ttrnn speaker train`, `eval` and `verify`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from keras_ttrnn import extras, files, progress, reporting
from keras_ttrnn.layers.backend.compat import trainable_parameters
from keras_ttrnn.reporting import Result
from keras_ttrnn.speaker import evaluation, training
from keras_ttrnn.speaker.batches import check_batch
from keras_ttrnn.speaker.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.encoder import embed, feature_settings, load_encoder, mel_input

_MAX_MAPPED = 4000


def train(
    data: list[str],
    out: Path,
    validation: list[str] | None = None,
    cache: Path | None = None,
    teacher: str | None = None,
    unlabelled: list[str] | None = None,
    patience: int | None = None,
    **chosen: Any,
) -> Result:
    path = out / training.ENCODER
    if unlabelled and not teacher:
        raise ValueError("--unlabelled needs a --teacher to say what is in it.")
    files.prepare([path], inputs=[teacher])
    recipe = training.RECIPES[chosen.get("name", "taught" if teacher else "best")]
    recipe = training.as_started(recipe.changed(**chosen), out, chosen)
    check_batch(recipe.speakers, recipe.utterances, recipe.seed)
    speech = training.SpeakerData.load(data, validation, recipe, cache, teacher, unlabelled)
    if found := speech.teacher:
        errors = f"It errs on {found.error_rate:.0%} of pairs of single windows"
        reporting.notes([f"The teacher is given {found.takes}. {errors}, where chance is 50%."])
    skipped = _report_skipped(speech.train, speech.validation)
    run = training.train(speech, recipe, out, patience)
    best, params = run.best, trainable_parameters(run.model)
    return Result(
        {
            "encoder": str(path),
            "params": params,
            **best,
            "history": run.history,
            "skipped": skipped,
        },
        [
            f"Trained on {speech.train.summary()}; validated on {speech.validation.summary()}. "
            f"Skipped {len(skipped)} file(s).",
            f"The best encoder, of step {best['step']:,}, has a validation EER of "
            f"{best['val_eer']:.2%} against centroids and {best['val_pair_eer']:.2%} on pairs.",
            f"Saved {str(path)!r}: {params:,} trainable parameters.",
        ],
    )


def evaluate(
    data: list[str],
    batch_size: int,
    encoder: str | None = None,
    cache: Path | None = None,
    out: Path | None = None,
) -> reporting.BaseReport:
    model = load_encoder(encoder)
    if out:
        files.prepare_folder(out)
        extras.require("umap", "speaker")
    corpus = load_corpus(data, feature_settings(model), cache=cache)
    _report_skipped(corpus)
    with progress.bar("embedding", len(corpus.utterances)) as bar:
        report = evaluation.evaluate(model, corpus, batch_size, bar.advance)
    if not out:
        return report
    reporting.save_figure(report.figure(), out / "det.png")
    reporting.notes(["UMAP: compiling and drawing, for about a minute"])
    _plot_embeddings(report, out / "umap.png")
    saved = f"Saved det.png and umap.png in {str(out)!r}."
    return Result(report.as_json(), [*report.blocks(), saved])


def verify(audio: list[Path], encoder: str | None = None, threshold: float | None = None) -> Result:
    model = load_encoder(encoder)
    if threshold is None:
        threshold = getattr(mel_input(model), "threshold", None)
    if threshold is None or not -1 <= threshold <= 1:
        raise ValueError(f"Give a --threshold from -1 to 1. Received: {threshold}")
    first, second = embed(audio, model)
    score = min(float(first @ second), 1.0)
    is_same = score >= threshold
    decision = "same speaker" if is_same else "different speakers"
    return Result(
        {"score": score, "threshold": threshold, "same_speaker": is_same},
        [f"score {score:.4f}, threshold {threshold:.4f}: {decision}"],
    )


def _report_skipped(*corpora: Corpus) -> list[str]:
    faults = list(dict.fromkeys(fault for corpus in corpora for fault in corpus.skipped))
    reporting.notes(f"Skipped: {fault}" for fault in faults)
    return faults


def _plot_embeddings(report: evaluation.SpeakerEvaluation, path: Path) -> None:
    """Plot a UMAP of the utterances, with a colour and marker for each speaker."""
    kept = np.random.default_rng(0).permutation(len(report.speakers))[:_MAX_MAPPED]
    speakers = report.speakers[kept]
    distances = squareform(pdist(report.embeddings[kept]))  # UMAP computes them more slowly.
    umap = extras.require("umap", "speaker").UMAP(
        min(15, len(kept) - 1), metric="precomputed", min_dist=0.6, init="random", random_state=0
    )
    with warnings.catch_warnings(action="ignore"):  # It warns about small or repeated data.
        points = umap.fit_transform(distances)
    axes = reporting.new_axes((6, 6))
    for number in np.unique(speakers):
        colour, marker = f"C{number % 10}", "o^sxD+v*"[number // 10 % 8]
        own = points[speakers == number]
        axes.scatter(*own.T, s=12, color=colour, marker=marker, linewidths=0.7)
    axes.set(xticks=[], yticks=[], title="UMAP of the utterances, coloured by speaker")
    reporting.save_figure(axes.figure, path)
