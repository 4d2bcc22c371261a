"""Train an encoder with the GE2E loss. Run the same command again to resume."""

import argparse
from pathlib import Path

from keras_ttrnn.cli.options import add_size_flags, given, integer, positive_number
from keras_ttrnn.cli.result import Result
from keras_ttrnn.cli.speaker.corpora import add_data_arguments, describe, report_skipped
from keras_ttrnn.layers.kinds import GATED_LAYERS
from keras_ttrnn.speaker.data.batches import check_batch
from keras_ttrnn.speaker.model.architecture import Architecture
from keras_ttrnn.speaker.training.fitting import Data
from keras_ttrnn.speaker.training.recipes import RECIPES, Recipe
from keras_ttrnn.speaker.training.run import CHOICES, ENCODER, as_started, train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_data_arguments(parser)
    add("--out", type=Path, metavar="DIR", required=True, help="for the encoder and a checkpoint")
    add("--validation", nargs="+", metavar="DATA", help="other speakers (a tenth of DATA's)")
    add("--recipe", choices=RECIPES, dest="name", help="the defaults of the flags below (best)")
    add("--cell", choices=GATED_LAYERS, help=f"kind of recurrent layer ({Architecture.cell})")
    add("--dense", action="store_const", const=True, dest="is_dense", help="use the Keras twins")
    add_size_flags(parser, Architecture)
    add("--steps", type=integer(0), help=f"batches to train on ({Recipe.steps})")
    add("--speakers", type=integer(2), help=f"in a batch, at most ({Recipe.speakers})")
    add("--utterances", type=integer(2), help=f"of each speaker in a batch ({Recipe.utterances})")
    add("--learning-rate", type=positive_number, help=f"at its peak ({Recipe.learning_rate})")
    add("--epoch-steps", type=integer(), help=f"between checkpoints ({Recipe.epoch_steps})")
    add("--patience", type=integer(), help="stop after this many epochs with no better val_eer")
    add("--seed", type=integer(0), help=f"for the split, weights and batches ({Recipe.seed})")


def run(options: argparse.Namespace) -> Result:
    chosen = given(options, *CHOICES)
    recipe = as_started(RECIPES[options.name or "best"].changed(**chosen), options.out, chosen)
    check_batch(recipe.speakers, recipe.utterances, recipe.seed)
    data = Data.load(options.data, options.validation, recipe, options.cache)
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
