"""A search whose scores are known: a TT layer of rank r scores (r - 3) ** 2, a dense one 0.5."""

import keras_tuner as kt

import keras_ttrnn as tt
from keras_ttrnn import search
from keras_ttrnn.layers.backend.compat import keras


class Toy(kt.HyperModel):
    def __init__(self, before_fit=lambda rank: None, ranks=range(1, 7), **space):
        super().__init__()
        self.before_fit, self.fitted = before_fit, []
        self.space = {"cores": [2], "ranks": list(ranks), **space}

    def build(self, hp):
        hp.Fixed("note", "=1+1")
        sizes = search.choose(hp, tt.TTDense, 16, 16, **self.space)
        return keras.Sequential([keras.Input((16,)), tt.TTDense(16, activation="relu", **sizes)])

    def fit(self, hp, model, callbacks, **_):
        rank = getattr(model.layers[0], "rank", None)
        score = self.before_fit(rank) or (0.5 if rank is None else (rank - 3.0) ** 2)
        self.fitted.append(rank)
        for callback in callbacks:
            callback.set_model(model)
            callback.on_epoch_end(0, {"val_eer": score})
        return {"val_eer": score}


def run(folder, toy, tuner=kt.RandomSearch, objective="val_eer", **options):
    options = {"max_trials": 30, "seed": 1, **options}
    return search.run(
        tuner(toy, kt.Objective(objective, "min"), directory=folder, project_name="p", **options)
    )
