"""Run `keras-ttrnn speaker train`, `eval` and `verify`."""

import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist, squareform

from keras_ttrnn import extras, files, progress, reporting
from keras_ttrnn.cli.options import given
from keras_ttrnn.layers.backend.compat import trainable_parameters
from keras_ttrnn.reporting import Result
from keras_ttrnn.speaker import evaluation, training
from keras_ttrnn.speaker.batches import check_batch
from keras_ttrnn.speaker.corpus import Corpus, load_corpus
from keras_ttrnn.speaker.encoder import embed, feature_settings, load_encoder, mel_input

_MAX_MAPPED = 4000


def train(options: Namespace) -> Result:
    chosen, path = given(options, *training.CHOICES), options.out / training.ENCODER
    if options.unlabelled and not options.teacher:
        raise ValueError("--unlabelled needs a --teacher to say what is in it.")
    if options.teacher:
        files.refuse_overwriting(Path(options.teacher), path)
    name = options.name or ("taught" if options.teacher else "best")
    recipe = training.as_started(training.RECIPES[name].changed(**chosen), options.out, chosen)
    check_batch(recipe.speakers, recipe.utterances, recipe.seed)
    data = training.SpeakerData.load(
        options.data, options.validation, recipe, options.cache, options.teacher, options.unlabelled
    )
    if teacher := data.teacher:
        errors = f"It errs on {teacher.error_rate:.0%} of pairs of single windows"
        reporting.notes([f"The teacher is given {teacher.takes}. {errors}, where chance is 50%."])
    skipped = _report_skipped(data.train, data.validation)
    run = training.train(data, recipe, options.out, options.patience)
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
            f"Trained on {data.train.summary()}; validated on {data.validation.summary()}. "
            f"Skipped {len(skipped)} file(s).",
            f"The best encoder, of step {best['step']:,}, has a validation EER of "
            f"{best['val_eer']:.2%} against centroids and {best['val_pair_eer']:.2%} on pairs.",
            f"Saved {str(path)!r}: {params:,} trainable parameters.",
        ],
    )


def evaluate(options: Namespace) -> reporting.BaseReport:
    encoder = load_encoder(options.encoder)
    if options.out:
        files.prepare_folder(options.out)
        extras.require("umap", "speaker")
    corpus = load_corpus(options.data, feature_settings(encoder), cache=options.cache)
    _report_skipped(corpus)
    with progress.bar("embedding", len(corpus.utterances)) as bar:
        report = evaluation.evaluate(encoder, corpus, options.batch_size, bar.advance)
    if not options.out:
        return report
    reporting.save_figure(report.figure(), options.out / "det.png")
    with progress.bar("UMAP", 1) as bar:
        bar.note("compiling and drawing, for about a minute")
        _plot_embeddings(report, options.out / "umap.png")
        bar.advance()
    saved = f"Saved det.png and umap.png in {str(options.out)!r}."
    return Result(report.as_json(), [*report.blocks(), saved])


def verify(options: Namespace) -> Result:
    encoder = load_encoder(options.encoder)
    threshold = options.threshold
    if threshold is None:
        threshold = getattr(mel_input(encoder), "threshold", None)
    if threshold is None or not -1 <= threshold <= 1:
        raise ValueError(f"Give a --threshold from -1 to 1. Received: {threshold}")
    first, second = embed(options.files, encoder)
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
    with reporting.axes(path, size=(6, 6)) as axes:
        for number in np.unique(speakers):
            colour, marker = f"C{number % 10}", "o^sxD+v*"[number // 10 % 8]
            own = points[speakers == number]
            axes.scatter(*own.T, s=12, color=colour, marker=marker, linewidths=0.7)
        axes.set(xticks=[], yticks=[], title="UMAP of the utterances, coloured by speaker")
