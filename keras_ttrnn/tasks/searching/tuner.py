"""The package's own search, as keras-tuner's `Oracle` and `Tuner`."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_ttrnn import files, progress
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.models.training import DivergedError
from keras_ttrnn.search import oracle as safely
from keras_ttrnn.search import saving
from keras_ttrnn.search.memory import released
from keras_ttrnn.search.report import Row
from keras_ttrnn.search.resuming import Settings
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.tasks.training.fitting import Candidate, train

if TYPE_CHECKING:
    from keras_ttrnn.tasks.hypermodel import TaskHyperModel

_WEIGHTS = "checkpoint.weights.h5" if KERAS_VERSION == 3 else "checkpoint"  # keras-tuner's names.

COSTS = {
    "flash_bytes": "flash",
    "ram_bytes": "RAM",
    "instructions": "instructions",
}  # And headings.


class _Oracle(kt.Oracle):
    """Takes the hypermodel's proposals first, never tries a model twice, and is safe to kill."""

    def __init__(self, hypermodel: "TaskHyperModel", trials: int) -> None:
        super().__init__(
            hypermodel.objective,
            max_trials=trials,
            seed=hypermodel.settings["seed"] + 1,  # keras-tuner takes 0 for no seed.
            max_consecutive_failed_trials=trials + 1,
        )
        self._hypermodel = hypermodel

    def populate_space(self, trial_id: str) -> dict[str, Any]:
        tried = [trial.hyperparameters.values for trial in self.trials.values()]
        taken = set(map(self._candidate, tried))
        winners = [trial for trial in self.get_best_trials() if trial.status == "COMPLETED"]
        best = winners[0].hyperparameters.values if winners else None
        proposals = self._hypermodel.proposals(best, tried)
        for values in itertools.chain(proposals, self._near_the_tuners_pick(trial_id)):
            values = self._hypermodel.settled(values)
            candidate = self._candidate(values)
            if candidate not in taken and self._hypermodel.fits(candidate):
                return {"status": "RUNNING", "values": values}
        return {"status": "STOPPED", "values": None}

    def _near_the_tuners_pick(self, trial_id: str) -> Iterator[Settings]:
        """Yield the stock oracle's pick, and then every other point, the nearest sizes first."""
        pick = safely.quietly(super().populate_space, trial_id)["values"] or self.get_space().values
        nearest_first = {
            entry.name: sorted(values, key=lambda value: abs(values.index(value) - place))
            for entry in self.get_space().space
            for values in [list(entry.values)]
            for place in [values.index(pick[entry.name])]
        }
        for point in itertools.product(*nearest_first.values()):
            yield dict(zip(nearest_first, point, strict=True))

    def _candidate(self, values: Settings) -> Candidate:
        hp = self.get_space()
        hp.values = dict(values)
        return self._hypermodel.candidate(hp)

    def save(self) -> None:
        safely.save_oracle(self)

    def _save_trial(self, trial: Any) -> None:
        safely.save_trial(self, trial)


class _Bayesian(_Oracle, kt.oracles.BayesianOptimizationOracle):
    name = "BayesianOptimization"


class _Random(_Oracle, kt.oracles.RandomSearchOracle):
    name = "RandomSearch"


ORACLES = {"bayesian": _Bayesian, "random": _Random}


class Tuner(kt.Tuner):
    """Keeps for each trial the weights that earned its score."""

    def run_trial(self, trial: Any, **_: Any) -> dict[str, float]:
        weights = Path(self.get_trial_dir(trial.trial_id), _WEIGHTS)
        candidate = self.hypermodel.candidate(trial.hyperparameters)
        with saving.stopping_if_full(self.project_dir):
            return self._train(f"trial {int(trial.trial_id)}", trial, candidate, weights)

    def load_model(self, trial: Any) -> keras.Model:
        return self._loaded(trial, Path(self.get_trial_dir(trial.trial_id)))

    def retrained(self, trial: Any, data: Dataset) -> keras.Model:
        """Return a trial's model, trained afresh on other data. That happens once."""
        folder = Path(self.get_trial_dir(trial.trial_id), f"retrained_{data.digest(data.train)}")
        if not (done := folder / "done.json").exists():
            candidate = self.hypermodel.candidate(trial.hyperparameters)
            title, epochs = "the winner, on all recordings", candidate.recipe.epochs_for(data)
            with released(), progress.bar(title, epochs) as bar:
                model = self.hypermodel.model_of(candidate)
                step = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: bar.advance())
                train(model, data, candidate.recipe, [step])
                with saving.stopping_if_full(self.project_dir):
                    folder.mkdir(exist_ok=True)
                    saving.save_weights(model, folder / _WEIGHTS)
                    files.write_json(done, {})
        return self._loaded(trial, folder)

    def _loaded(self, trial: Any, folder: Path) -> keras.Model:
        model = self.hypermodel.build(trial.hyperparameters)
        status = model.load_weights(str(folder / _WEIGHTS))
        if KERAS_VERSION == 2:
            status.expect_partial()  # The optimizer's are not needed.
        return model

    def save(self) -> None:
        safely.save_tuner(self)

    def dense_twin(self, best: Any) -> Row | None:
        """Return the size and score of the winner with Keras's own layers. It is trained once."""
        path = Path(self.project_dir, "baseline.json")
        stored = files.read_json(path)
        if not stored or stored.get("trial", best.trial_id) != best.trial_id:
            twin = self.hypermodel.candidate(best.hyperparameters).changed(kind="dense")
            try:
                metrics = self._train("the winner's dense twin", best, twin)
            except DivergedError:
                return None
            score = metrics[self.oracle.objective.name]
            stored = {"trial": best.trial_id, "params": metrics["params"], "score": score}
            files.write_json(path, stored)
        return {name: stored[name] for name in ("params", "score")}

    def _train(
        self, title: str, trial: Any, candidate: Candidate, weights: Path | None = None
    ) -> dict[str, float]:
        hypermodel, epochs = self.hypermodel, candidate.recipe.epochs_for(self.hypermodel.data)
        with released(), progress.bar(title, epochs) as bar:
            model = hypermodel.model_of(candidate)
            step = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: bar.advance())
            metrics = hypermodel.fit(trial.hyperparameters, model, [step])
            if weights is not None:
                saving.save_weights(model, weights)
            score = hypermodel.task.metric.form.format(*metrics.values())
            bar.note(f"{model.count_params():,} parameters, validation {score}")
            if weights is not None and (cost := hypermodel.cost_of(model)):
                metrics |= {name: getattr(cost, name) for name in COSTS}
        return {**metrics, "params": model.count_params()}
