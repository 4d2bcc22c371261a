"""The arguments that name a corpus, and what is said about one."""

import argparse
import sys
from pathlib import Path

from keras_ttrnn.output import tables
from keras_ttrnn.speaker.data.corpus import Corpus


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = "LibriSpeech folders, folders with a subfolder a speaker, or tfds:librispeech:SPLIT"
    parser.add_argument("data", nargs="+", metavar="DATA", help=kinds)
    parser.add_argument(
        "--cache", type=Path, metavar="DIR", help="for features (~/.cache/keras_ttrnn)"
    )


def describe(corpus: Corpus) -> str:
    count = len(corpus.at_own_speed().utterances)
    return f"{count:,} utterances of {len(corpus.speakers):,} speakers"


def report_skipped(*corpora: Corpus) -> list[str]:
    faults = list(dict.fromkeys(fault for corpus in corpora for fault in corpus.skipped))
    for fault in faults:
        print(f"Skipped: {tables.one_line(fault)}", file=sys.stderr)
    return faults
