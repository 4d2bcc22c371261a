"""Read what a model of sounds is to ignore: noise, and the user's negatives."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_ttrnn.audio.mel import Analysis
from keras_ttrnn.data.dataset import Background, Values
from keras_ttrnn.data.inputs import holds_arrays
from keras_ttrnn.data.npz import new_arrays
from keras_ttrnn.data.recordings import NOISE, frames_under
from keras_ttrnn.data.schema import Label
from keras_ttrnn.data.targets import require_finite

_HELD_OUT = 1 / 3  # A rate of one an hour takes hours to measure.
_QUIET = re.compile("silence|noise", re.IGNORECASE)


def background_classes(classes: Sequence[Label]) -> tuple[list[int], list[int]]:
    """Return those that stand for noise, and those for other sounds. Their names start with `_`."""
    numbers = [number for number, name in enumerate(classes) if str(name).startswith("_")]
    quiet = [number for number in numbers if _QUIET.search(str(classes[number]))]
    return quiet, [number for number in numbers if number not in quiet]


def read_background(
    data: object, negatives: str | os.PathLike[str] | None, analysis: Analysis
) -> tuple[Background, list[str]]:
    """Return all of it, and notes. `data` may be a folder with `_background_noise_` in it."""
    folder = Path(data, NOISE) if isinstance(data, str | os.PathLike) else None
    frames, notes = [np.zeros((0, analysis.bands), np.float32)] * 2, []
    for index, (what, path) in enumerate({"noise": folder, "negatives": negatives}.items()):
        if path is not None and (what == "negatives" or Path(path).is_dir()):
            frames[index], faults = _frames(Path(path), analysis, may_be_empty=what == "noise")
            minutes = len(frames[index]) * analysis.frame_step / analysis.rate / 60
            notes += [f"Read {minutes:,.1f} minutes of {what} from {str(path)!r}.", *faults]
    return Background(*frames), notes


def split(whole: Background) -> tuple[Background, Background]:
    """Return the parts for training and validation. Files are in order, so speakers stay apart."""
    noise, negatives = (
        np.split(x, [round(len(x) * (1 - _HELD_OUT))]) for x in (whole.noise, whole.negatives)
    )
    return Background(noise[0], negatives[0]), Background(noise[1], negatives[1])


def _frames(path: Path, analysis: Analysis, may_be_empty: bool) -> tuple[Values, Sequence[str]]:
    if not path.exists():
        raise ValueError(f"There is no file or folder {str(path)!r}, for --negatives.")
    if not holds_arrays(path):
        frames, faults = frames_under(path, analysis)
        if not (len(frames) or may_be_empty):
            raise ValueError(" ".join([f"{str(path)!r} has no usable recording.", *faults[:3]]))
        return frames, faults
    x = new_arrays(path, labelled=False)[0]
    if x.ndim < 2 or x.shape[-1] != analysis.bands or x.dtype.kind not in "iuf" or not x.size:
        raise ValueError(
            f"--negatives as an array holds frames of {analysis.bands} bands. {str(path)!r} holds "
            f"{x.dtype} of the shape {x.shape}."
        )
    require_finite(frames := np.asarray(x, np.float32).reshape(-1, analysis.bands), repr(str(path)))
    return frames, ()
