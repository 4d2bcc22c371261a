from pathlib import Path

import numpy as np
import pytest

from keras_ttrnn.data import recordings
from keras_ttrnn.data.sources import learn
from keras_ttrnn.tasks import log_mels
from tests.speaker.voices import write


def folder(root, names):
    """File i has 5 + i frames, which tells it apart in a split."""
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 320 * (len(names) + 6))
    return [write(root / name, noise[: 320 * (6 + i)]) for i, name in enumerate(names)]


def members(root, seed=0):
    data = learn(str(root), seed)
    return data, [(s.x.lengths - 5).tolist() for s in (data.train, data.validation, data.test)]


TWO_CLASSES = [f"{label}/{take}.wav" for label in ("yes", "no") for take in range(6)]


@pytest.mark.stack
def test_splits_are_disjoint_stratified_and_hold_each_file_s_frames(tmp_path, monkeypatch):
    names = [f"sí/{i}.WAV" for i in range(25)] + [f"no/day {i % 2}/{i}.flac" for i in range(50)]
    paths = folder(tmp_path, names)
    data, parts = members(tmp_path)
    assert data.schema.target.classes == ("no", "sí")
    assert sorted(np.concatenate(parts)) == list(range(75))
    splits = data.train, data.validation, data.test
    assert [np.bincount(split.y).tolist() for split in splits] == [[36, 18], [4, 2], [10, 5]]
    for split, part in zip(splits, parts, strict=True):
        assert split.x.shape == (len(part), None, 40)
        assert split.y.tolist() == [int(i < 25) for i in part]
        np.testing.assert_array_equal(split.x[[2]][0], log_mels(paths[part[2]]))
    assert members(tmp_path, seed=1)[1] != parts
    listing = Path.iterdir
    monkeypatch.setattr(Path, "iterdir", lambda path: reversed(list(listing(path))))
    assert members(tmp_path)[1] == parts


def test_a_speaker_stays_in_one_split(tmp_path):
    takes = [(word, speaker, n) for word in "ab" for speaker in range(10) for n in range(2)]
    takes.append(("rare", 3, 0))
    folder(tmp_path, [f"{word}/{word}_{speaker}f_nohash_{n}.wav" for word, speaker, n in takes])
    for seed in range(4):
        data, parts = members(tmp_path, seed)
        speakers = [{takes[i][1] for i in part} for part in parts]
        assert sum(map(len, speakers)) == 10
        assert len(speakers[0]) in (7, 8)
        assert set(data.train.y) == {0, 1, 2}
        assert "to test: 'rare'" in data.notes[2]


def test_one_speaker_alone_is_split_by_file(tmp_path):
    folder(tmp_path, [name.replace("/", "/me_nohash_") for name in TWO_CLASSES])
    data, parts = members(tmp_path)
    assert list(map(len, parts)) == [8, 2, 2]
    assert "too few speakers" in data.notes[1]


def test_a_class_may_start_with_an_underscore(tmp_path):
    folder(tmp_path, [f"{label}/{i}.wav" for label in ("_silence_", "_unknown_") for i in range(6)])
    assert members(tmp_path)[0].schema.target.classes == ("_silence_", "_unknown_")


def test_what_is_skipped_changes_nothing_and_is_named(tmp_path):
    paths = folder(tmp_path, TWO_CLASSES)
    _, expected = members(tmp_path)
    skipped = ("_background_noise_/", "__MACOSX/no/", ".git/", "no/.old/", "no/.", "")
    folder(tmp_path, [f"{start}loose.wav" for start in skipped])
    (tmp_path / "empty").mkdir()
    (tmp_path / "no/cut.wav").write_bytes(paths[0].read_bytes()[:-99])
    (tmp_path / "no/gone.wav").symlink_to("absent")
    for name in ("no/memo.m4a", "no/notes.txt", "README"):
        (tmp_path / name).write_text("not audio")
    data, parts = members(tmp_path)
    assert (data.schema.target.classes, parts) == (("no", "yes"), expected)
    notes = " ".join(data.notes)
    for name in ("_background_noise_", "empty", "loose.wav", "cut.wav", "gone.wav", "memo.m4a"):
        assert f"{name}'" in notes
    assert "notes.txt" not in notes


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a.wav"], "0 usable.*a folder of audio files for each class"),
        ([f"yes/{i}.wav" for i in range(10)], "1 class"),
        (TWO_CLASSES[:9], "At least 10"),
        ([f"{i // 2}/{i}.wav" for i in range(10)], "No class .* has 3 recordings"),
        (["train/yes/a.wav", "Test/yes/a.wav"], "named like splits"),
    ],
)
def test_other_layouts_are_refused(names, message, tmp_path):
    folder(tmp_path, names)
    with pytest.raises(ValueError, match=message):
        members(tmp_path)


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_FILES", 11, "over 11 audio files"),
        ("MAX_HOURS", 2 / 3600, "hours of audio"),
        ("MAX_MINUTES_EACH", 0.33 / 60, r"5\.wav' is .* over the limit"),
    ],
)
def test_limits_are_checked_before_decoding(limit, value, message, tmp_path, monkeypatch):
    folder(tmp_path, TWO_CLASSES)
    monkeypatch.setattr(recordings, limit, value)
    monkeypatch.setattr(recordings.mel, "frames_of", pytest.fail)
    with pytest.raises(ValueError, match=message):
        members(tmp_path)
