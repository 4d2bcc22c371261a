"""A later release, whose recipes have nothing in common with ours."""

from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.speaker.training import RECIPES, EncoderRecipe


def change_every_default(monkeypatch):
    features = FeatureSettings(320, 80, 20, 50.0, 7000.0, -20.0, 30.0, 2, 80)
    architecture = (
        *(features, "log", 1e-3, 0.5, 2, "gru", False, 8, 3, 2, "per_gate", None, None, None),
        *(False, None, False, False, 8, 2, "tanh", 1.0),
    )
    training = 3, 3, (1.0,), False, 2, 0.5, False, 0.5, 5.0, 1.0, 1, 9, 1, 0.1, 0.5, 8, 7.0, 0.5
    recipe = EncoderRecipe(*architecture, *training)
    for name in RECIPES:
        monkeypatch.setitem(RECIPES, name, recipe.changed(name=name))
