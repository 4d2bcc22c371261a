"""A task's models, for keras-tuner."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.search.resuming import ResumableHyperModel, Settings
from keras_ttrnn.search.space import choose, label_of, pick
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.targets.c.devices import Cost
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.budget import (
    DEFAULTS,
    Budget,
    DeviceBudget,
    best_of_each_family,
    neighbours,
    points_within,
)
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.streams.judging import checked_rate
from keras_ttrnn.tasks.training.fitting import Candidate, Recipe, train

_SIZES = ("cell", "units", "reading")
_RECIPE = ("epochs", "batch_size", "learning_rate", "seed")
_QUESTION = tuple(field.name for field in dataclasses.fields(Question))
_FIRST_FAMILIES = 6
_WIDTH = "units_in_budget"  # Stored with a trial, so that a later cost model cannot change it.

LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


class TaskHyperModel(ResumableHyperModel):
    """Tries trains of one kind for a layer of one width.

    Args:
        given: Fields of `Question` and `Recipe`, and `cell`, `units` and `reading`.
    """

    adapts_training = True  # As for `sources.learn`, in a new search.

    def __init__(
        self, data: Any, given: Settings, space: Settings, stored: Settings | None = None
    ) -> None:
        self._learn, self._read_with = functools.partial(sources.learn, data), ""
        super().__init__(given, space, stored)

    @property
    def objective(self) -> Any:
        return kt.Objective(f"val_{self.task.metric.name}", self.task.metric.direction)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        values: Settings = vars(Architecture()) | vars(Recipe()) | vars(Question()) | stored | given
        if stored and "stream" not in stored:  # It began when no model was trained for one.
            if values["stream"]:
                raise ValueError("This search began without --stream. Use another folder.")
            values["stream"] = False
        values["is_legacy"] = stored.get("is_legacy", bool(stored))
        self.limits = Limits.of(**{name: values.get(name) for name in LIMITS})
        question = Question(**{name: values[name] for name in _QUESTION})
        settings = {name: values[name] for name in (*_SIZES, *_RECIPE)}
        base = Candidate(Architecture(), Recipe()).changed(**settings)
        # A search that does not say so began when `x_val` was not read.
        split = {"ignores_validation": stored.get("ignores_validation", bool(stored))}
        adapts = self.adapts_training and not stored
        split["adapts_training"] = stored.get("adapts_training", adapts)
        if (key := repr((base.recipe.seed, question, split))) != self._read_with:
            self.data: Dataset = self._learn(base.recipe.seed, question=question, **split)
            self._read_with = key
        self.false_alarms = checked_rate(values.get("false_alarms"), self.data.schema)
        self.examples, audio = ExportData(self.data.train.x), self.data.schema.front_end
        self.task = task_of(self.data.schema)
        self.task.check_reading(base.architecture.reading)
        self.baselines = self.task.baselines(self.data)
        if not stored:
            settings["epochs"] = base.recipe.epochs_for(self.data)
        defaults = stored.get("defaults", {}) if stored else self.task.defaults()
        self._base = base.changed(**settings, **defaults)
        return {
            **settings,
            **vars(question),
            # Stored searches hold one column by its name alone.
            "group": question.group if question.group[1:] else next(iter(question.group), None),
            "stream": self.data.schema.is_stream,
            "front_end": in_settings(audio) if audio else None,
            "false_alarms": values.get("false_alarms"),
            **(vars(self.limits) if self.limits else dict.fromkeys(LIMITS)),
            "device_of_budget": self.limits.device if self.limits and self.limits.has_any else None,
            **split,
            "defaults": defaults,
            "data": self.data.digest(self.data.train),
            "validation_data": self.data.digest(self.data.validation),
        }

    def choices(self, hp: Any) -> Settings:
        """Return what a trial's hyperparameters stand for, by name."""
        base = self._base.architecture

        def others(sizes: dict[str, Any]) -> int:
            return self.task.other_parameters(dataclasses.replace(base, **sizes))

        inputs = self.task.matrices(base).inputs
        return choose(hp, LAYERS[base.cell], base.units, inputs, other_params=others, **self.space)

    def candidate(self, hp: Any) -> Candidate:
        return self._base.changed(**self.choices(hp))

    def fits(self, candidate: Candidate) -> bool:
        return True

    def settled(self, values: Settings) -> Settings:
        """Return a trial's hyperparameters, with all else that is to be stored with them."""
        return values

    def cost_of(self, model: keras.Model) -> Cost | None:
        """Return what a trained model takes of a device. A trial fails if that is too much."""
        if self.limits is None:
            return None
        if not self.limits.allows(cost := self.limits.cost_of(model, self.examples)):
            raise kt.errors.FailedTrialError(
                f"Once trained, it takes {self.limits.in_words(cost)}."
            )
        return cost

    def proposals(self, best: Settings | None, tried: Sequence[Settings]) -> Iterable[Settings]:
        """Return the hyperparameters to try before the tuner picks any, given those of trials."""
        return ()

    def build(self, hp: Any) -> keras.Model:
        return self.model_of(self.candidate(hp))

    def model_of(self, candidate: Candidate) -> keras.Model:
        keras.utils.set_random_seed(candidate.recipe.seed)
        return self.task.build(self.data, candidate.architecture, self.baselines)

    def fit(
        self,
        hp: Any,
        model: keras.Model,
        callbacks: Sequence[Any] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: Any = 0,
    ) -> dict[str, float]:
        recipe = self.candidate(hp).recipe
        if epochs is not None:  # Hyperband gives a share of them.
            recipe = dataclasses.replace(recipe, epochs=max(1, epochs - initial_epoch))
        curve = train(model, self.data, recipe, callbacks)
        return {self.objective.name: self.task.kept_score(curve)}


class BudgetHyperModel(TaskHyperModel):
    """Tries dense models, a train for each kernel and the task's options, within a budget.

    Each model is as wide as the budget allows with its options.
    """

    def default_space(self) -> Settings:
        return dict(DEFAULTS)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        settings = super().prepare(stored, given)
        options = self.task.options(settings["reading"])
        if "learning_rate" in given:
            options.pop("triple_rate", None)
        if stored:  # One that has `switches` had no options but those.
            options = stored.get("options") or dict.fromkeys(stored["switches"], (False, True))
        self._options = options
        own: Settings = {
            "options": options,
            "augmented_epochs": stored.get("augmented_epochs")
            or Recipe(given.get("epochs"), augment=True).epochs_for(self.data),
            "units": given.get("units", stored.get("units")),
            "tries_dense": True,
        }
        trains = {name: self.space[name] for name in DEFAULTS}
        first = self._with({name: values[0] for name, values in options.items()}, own)
        sizes = self.space.get("max_params", math.inf), self.space.get("max_operations")
        self._budget = rough = Budget(self.task, *sizes, own["units"])
        self._on_device = None
        if self.limits and self.limits.has_any:
            self._on_device = DeviceBudget(self._budget, self.data, self.limits)
            most = stored.get("rough_params") or self._on_device.rough_parameters(
                first.architecture
            )
            own["rough_params"], rough = most, dataclasses.replace(rough, parameters=most)
        points = points_within(rough, first.architecture, **trains)
        self._points = {label_of(point): point for point in points}
        return settings | own

    def choices(self, hp: Any) -> Settings:
        options = {
            name: hp.Boolean(name, first) if isinstance(first, bool) else hp.Choice(name, values)
            for name, values in self._options.items()
            for first in values[:1]
        }
        point = _suited(pick(hp, "model", list(self._points.values())), options)
        widest = self._budget.widest(self._with(point | options, self.settings).architecture)
        units = hp.values.get(_WIDTH) or (widest and widest.units)
        return point | options | ({"units": units} if units else {})

    def settled(self, values: Settings) -> Settings:
        if self._on_device is None:
            return values
        options = {name: values[name] for name in self._options}
        point = _suited(self._points[values["model"]], options)
        kind = self._with(point | options, self.settings).architecture
        return values | {_WIDTH: self._on_device.widest(kind)}

    def candidate(self, hp: Any) -> Candidate:
        return self._with(self.choices(hp), self.settings)

    def fits(self, candidate: Candidate) -> bool:
        return (self._on_device or self._budget).fits(candidate.architecture)

    def proposals(self, best: Settings | None, tried: Sequence[Settings]) -> Iterator[Settings]:
        """Start with a dense and a TT model. Then change one thing in the best trial so far."""
        points = list(self._points.values())
        likely = best_of_each_family(points)
        first = {name: values[0] for name, values in self._options.items()}
        for kind in ("dense", "tt"):
            of_kind = (point for point in likely if point["kind"] == kind)
            yield from (
                {**first, "model": label_of(point)} for point in itertools.islice(of_kind, 1)
            )
        best = best or {**first, "model": label_of(likely[0])}
        options = [(name, value) for name, values in self._options.items() for value in values[1:]]
        families = [("model", label_of(point)) for point in likely]
        near = neighbours(self._points[best["model"]], points)
        untried = [
            (name, value)
            for name, value in (*options, *families[:_FIRST_FAMILIES])
            if all(trial[name] != value for trial in tried)
        ]
        # An option gets a second chance: a wide model may gain where the first did not.
        changes = *untried, *options, *(("model", label_of(point)) for point in near), *families
        yield from ({**best, name: value} for name, value in changes)

    def _with(self, choices: Settings, settings: Settings) -> Candidate:
        fields = dict(choices)
        if fields.pop("triple_rate", False):
            fields["learning_rate"] = 3 * self._base.recipe.learning_rate
        if fields.get("augment"):
            fields["epochs"] = settings["augmented_epochs"]
        return self._base.changed(**fields)


def _suited(point: Settings, options: Settings) -> Settings:
    """Convolutions bring a projection of their own."""
    return {k: v for k, v in point.items() if k != "projection" or not options.get("convolves")}


class ClassifierHyperModel(TaskHyperModel):
    """The model and recipe of `keras-ttrnn compare`. Its objective is `val_accuracy`.

    That holds even where a class is rare. `keras_ttrnn.find` weighs such classes.

    Args:
        data: An `.npz` file, `(x, y)`, "tfds:NAME", or None for the handwritten digits. A table
            needs a target and a window, which `keras_ttrnn.find` takes.
        cell, units, reading, epochs, batch_size, learning_rate, seed: As that command's flags.
            One that is left out is that of the search that `search.run` resumes, or the default.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

    adapts_training = False

    def __init__(
        self,
        data: Any = None,
        *,
        cell: str | None = None,
        units: int | None = None,
        reading: str | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        seed: int | None = None,
        **space: Any,
    ) -> None:
        if hasattr(data, "columns"):
            raise ValueError(
                "`ClassifierHyperModel` takes an .npz file, (x, y) or tfds:NAME. For a DataFrame, "
                "use `keras_ttrnn.find(frame, target=..., window=...)`."
            )
        sizes = {"cell": cell, "units": units, "reading": reading}
        recipe = {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
        super().__init__(data, {**sizes, **recipe, "seed": seed}, space)
