import dataclasses
import json
from pathlib import Path

import keras_tuner as kt
import numpy as np
import pytest

from keras_ttrnn import search
from keras_ttrnn.speaker import training
from keras_ttrnn.speaker.hypermodel import EncoderHyperModel
from keras_ttrnn.speaker.training import RECIPES
from keras_ttrnn.tasks import hypermodel
from tests.oracle import tensorflow_only
from tests.search.regression import tuner
from tests.speaker.defaults import change_every_default
from tests.speaker.voices import corpus


@pytest.mark.slow
@pytest.mark.parametrize("is_format_1", [False, True])
def test_the_command_resumes_as_it_started(is_format_1, command, monkeypatch, rng):
    x, recipes = rng.normal(size=(60, 2, 4)), []
    np.savez("data.npz", x=x, y=x[:, 1, 0] > 0)
    np.savez("other.npz", x=x + 1, y=x[:, 1, 0] > 0)

    def train(model, data, recipe, callbacks):
        recipes.append(
            (recipe.epochs_for(data), recipe.batch_size, recipe.seed, model.layers[-2].units)
        )
        return [len(recipes) / 10]

    monkeypatch.setattr(hypermodel, "train", train)
    assert command("search data.npz --trials 1 --tuner random")[0] == 0
    if is_format_1:
        path = Path("search/trials/settings.json")
        settings = json.loads(path.read_text()) | {"epochs": None}
        released = ("tuner", "objective", "cell", "units", "reading", "epochs", "batch_size")
        settings = {name: settings[name] for name in (*released, "learning_rate", "seed", "data")}
        path.write_text(json.dumps(settings))
    later = hypermodel.Candidate(2, 8, 0.5, 7, cell="gru", units=8, reading="pixels")
    monkeypatch.setattr(hypermodel.Candidate.__init__, "__defaults__", dataclasses.astuple(later))
    monkeypatch.setitem(search.choose.__kwdefaults__, "ranks", (5,))
    status, _, log = command("search data.npz --trials 2")
    assert status == 0, log
    assert recipes == [(30, 64, 0, 256)] * 4
    assert "units was 256 and is now 8" in command("search data.npz --units 8")[2]
    assert "other points" in command("search data.npz --ranks 5")[2]
    assert "data was" in command("search other.npz")[2]
    assert (command("search data.npz")[0], len(recipes)) == (0, 4)
    assert (command("search data.npz --trials 1 --out new")[0], recipes[-1]) == (0, (2, 8, 7, 8))


@pytest.mark.slow
@tensorflow_only
def test_a_search_of_encoders_resumes_as_it_started(tmp_path, monkeypatch):
    data, fits = corpus(tmp_path / "data", range(4), takes=2), []

    def run(trials, **options):
        encoders = EncoderHyperModel(data, units=16, **options)
        searcher = tuner(tmp_path, encoders, kt.Objective("val_eer", "min"), trials)
        return search.run(searcher, baseline=False)

    def compile_encoder(model, data, recipe):
        fits.append((data, recipe, model.output_shape))

    monkeypatch.setattr(training, "compile_encoder", compile_encoder)
    monkeypatch.setattr("keras_ttrnn.speaker.hypermodel.fit_steps", lambda *_: 0.5)
    monkeypatch.setitem(RECIPES, "best", RECIPES["best"].changed(sample_windows=4))
    run(1)
    change_every_default(monkeypatch)
    assert len(run(2).trials) == 2
    assert fits[0] == fits[1]
    with pytest.raises(ValueError, match="steps was 2500 and is now 3"):
        run(2, steps=3)
