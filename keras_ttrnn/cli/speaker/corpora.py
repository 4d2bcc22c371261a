"""What the commands say about a corpus."""

import sys

from keras_ttrnn import reporting
from keras_ttrnn.speaker.corpus import Corpus


def describe(corpus: Corpus) -> str:
    count = len(corpus.at_own_speed().utterances)
    return f"{count:,} utterances of {len(corpus.speakers):,} speakers"


def report_skipped(*corpora: Corpus) -> list[str]:
    faults = list(dict.fromkeys(fault for corpus in corpora for fault in corpus.skipped))
    for fault in faults:
        print(f"Skipped: {reporting.one_line(fault)}", file=sys.stderr)
    return faults
