"""Say whether two recordings sound like one speaker. This is not a means of authentication."""

import argparse
from pathlib import Path

from keras_ttrnn.cli.result import Result
from keras_ttrnn.speaker.model.embedding import embed
from keras_ttrnn.speaker.model.encoder import load_encoder, mel_input


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs=2, type=Path, metavar="AUDIO", help="WAV, FLAC, MP3, Ogg or AIFF")
    add("--encoder", type=Path, help="a trained encoder, or its folder (the shipped one)")
    add("--threshold", type=float, help="the least score for one speaker (the encoder's own)")


def run(options: argparse.Namespace) -> Result:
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
