"""The commands of speaker verification."""

from argparse import ArgumentParser
from pathlib import Path

from keras_ttrnn.cli.flags.values import (
    GATED_CELLS,
    add_size_flags,
    integer,
    positive_number,
)


def train(parser: ArgumentParser) -> None:
    """Train an encoder with the GE2E loss. Run the same command again to resume."""
    add = parser.add_argument
    _add_data_flags(parser)
    add("--out", type=Path, metavar="DIR", required=True, help="for the encoder and a checkpoint")
    add("--validation", nargs="+", metavar="DATA", help="other speakers (a tenth of DATA's)")
    add("--teacher", metavar="MODEL", help="also learn from this encoder's embeddings")
    add(
        "--unlabelled", nargs="+", metavar="DIR", help="more speech for --teacher, a speaker a file"
    )
    add(
        "--recipe",
        choices=("best", "taught", "paper"),
        dest="name",
        help="the defaults of the flags below (best, or taught with a --teacher)",
    )
    add("--cell", choices=GATED_CELLS, help="kind of recurrent layer (lstm)")
    add("--dense", action="store_const", const=True, dest="is_dense", help="use the Keras twins")
    add_size_flags(parser, units=192, rank=5)
    add("--steps", type=integer(0), help="batches to train on (2500)")
    add("--speakers", type=integer(2), help="in a batch, at most (64)")
    add("--utterances", type=integer(2), help="of each speaker in a batch (2)")
    add("--learning-rate", type=positive_number, help="at its peak (0.02)")
    add("--epoch-steps", type=integer(), help="between checkpoints (250)")
    add("--patience", type=integer(), help="stop after this many epochs with no better val_eer")
    add("--seed", type=integer(0), help="for the split, weights and batches (0)")


def evaluate(parser: ArgumentParser) -> None:
    """Measure an encoder's equal error rate, against centroids and on pairs of utterances."""
    add = parser.add_argument
    _add_data_flags(parser)
    add("--encoder", help="v2, v1, or a trained encoder or its folder (v1)")
    add("--batch-size", type=integer(1, 8192), default=128, help="windows at once (128)")
    add("--out", type=Path, metavar="DIR", help="draw det.png and umap.png here")


def verify(parser: ArgumentParser) -> None:
    """Say whether two recordings sound like one speaker. This is not a means of authentication."""
    add = parser.add_argument
    add("files", nargs=2, type=Path, metavar="AUDIO", help="WAV, FLAC, MP3, Ogg or AIFF")
    add("--encoder", help="v2, v1, or a trained encoder or its folder (v1)")
    add("--threshold", type=float, help="the least score for one speaker (the encoder's own)")


def _add_data_flags(parser: ArgumentParser) -> None:
    kinds = "LibriSpeech folders, folders with a subfolder a speaker, or tfds:librispeech:SPLIT"
    parser.add_argument("data", nargs="+", metavar="DATA", help=kinds)
    parser.add_argument(
        "--cache", type=Path, metavar="DIR", help="for features (~/.cache/keras_ttrnn)"
    )
