"""A wake word from a few recordings."""

import json
from pathlib import Path

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.audio.mel import POWER_FLOOR
from keras_ttrnn.data.dataset import Background, Split
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.tasks import finding, judging
from keras_ttrnn.tasks import training as batching
from keras_ttrnn.tasks.sounds import FewClips, Piece, Sounds
from tests.export.models import needs_compiler
from tests.tasks import samples
from tests.tasks.test_listening import FRONT_END, RATE, noise, word, write

SEARCH = "search rise --negatives hums --front-end rate=8000,bands=16 --cell gru --max-params 1500"


@pytest.fixture
def data(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for take in range(6):
        write(Path("rise", f"{take}.wav"), word(rng, "rise"))
    write(Path("hums/a.wav"), np.hstack([word(rng, "hum") for _ in range(40)]))
    return learn("rise", 0, question=Question(front_end=FRONT_END, negatives="hums"))


@pytest.mark.slow
@needs_compiler
def test_six_clips_and_negatives_give_a_detector_that_fires(data, command, rng):
    status, out, _ = command(f"{SEARCH} --trials 1 --epochs 5 --learning-rate 0.02")
    assert (status, "6 of the 6 words that it was trained on" in out) == (0, True)
    assert all(tt.listen("search/best.keras", path).events for path in Path("rise").iterdir())
    said = ["rise", "hum", "fall", "rise", "fall", "rise"]  # Nothing in the data falls.
    sounds = [np.append(word(rng, name), noise(rng, 2))[: 2 * RATE] for name in said]
    events = tt.listen("search/best.keras", write(Path("long.wav"), np.hstack(sounds))).events
    assert [(x["time"] // 2, x["class"]) for x in events] == [(n, "rise") for n in (0, 3, 5)]
    assert tt.evaluate("search/best.keras", "rise", negatives="hums").detection["found"] == 1


def test_negatives_become_a_class_and_no_frame_is_in_two_splits(data):
    assert data.schema.target.classes == ("rise", "_other_")
    train, validation, test = (
        {frame.tobytes() for frames in arrays for frame in frames}
        for arrays in [
            (data.train.x.rows, data.backgrounds[0].negatives),
            (data.validation.x.rows, data.backgrounds[1].negatives),
            (data.test.x.rows,),
        ]
    )
    assert len(train | validation | test) == len(train) + len(validation) + len(test)
    assert [set(split.y) for split in (data.train, data.validation, data.test)] == [{0, 1}] * 3


def test_what_is_missing_is_named(data):
    with pytest.raises(ValueError, match="give other sounds as --negatives"):
        learn("rise", 0)
    with pytest.raises(ValueError, match="at least 10 times as long"):
        learn("rise", 0, question=Question(negatives="rise/0.wav"))
    for take in range(4):
        Path("rise", f"{take}.wav").unlink()
    with pytest.raises(ValueError, match="has 3 recordings"):
        learn("rise", 0, question=Question(negatives="hums"))


def test_a_stored_search_does_not_begin_to_vary_its_clips(data):
    assert data.schema.has_few_clips
    question = Question(negatives="hums")
    assert not learn("rise", 0, question=question, adapts_training=False).schema.has_few_clips


@pytest.mark.slow
def test_a_detector_that_finds_nothing_fails_and_loses_nothing(data, command, monkeypatch):
    monkeypatch.setattr(batching, "_DRAWN_IN_TRAINING", 16)
    monkeypatch.setattr(batching, "_DRAWN_IN_VALIDATION", 16)
    monkeypatch.setattr(judging, "_VARIED_EXAMPLES", 16)
    for is_resumed in (False, True):
        status, out, error = command(f"{SEARCH} --trials 1 --epochs 1 --learning-rate 1e-9")
        assert (status, out, "trial 0" in error) == (1, "", not is_resumed)
        monkeypatch.setattr(finding, "train", pytest.fail)
        assert "Bring 20 or more recordings" in error
    assert json.loads(command("predict search/best.keras rise --json")[1])["predictions"]
    with pytest.raises(judging.NothingFoundError) as caught:
        tt.find("rise", out="search")
    assert len(caught.value.report.trials) == 1


def test_speed_pitch_and_level_vary_with_the_strength(rng):
    data = samples.sounds(rng)
    frames = np.full((30, 40), np.log(POWER_FLOOR), "float32")
    frames[:, 20] = 0
    sounds = Sounds(data.schema, data.train, data.backgrounds[0])
    plain, varied = (
        [piece.frames for piece in sounds.varied([Piece(frames, None, 1)] * 200, rng, strength)]
        for strength in (0, 1)
    )
    assert {len(x) for x in plain} == {30}
    assert np.mean([x.mean(0).argmax() == 20 for x in plain]) > 0.9  # Some have that band hidden.
    assert 20 < min(map(len, varied)) < 27 < 33 < max(map(len, varied)) < 45
    assert {18, 20, 22} <= {x.mean(0).argmax() for x in varied}
    assert np.std([x.max() for x in varied]) > np.std([x.max() for x in plain])


def test_augment_varies_examples_and_negatives_alike(rng, monkeypatch):
    data, given = samples.sounds(rng), []
    monkeypatch.setattr(Sounds, "varied", lambda self, pieces, *_: given.extend(pieces) or pieces)
    batching.batchers(data, 1, augment=True)[0](np.arange(16))
    examples, stretches = given[:16], given[16:]
    assert [piece.weight for piece in stretches] == [2, 2]
    # An answer is taught from the example's last frame to the end of the pause after it.
    assert {len(piece.frames) - max(piece.taught, 1) + 1 for piece in examples} == {20}
    assert len({len(piece.frames) for piece in examples}) > 2


def test_a_word_is_taught_after_its_end_wherever_it_lies(data, rng, monkeypatch):
    monkeypatch.setattr(Sounds, "varied", lambda self, pieces, *_: pieces)
    rows = data.train.x.rows
    rows[:] = -15
    for start in data.train.x.starts[data.train.y == 0]:
        rows[start + 8 : start + 16] = 5
    pieces = FewClips(data.schema, data.train, data.backgrounds[0]).for_training(400, rng)
    words = [piece for piece in pieces if piece.shares[0] == 1]
    ends = [np.flatnonzero(piece.frames[:, 0] == 5)[-1] for piece in words]
    assert [len(piece.frames) - piece.taught for piece in words] == ends
    assert len(set(ends)) > 2 < len({piece.taught for piece in words})


def test_validation_may_choose_a_hold_of_one_frame(rng):
    data = samples.sounds(rng)
    x = np.zeros((5, 20, 40), "float32")
    x[:, 10] = 99

    def listener(frames):
        return np.eye(3)[(frames[:, 0] == 99).astype(int)]

    quiet = Background(*np.zeros((2, 100, 40), "float32"))
    best = judging.Hearing(listener, data.schema, Split(x, np.ones(5, int)), quiet).best(3, 1)
    assert (best.detector.hold, best.found) == (1, 1)


def test_of_detectors_that_find_every_word_one_that_names_no_wrong_word_wins(rng):
    data = samples.sounds(rng)
    x = np.zeros((5, 20, 40), "float32")
    x[:, :10], x[:, 10:] = 98, 99

    def listener(frames):  # The start of each word is taken for the other, with less certainty.
        scores = np.array([[1, 0, 0], [0.2, 0, 0.8], [0.01, 0.99, 0]])
        return scores[(frames[:, 0] >= 98).astype(int) + (frames[:, 0] == 99)]

    quiet = Background(*np.zeros((2, 100, 40), "float32"))
    best = judging.Hearing(listener, data.schema, Split(x, np.ones(5, int)), quiet).best(3, 1)
    assert (best.found, best.extra_events) == (1, 0)
    assert best.detector.threshold > 0.8
