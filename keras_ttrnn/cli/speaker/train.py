"""Run `keras-ttrnn speaker train`."""

import argparse
import sys
from pathlib import Path

from keras_ttrnn import files
from keras_ttrnn.cli.options import given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.cli.speaker.corpora import describe, report_skipped
from keras_ttrnn.speaker.batches import check_batch
from keras_ttrnn.speaker.training import CHOICES, ENCODER, RECIPES, SpeakerData, as_started, train


def run(options: argparse.Namespace) -> Result:
    chosen = given(options, *CHOICES)
    if options.unlabelled and not options.teacher:
        raise ValueError("--unlabelled needs a --teacher to say what is in it.")
    if options.teacher:
        files.refuse_overwriting(Path(options.teacher), options.out / ENCODER)
    name = options.name or ("taught" if options.teacher else "best")
    recipe = as_started(RECIPES[name].changed(**chosen), options.out, chosen)
    check_batch(recipe.speakers, recipe.utterances, recipe.seed)
    teaching = options.teacher, options.unlabelled
    data = SpeakerData.load(options.data, options.validation, recipe, options.cache, *teaching)
    if teacher := data.teacher:
        print(
            f"The teacher is given {teacher.takes}. It errs on {teacher.error_rate:.0%} of pairs "
            "of single windows, where chance is 50%.",
            file=sys.stderr,
        )
    skipped = report_skipped(data.train, data.validation)
    outcome = train(data, recipe, options.out, options.patience)
    best, path = outcome.best, str(options.out / ENCODER)
    return Result(
        {
            "encoder": path,
            "params": outcome.params,
            **best,
            "history": outcome.history,
            "skipped": skipped,
        },
        [
            f"Trained on {describe(data.train)}; validated on {describe(data.validation)}. "
            f"Skipped {len(skipped)} file(s).",
            f"The best encoder, of step {best['step']:,}, has a validation EER of "
            f"{best['val_eer']:.2%} against centroids and {best['val_pair_eer']:.2%} on pairs.",
            f"Saved {path!r}: {outcome.params:,} trainable parameters.",
        ],
    )
