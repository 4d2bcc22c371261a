"""Read a folder of audio files for each class, and the noise and negatives that hold no word."""

import collections
import itertools
import math
import os
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_ttrnn import progress
from keras_ttrnn.data import dataset
from keras_ttrnn.data.arrays import finite_floats, holds_arrays, new_arrays
from keras_ttrnn.data.audio import mel
from keras_ttrnn.data.audio.decoding import ENDINGS, AudioError, audio_files, stated_seconds
from keras_ttrnn.data.audio.mel import Analysis, Frames
from keras_ttrnn.data.dataset import Background, Dataset, Examples, Sequences, Split, Values
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Label, Recordings, Schema, Target
from keras_ttrnn.data.table.cells import listed

MAX_FILES = 200_000
MAX_HOURS = 50
MAX_MINUTES_EACH = 10
NOISE = "_background_noise_"  # In Speech Commands, where `_silence_` and `_unknown_` are classes.

# Most of these cannot be decoded. They are tried so that a note names them as skipped.
_ENDINGS = ENDINGS | {".au", ".caf", ".3gp", ".aac", ".amr", ".m4a", ".webm", ".wma"}
_SPEAKER = re.compile(r"([^_]+)_nohash_\d")
_SPLIT_NAME = re.compile(r"train(ing)?|test(ing)?|val(id|idation)?|dev", re.IGNORECASE)
_BY_SPEAKER = "Each speaker that a file's name gives (SPEAKER_nohash_N) is in one split."
_MAX_NAMED = 20
_LAYOUT = "DATA as a folder holds a folder of audio files for each class, two or more."

_HELD_OUT = 1 / 3  # For validation: a rate of one false alarm an hour takes hours to measure.
_OTHER = "_other_"  # The class that the negatives become, beside a single word.
_OTHER_CLIPS = 200  # In each split, or as many as the word has if that is more.
_TEST_PART = 10  # Of the negatives, one part in so many gives the test's clips.
_FEW_CLIPS = 100  # Of the commonest word, in training.
_QUIET = re.compile("silence|noise", re.IGNORECASE)


def learn_recordings(root: Path, question: Question, seed: int, validation_share: float) -> Dataset:
    """With negatives, one word will do, and `root` may be that word's own folder."""
    analysis = mel.analysis_from(question.front_end or {})
    has_negatives = question.negatives is not None
    labels = _labels(root, may_be_one_word=has_negatives)
    clips, skipped = _decoded(root, labels, analysis, MAX_MINUTES_EACH)
    names, y = np.unique([labels[path] for path in clips], return_inverse=True)
    classes, y = tuple(names.tolist()), y.astype(np.int32)
    is_one_word = has_negatives and len(classes) == 1 and not classes[0].startswith("_")
    if not is_one_word and (len(classes) < 2 or len(clips) < dataset.MIN_EXAMPLES):
        found = f"{str(root)!r} has {len(clips)} usable recording(s) of {len(classes)} class(es)."
        needed = f"At least {dataset.MIN_EXAMPLES} recordings are needed."
        needed += " One word will do, if you give other sounds as --negatives." * (len(classes) < 2)
        raise ValueError(" ".join([found, _LAYOUT, needed, *skipped[:3]]))
    places, how = _placed(root, list(clips), y, seed, validation_share)
    train, test, validation = (
        Split(Sequences.of(list(itertools.compress(clips.values(), is_in))), y[is_in])
        for is_in in places == np.arange(3)[:, None]
    )
    call = f"keras_ttrnn.tasks.log_mels(path{', front_end' * (analysis != mel.ANALYSIS)})"
    notes = [
        f"Read {len(clips):,} recordings of {len(classes)} class{'es' * (len(classes) > 1)} as "
        f"{analysis.bands} log mel bands every {mel.in_settings(analysis)['hop']:.3g} ms, "
        f"which is what `{call}` gives.",
        how,
    ]
    if untested := [classes[number] for number in np.setdiff1d(y, test.y)]:
        notes.append(f"Too few recordings or speakers to test: {listed(untested)}.")
    used = {NOISE, *(path.relative_to(root).parts[0] for path in clips)}
    meant = {x.name for x in root.iterdir() if x.is_dir() or x.suffix.lower() in _ENDINGS}
    if left_out := sorted(name for name in meant - used if not name.startswith(".")):
        notes.append(f"Left out, as not a folder of usable audio: {listed(left_out)}.")
    schema = Schema(Recordings(analysis), (None, analysis.bands), Target("class", classes))
    return Dataset(schema, train, validation, test, (*notes, *skipped))


def read_recordings(root: Path, schema: Schema, labelled: bool) -> Examples:
    """Read one file, or all in a folder. Labels are the names of the folders that hold them."""
    assert schema.front_end
    if labelled and not root.is_dir():
        raise ValueError(f"{str(root)!r} has no labels. Give a folder with one for each class.")
    classes, steps = schema.target.classes, schema.shape[0]
    labels = _labels(root, may_be_one_word=root.resolve().name in classes) if labelled else {}
    paths = list(labels) if labelled else _files(root)
    clips, skipped = _decoded(root, paths, schema.front_end, MAX_MINUTES_EACH)
    if not clips:
        where = " in a folder for its class" if labelled else ""
        raise ValueError(" ".join([f"{str(root)!r} has no usable recording{where}.", *skipped[:3]]))
    keys = {"file": np.array(list(map(str, clips)), object)}
    x = _fitted(clips, steps, schema.front_end) if steps else Sequences.of(list(clips.values()))
    if not labelled:
        return Examples(x, None, keys, skipped)
    y, unseen = dataset.class_numbers(np.array([labels[path] for path in clips]), classes)
    return Examples(x, y, keys, (*dataset.unseen_notes(unseen), *skipped))


def frames_under(root: Path, analysis: Analysis) -> tuple[Frames, tuple[str, ...]]:
    """Return the frames of a file or a whole folder, end to end, and notes on skipped files."""
    clips, skipped = _decoded(root, _files(root), analysis, math.inf)
    return np.concatenate([np.zeros((0, analysis.bands), np.float32), *clips.values()]), skipped


def _files(root: Path) -> list[Path]:
    found = audio_files(root, _ENDINGS) if root.is_dir() else [root]
    paths = list(itertools.islice(found, MAX_FILES + 1))
    if len(paths) > MAX_FILES:
        raise ValueError(
            f"{str(root)!r} holds over {MAX_FILES:,} audio files, which is the limit. Use a "
            "sample of them."
        )
    return paths


def _labels(root: Path, may_be_one_word: bool) -> dict[Path, str]:
    """Return each file's class: the folder in `root` that holds it, or else `root` itself."""
    folders = {path: path.relative_to(root).parts[:-1] for path in _files(root)}
    labels = {path: each[0] for path, each in folders.items() if each and NOISE not in each}
    if may_be_one_word and not labels:
        return {path: root.resolve().name for path, each in folders.items() if not each}
    names = sorted(set(labels.values()))
    # A class may well be called "train", but not every class after a split.
    if names and all(map(_SPLIT_NAME.fullmatch, names)):
        raise ValueError(
            f"The folders in {str(root)!r} are named like splits: {listed(names)}. {_LAYOUT} "
            "Give one of them."
        )
    return labels


def _decoded(
    root: Path, paths: Collection[Path], analysis: Analysis, minutes: float
) -> tuple[dict[Path, Frames], tuple[str, ...]]:
    """Return the frames of each usable recording, and notes that name the others."""

    def add_length(total: float, path: Path, seconds: float) -> float:
        if seconds > minutes * 60:
            raise ValueError(
                f"{str(path)!r} is {seconds / 60:.1f} minutes long, over the limit of "
                f"{minutes} for one example. Cut it into clips."
            )
        if total + seconds > MAX_HOURS * 3600:
            raise ValueError(
                f"{str(root)!r} holds over {MAX_HOURS} hours of audio, which is the limit. Use a "
                "sample of it."
            )
        return total + seconds

    # The headers show most excess before anything is decoded, but not every one has a length.
    stated = heard = 0.0
    for path in paths:
        stated = add_length(stated, path, stated_seconds(path))
    clips, notes = {}, []
    with progress.bar("features", len(paths)) as bar:
        for path in paths:
            bar.advance()
            try:
                clips[path] = frames = mel.frames_of(path, analysis)
                heard = add_length(heard, path, len(frames) * analysis.frame_step / analysis.rate)
            except AudioError as error:
                notes.append(f"Skipped: {error}")
    if more := len(notes[_MAX_NAMED:]):
        notes[_MAX_NAMED:] = [f"Skipped {more:,} more unusable recording(s)."]
    return clips, tuple(notes)


def _placed(
    root: Path, paths: list[Path], y: Values, seed: int, validation_share: float
) -> tuple[Values, str]:
    """Return 0, 1 or 2 for training, test or validation, and a sentence on how they were chosen."""
    rest = 1 - dataset.TEST_SHARE
    shares = np.array([rest * (1 - validation_share), dataset.TEST_SHARE, rest * validation_share])
    speakers = [match[1] if (match := _SPEAKER.search(path.name)) else path for path in paths]
    how = "Each class was split at random, so one speaker or device may be in every split."
    if speakers != paths:
        if len(set(places := _assigned(speakers, y, shares, seed))) == len(shares):
            return places, _BY_SPEAKER
        how = f"The files' names give too few speakers to keep apart. {how}"
    if len(set(places := _assigned(paths, y, shares, seed))) == len(shares):
        return places, how
    raise ValueError(
        f"No class in {str(root)!r} has 3 recordings: one each for training, validation and test."
    )


def _assigned(groups: Sequence[Hashable], y: Values, shares: Values, seed: int) -> Values:
    """Give each group, in random order, to the split that is furthest behind in its classes."""
    members = collections.defaultdict(list)
    for index, group in enumerate(groups):
        members[group].append(index)
    clips_of_group, totals = list(members.values()), np.bincount(y)
    held = np.zeros((len(totals), len(shares)))  # The share of each class that each split has.
    places = np.empty(len(y), int)
    for group in np.random.default_rng(seed).permutation(len(clips_of_group)):
        labels = y[clips_of_group[group]]
        is_new = not held[labels, 0].all()  # Training must see every class.
        place = 0 if is_new else int(np.argmin(held[labels].sum(0) / shares))
        np.add.at(held[:, place], labels, 1 / totals[labels])
        places[clips_of_group[group]] = place
    return places


def _fitted(clips: dict[Path, Frames], steps: int, analysis: Analysis) -> Values:
    """For a model that learnt from arrays of one length. Silence follows a shorter recording."""
    x = np.full((len(clips), steps, analysis.bands), math.log(mel.POWER_FLOOR), np.float32)
    for row, (path, frames) in zip(x, clips.items(), strict=True):
        if len(frames) > steps:
            raise ValueError(
                f"{str(path)!r} gives {len(frames):,} frames, and the model takes clips of "
                f"{steps:,}. Cut it, or use `keras-ttrnn listen`."
            )
        row[: len(frames)] = frames
    return x


def background_classes(classes: Sequence[Label]) -> tuple[list[int], list[int]]:
    """Return the classes for noise, and those for other sounds. Their names start with `_`."""
    numbers = [number for number, name in enumerate(classes) if str(name).startswith("_")]
    quiet = [number for number in numbers if _QUIET.search(str(classes[number]))]
    return quiet, [number for number in numbers if number not in quiet]


def word_classes(classes: Sequence[Label]) -> tuple[int, ...]:
    """Return the classes that can be an event."""
    return tuple(number for number, name in enumerate(classes) if not str(name).startswith("_"))


def read_background(
    data: object, negatives: str | os.PathLike[str] | None, analysis: Analysis
) -> tuple[Background, list[str]]:
    """Return the sounds, and notes. `data` may be a folder with `_background_noise_` in it."""
    folder = Path(data, NOISE) if isinstance(data, str | os.PathLike) else None
    frames, notes = [np.zeros((0, analysis.bands), np.float32)] * 2, []
    for index, (what, path) in enumerate({"noise": folder, "negatives": negatives}.items()):
        if path is not None and (what == "negatives" or Path(path).is_dir()):
            frames[index], faults = _frames(Path(path), analysis, may_be_empty=what == "noise")
            minutes = len(frames[index]) * analysis.frame_step / analysis.rate / 60
            notes += [f"Read {minutes:,.1f} minutes of {what} from {str(path)!r}.", *faults]
    return Background(*frames), notes


def with_background(
    data: Dataset, source: object, negatives: str | None, analysis: Analysis
) -> Dataset:
    """Add the sounds that are no word. Beside a single word, negatives also become a class."""
    whole, notes = read_background(source, negatives, analysis)
    target = data.schema.target
    for_test = len(whole.negatives) // _TEST_PART if len(target.classes) == 1 else 0
    rest, last = np.split(whole.negatives, [len(whole.negatives) - for_test])
    # The files are in order, so these cuts keep speakers apart.
    noises, others = (np.split(x, [round(len(x) * (1 - _HELD_OUT))]) for x in (whole.noise, rest))
    data = replace(data, backgrounds=tuple(map(Background, noises, others))).with_notes(*notes)
    if len(target.classes) > 1:
        return data
    if for_test < (length := int(np.median(data.train.x.lengths))):
        raise ValueError(
            f"The negatives must be at least {_TEST_PART} times as long as a recording of the "
            "word. Give hours of them if you can."
        )
    splits = zip((data.train, data.validation, data.test), (*others, last), strict=True)
    train, validation, test = (_with_others(words, frames, length) for words, frames in splits)
    schema = replace(data.schema, target=replace(target, classes=(*target.classes, _OTHER)))
    note = f"Clips cut from the negatives are the class {_OTHER!r}."
    return Dataset(schema, train, validation, test, (*data.notes, note), data.backgrounds)


def _with_others(words: Split, frames: Values, length: int) -> Split:
    """Add evenly spread clips of `frames`, as the second class."""
    count = min(len(frames) // length, max(len(words.y), _OTHER_CLIPS))
    starts = np.linspace(0, len(frames) - length, count).astype(int)
    pieces = np.split(words.x.rows, words.x.starts[1:])
    pieces += [frames[start : start + length] for start in starts]
    return Split(Sequences.of(pieces), np.append(words.y, np.ones(count, np.int32)))


def with_few_clips(data: Dataset) -> Dataset:
    """Mark a stream in which every word has few recordings."""
    words = word_classes(data.schema.target.classes)
    if not (data.backgrounds and words and isinstance(data.schema.source, Recordings)):
        return data
    if (most := max(np.count_nonzero(data.train.y == word) for word in words)) >= _FEW_CLIPS:
        return data
    note = (
        f"Training has at most {most} recording(s) of a word, so it varies their speed, pitch, "
        "level, noise and place in the stream."
    )
    return data.with_schema(has_few_clips=True).with_notes(note)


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
    return finite_floats(x.reshape(-1, analysis.bands), repr(str(path))), ()
