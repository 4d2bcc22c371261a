import json
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import tensorflow as tf

from keras_ttrnn import speaker
from keras_ttrnn.data.audio.speech import (
    FeatureSettings,
    librosa_conversion,
    librosa_filters,
    log_mels,
)
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.speaker import training as teacher
from keras_ttrnn.speaker.encoder import unit_rows
from keras_ttrnn.speaker.training import RECIPES, SpeakerData, TaughtLoss
from tests.oracle import assert_close
from tests.speaker.voices import corpus, speech, write

TRAIN = "speaker train data --dense --units 4 --speakers 6 --steps 2 --json"


def save_teacher(path, *first, seed=0):
    keras.utils.set_random_seed(seed)
    rest = keras.layers.GlobalAveragePooling1D(), keras.layers.Dense(24, use_bias=False)
    keras.Sequential([keras.Input((160, 40)), *first, *rest]).save(str(path))
    return path


@pytest.mark.stack
def test_the_loss_is_ge2e_on_named_voices_plus_a_divergence(rng):
    def chances(rows):
        cosines = (rows @ rows.T)[~np.eye(len(rows), dtype=bool)].reshape(len(rows), -1)
        return scipy.special.softmax(1.5 * cosines / cosines.std(), 1)

    theirs, labels = unit_rows(rng.normal(size=(5, 7))), np.array([4, 4, 0, 0, 2, 2, 1, 1])
    ours = speaker.GE2EHead()(tf.constant(rng.normal(size=(8, 3)), "float32"))
    loss = TaughtLoss(np.float32(theirs), [True, False, True, True, True], 3, 1.5, margin=1)
    divergence = scipy.special.rel_entr(chances(theirs[labels]), chances(ours.numpy())).sum(1)
    ge2e = speaker.GE2ELoss(margin=1)(labels[:6], ours[:6])
    assert_close(loss(labels, ours), ge2e + 3 * divergence.mean(), 1e-4)
    unnamed = TaughtLoss(np.float32(theirs), [False] * 5, 1, 1.5, margin=1)
    assert_close(unnamed(labels, ours), divergence.mean(), 1e-4)


def test_our_mels_convert_to_librosa_s(rng):
    noise, settings = np.float32(rng.normal(0, 10**-1.5, 160_000)), FeatureSettings()
    ours = np.exp(log_mels("noise", [noise], settings)) @ librosa_conversion(settings.analysis)
    spectra = np.abs(np.fft.rfft(noise.reshape(-1, 400) * np.hanning(401)[:-1])) ** 2
    ratios = ours.mean(0) / (spectra @ librosa_filters(400, 40)).mean(0)
    assert np.abs(np.log(ratios[:-1])).max() < 0.3  # Our highest band ends lower.


@pytest.mark.stack
def test_a_teacher_gets_the_input_that_suits_it_and_embeds_each_voice_once(tmp_path, monkeypatch):
    data, recipe = corpus(tmp_path / "data", range(8)), RECIPES["best"].changed(speeds=(1.0,))
    roots = keras.layers.Activation("relu"), keras.layers.UnitNormalization()  # Logs are negative.
    path = save_teacher(tmp_path / "power.keras", *roots)
    first = SpeakerData.load(data, None, recipe, teacher=path)
    assert (first.teacher.takes, first.targets.shape) == ("librosa's mel power", (6, 24))
    voices = [[each.read() for each in voice] for voice in first.train.voices()]
    whole = teacher.embed_frames(first.teacher.encoder, map(np.concatenate, voices))
    assert (unit_rows(whole - whole.mean(0)) @ first.targets.T).argmax(1).tolist() == list(range(6))
    monkeypatch.setattr(teacher.SpeakerTeacher, "_embed", lambda *_: pytest.fail("not cached"))
    assert_close(SpeakerData.load(data, None, recipe, teacher=path).targets, first.targets, 0)


def test_unlabelled_speech_joins_unless_it_is_known(tmp_path):
    data = corpus(tmp_path / "data", range(5), takes=1)
    write(tmp_path / "loose.wav", speech(9))
    recipe, path = RECIPES["best"].changed(speeds=(1.0,)), save_teacher(tmp_path / "t.keras")
    loaded = SpeakerData.load(data, None, recipe, teacher=path, unlabelled=tmp_path)
    assert loaded.loss(recipe)._is_named.numpy().tolist() == [False, True, True, True]


@pytest.mark.slow
def test_the_command_trains_and_refuses_another_teacher(command, tmp_path):
    corpus(tmp_path / "data", range(4), takes=1)
    corpus(tmp_path / "more", range(4, 6), takes=1)
    save_teacher(Path("a.keras")), save_teacher(Path("b.keras"), seed=1)
    status, out, log = command(f"{TRAIN} --teacher a.keras --unlabelled more --out run")
    assert status == 0, log
    assert np.isfinite(json.loads(out)["loss"])
    assert "The teacher is given" in log
    assert speaker.load_encoder("run").output_shape[1] == RECIPES["taught"].embedding
    assert "teacher was" in command(f"{TRAIN} --teacher b.keras --unlabelled more --out run")[2]
    assert "holds another run" in command(f"{TRAIN} --out run")[2]
    assert "overwrite the input" in command(f"{TRAIN} --teacher run/encoder.keras --out run")[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--unlabelled data", "needs a --teacher"),
        ("--teacher absent.keras", "no file"),
        ("--teacher flat.keras", "not a speaker encoder"),
        ("--teacher v1 --recipe paper", "must take the features"),
    ],
)
def test_a_mistake_is_named_before_any_work(flags, cause, command):
    keras.Sequential([keras.Input((3,)), keras.layers.Dense(2)]).save("flat.keras")
    status, _, error = command(f"{TRAIN} {flags} --out run")
    assert (status, error.count("\n"), cause in error) == (1, 1, True)
