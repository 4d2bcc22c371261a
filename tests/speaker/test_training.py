import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.models.training import Checkpoint
from keras_ttrnn.speaker import evaluation, training
from keras_ttrnn.speaker.encoder import build_encoder, feature_settings
from keras_ttrnn.speaker.training import RECIPES
from tests.oracle import assert_close, keras_3_only
from tests.paths import FIXTURES
from tests.processes import interrupted_after_a_checkpoint
from tests.speaker.defaults import change_every_default
from tests.speaker.voices import corpus, speech, write

TRAIN = "speaker train data --units 16 --speakers 4 --steps 7 --epoch-steps 3 --json"


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 13_026),
        ({"cell": "gru"}, 13_282),
        ({"is_dense": True}, 2_682_114),
        ({"cell": "gru", "is_dense": True}, 2_063_106),
    ],
)
def test_the_paper_s_counts(changes, count):
    architecture = dataclasses.replace(RECIPES["paper"], **changes)
    model = build_encoder(architecture, np.zeros((1, 160, 40), "float32"))
    assert model.count_params() == count
    assert feature_settings(model).frame_length == 400


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.stack
def test_a_silent_clip_in_a_batch(recipe, rng):
    windows = np.float32(rng.normal(-9, 3, (4, 160, 40)))
    architecture = dataclasses.replace(RECIPES[recipe], units=8, is_dense=True)
    model = build_encoder(architecture, windows)
    model.compile("sgd", speaker.GE2ELoss())
    windows[0] = -np.inf
    assert np.isfinite(model.train_on_batch(windows, np.arange(4) // 2))
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


@pytest.mark.stack
def test_weight_decay_spares_the_projection_s_bias_and_the_loss(rng):
    recipe = dataclasses.replace(RECIPES["best"], decays=False, learning_rate=1.0)
    architecture = dataclasses.replace(recipe, units=16)
    model = build_encoder(architecture, np.float32(rng.normal(-9, 3, (4, 160, 40))))
    training.compile_encoder(model, training.SpeakerData(None, None), recipe)
    weights = model.trainable_weights
    before = [weight.numpy() for weight in weights]
    model.optimizer.apply_gradients([(tf.zeros(weight.shape), weight) for weight in weights])
    spared = {id(weight) for weight in (model.layers[-2].bias, *model.layers[-1].weights)}
    for weight, start in zip(weights, before, strict=True):
        assert_close(weight.numpy(), start * (1 if id(weight) in spared else 0.95))


@pytest.mark.slow
@pytest.mark.stack
def test_a_killed_run_ends_as_an_unbroken_one(command, tmp_path, monkeypatch):
    corpus(tmp_path / "data", range(6))
    write(tmp_path / "data/s0/silent.wav", np.zeros(16_000))
    status, out, log = command(f"{TRAIN} --out whole")
    whole = json.loads(out)
    assert (status, [row["step"] for row in whole["history"]]) == (0, [3, 6, 7])
    assert "silent.wav' is silent" in log
    assert len(whole["skipped"]) == 1

    with interrupted_after_a_checkpoint():
        assert command(f"{TRAIN} --out broken")[0] == 130
    change_every_default(monkeypatch)
    corpus(tmp_path / "other", range(5), takes=1)
    assert "data was" in command("speaker train other --out broken")[2]
    assert "is_dense was False" in command(f"{TRAIN} --out broken --dense")[2]
    assert "seed was 0 and is now 1" in command(f"{TRAIN} --out broken --seed 1")[2]
    assert "holds another run" in command(f"{TRAIN} --out broken --recipe paper")[2]
    _, out, log = command("speaker train data --recipe best --rank 5 --json --out broken")
    assert "step 3," not in log
    assert [row["loss"] for row in json.loads(out)["history"]] == pytest.approx(
        [row["loss"] for row in whole["history"]], rel=1e-4
    )
    best = Checkpoint.load(Path("whole/checkpoint.npz")).best_weights
    assert_close(speaker.load_encoder("broken").get_weights(), best, 1e-3)


@pytest.mark.stack
def test_the_best_epoch_is_kept_and_patience_stops(command, tmp_path, monkeypatch):
    corpus(tmp_path / "data", range(4), takes=1)
    rates, weights = iter([0.3, 0.1, 0.2, 0.2, 0.0]), []

    def validate(callback, epoch, logs):
        logs.update(val_eer=next(rates), val_pair_eer=0.5)
        weights.append(callback.model.get_weights())

    monkeypatch.setattr(evaluation.Validation, "on_epoch_end", validate)
    _, out, _ = command(f"{TRAIN} --dense --cell gru --epoch-steps 1 --patience 2 --out run")
    assert (json.loads(out)["step"], len(weights)) == (2, 4)
    assert_close(speaker.load_encoder("run/encoder.keras").get_weights(), weights[1], 0)
    Path("run/checkpoint.npz").write_text("text")
    assert "is not a checkpoint" in command(f"{TRAIN} --out run")[2]
    Path("run/checkpoint.npz").unlink()
    assert "would overwrite" in command(f"{TRAIN} --out run")[2]


@keras_3_only
@pytest.mark.slow
def test_a_run_of_format_1_still_resumes(command, tmp_path, monkeypatch):
    """Never write this fixture again: it stands for what users have stored."""
    corpus(tmp_path / "data", range(6))
    shutil.copytree(FIXTURES / "format_1_speaker_run", "run")
    stored = Checkpoint.load(Path("run/checkpoint.npz")).history
    change_every_default(monkeypatch)
    status, out, log = command(f"{TRAIN} --recipe best --out run")
    assert status == 0, log
    assert (len(stored), json.loads(out)["history"][:1], "step 7," in log) == (1, stored, True)
    names = [type(layer).__name__ for layer in speaker.load_encoder("run").layers]
    assert "LayerNormalization" not in names


@pytest.mark.stack
def test_an_encoder_of_format_1_still_loads(tmp_path):
    path = write(tmp_path / "a.wav", speech(0))
    encoder = FIXTURES / f"format_1_encoder_keras_{KERAS_VERSION}.keras"
    expected = np.loadtxt(FIXTURES / "format_1_embedding.txt")
    assert_close(speaker.embed([path], encoder)[0], expected, 1e-4)


@pytest.mark.slow
@pytest.mark.stack
def test_a_user_s_own_model_learns_and_stops_early(tmp_path):
    train, held_out = corpus(tmp_path / "a", range(8)), corpus(tmp_path / "b", range(8, 12))
    layers = keras.layers
    model = keras.Sequential(
        [
            keras.Input((None, 40)),
            layers.Rescaling(0.25, 2.5),
            layers.GlobalAveragePooling1D(),
            tt.TTDense(16),
            speaker.GE2EHead(),
        ]
    )
    model.compile(keras.optimizers.Adam(0.02), speaker.GE2ELoss())
    stop = keras.callbacks.EarlyStopping("val_eer", mode="min", patience=2)
    history = model.fit(
        speaker.ge2e_batches(train, 8, 2),
        steps_per_epoch=10,
        epochs=20,
        callbacks=[speaker.Validation(held_out), stop],
        shuffle=False,
        verbose=0,
    ).history
    assert len(history["val_eer"]) < 20
    assert history["loss"][-1] < 0.5 * history["loss"][0]
    a, b, c = speaker.embed([held_out / n for n in ("s8/0.flac", "s8/1.flac", "s9/0.flac")], model)
    assert a @ b > a @ c
