"""Run `keras-ttrnn speaker eval`."""

import argparse
from typing import Any

from keras_ttrnn import extras, files, progress, reporting
from keras_ttrnn.cli.result import Result
from keras_ttrnn.cli.speaker import plots
from keras_ttrnn.cli.speaker.corpora import describe, report_skipped
from keras_ttrnn.speaker.corpus import load_corpus
from keras_ttrnn.speaker.encoder import feature_settings, load_encoder
from keras_ttrnn.speaker.evaluation import ENROLMENT, Trials, evaluate

_TITLES = {"centroids": "against centroids", "pairs": "on pairs"}


def run(options: argparse.Namespace) -> Result:
    encoder = load_encoder(options.encoder)
    if options.out:
        files.prepare_folder(options.out)
        extras.require("umap", "speaker")
    corpus = load_corpus(options.data, feature_settings(encoder), cache=options.cache)
    skipped = report_skipped(corpus)
    with progress.bar("embedding", len(corpus.utterances)) as bar:
        result = evaluate(encoder, corpus, options.batch_size, bar.advance)
    protocols = {"centroids": result.centroids, "pairs": result.pairs}
    figures = {name: _figures(trials) for name, trials in protocols.items()}
    blocks: list[Any] = [
        f"{describe(corpus)}. Skipped {len(skipped)} file(s).",
        reporting.table(
            ["protocol", "EER", "95% interval", "same speaker", "impostors", "threshold"],
            [_row(_TITLES[name], **row) for name, row in figures.items()],
        ),
        f"A centroid is {ENROLMENT} of a speaker's utterances, or half if that is fewer. "
        "Intervals resample the speakers.",
    ]
    if options.out:
        curves = {_TITLES[name]: trials.errors for name, trials in protocols.items()}
        plots.det_curves(curves, options.out / "det.png")
        with progress.bar("UMAP", 1) as bar:
            bar.note("compiling and drawing, for about a minute")
            plots.embedding_map(result.embeddings, result.speakers, options.out / "umap.png")
            bar.advance()
        blocks.append(f"Saved det.png and umap.png in {str(options.out)!r}.")
    counts = {"speakers": len(corpus.speakers), "utterances": len(corpus.utterances)}
    return Result({**figures, **counts, "skipped": skipped}, blocks)


def _figures(trials: Trials) -> dict[str, Any]:
    targets = int(trials.is_target.sum())
    return {
        "eer": trials.errors.equal_rate,
        "interval": trials.interval(),
        "target_trials": targets,
        "impostor_trials": len(trials.scores) - targets,
        "threshold": trials.errors.equal_threshold,
    }


def _row(title: str, **figures: Any) -> list[str]:
    forms = "{eer:.2%}|{interval[0]:.2%} to {interval[1]:.2%}|{target_trials:,}|{impostor_trials:,}"
    return [title, *forms.format(**figures).split("|"), f"{figures['threshold']:.4f}"]
