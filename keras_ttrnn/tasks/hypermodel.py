"""A task's models for keras-tuner, and the order in which `find` tries them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from keras_ttrnn.data import sources
from keras_ttrnn.data.audio.mel import in_settings
from keras_ttrnn.data.question import Question
from keras_ttrnn.export.c.budget import Limits
from keras_ttrnn.layers import LAYERS
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.search.resuming import ResumableHyperModel, Settings
from keras_ttrnn.search.space import Point, choose, kt, label_of, pick
from keras_ttrnn.tasks import budget
from keras_ttrnn.tasks.judging import checked_rate
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.kinds.task import Options
from keras_ttrnn.tasks.training import Candidate, Recipe, train

LIMITS = tuple(field.name for field in fields(Limits))

_FIXED = ("cell", "units", "reading", "epochs", "batch_size", "learning_rate", "seed")
_FIRST_FAMILIES = 6
_WIDTH = "units_in_budget"  # Stored with a trial, so that a later cost model cannot change it.


class TaskHyperModel(ResumableHyperModel):
    """Tries trains of one kind for a layer of one width.

    Args:
        given: Fields of `Question`, `Limits` and `Recipe`, and `cell`, `units` and `reading`.
    """

    adapts_training = True  # Whether a new search adapts to rare classes, few clips or many steps.

    def __init__(
        self, data: object, given: Settings, space: Settings, stored: Settings | None = None
    ) -> None:
        self._source, self._read_with = data, ""
        super().__init__(given, space, stored)

    @property
    def objective(self) -> kt.Objective:
        return kt.Objective(f"val_{self.task.metric.name}", self.task.metric.direction)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        reader: Settings = {"ignores_validation": False, "adapts_training": self.adapts_training}
        values = vars(Candidate()) | vars(Question()) | reader | stored | given
        self.limits = Limits.of(**{name: values.get(name) for name in LIMITS})
        question = Question(**{name: values[name] for name in vars(Question())})
        fixed, reader = ({name: values[name] for name in names} for names in (_FIXED, reader))
        base = Candidate(**fixed)
        if (key := repr((base.seed, question, reader))) != self._read_with:
            self.data = sources.learn(self._source, base.seed, question=question, **reader)
            self._read_with = key
        schema = self.data.schema
        self.false_alarms = checked_rate(values.get("false_alarms"), schema)
        self.task = task_of(schema)
        self.task.check_reading(base.reading)
        self.baselines = self.task.baselines(self.data)
        if not stored:
            fixed["epochs"] = base.epochs_for(self.data)
        defaults = stored.get("defaults", self.task.defaults())
        self._base = Candidate(**fixed, **defaults)
        self._options: Options = stored.get("options", self._with_chrono(self._task_options(given)))
        return {
            **fixed,
            **vars(question),
            "stream": schema.is_stream,
            "front_end": schema.front_end and in_settings(schema.front_end),
            "false_alarms": values.get("false_alarms"),
            **(vars(self.limits) if self.limits else dict.fromkeys(LIMITS)),
            "device_of_budget": self.limits.device if self.limits and self.limits.has_any else None,
            **reader,
            "defaults": defaults,
            "options": self._options,
            "data": self.data.digest(self.data.train),
            "validation_data": self.data.digest(self.data.validation),
        }

    def build(self, hp: kt.HyperParameters) -> keras.Model:
        candidate = self.candidate(hp)
        keras.utils.set_random_seed(candidate.seed)
        return self.task.build(self.data, candidate, self.baselines)

    def fit(
        self,
        hp: kt.HyperParameters,
        model: keras.Model,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: object = 0,
    ) -> dict[str, float]:
        recipe = self.candidate(hp)
        if epochs is not None:  # Hyperband gives a share of them.
            recipe = replace(recipe, epochs=max(1, epochs - initial_epoch))
        curve = train(model, self.data, recipe, callbacks)
        return {self.objective.name: self.task.kept_score(curve)}

    def choices(self, hp: kt.HyperParameters) -> Point:
        """Return the sizes and options that a trial's hyperparameters stand for."""
        options = {
            name: hp.Boolean(name, x[0]) if isinstance(x[0], bool) else hp.Choice(name, x)
            for name, x in self._options.items()
        }
        return self._sizes(hp, options) | options

    def candidate(self, hp: kt.HyperParameters) -> Candidate:
        return self._candidate_of(self.choices(hp))

    def proposals(self, best: Settings | None, tried: Sequence[Settings]) -> Iterator[Settings]:
        """Yield hyperparameters to try before the tuner picks any: the best with a new option."""
        for name, values in self._options.items():
            for value in values:
                if best and all(trial[name] != value for trial in tried):
                    yield {**best, name: value}

    def completed(self, values: Settings) -> Settings:
        """Return a trial's hyperparameters, with all else that is to be stored with them."""
        return values

    def fits(self, candidate: Candidate) -> bool:
        return True

    def _task_options(self, given: Settings) -> Options:
        return {}

    def _with_chrono(self, options: Options) -> Options:
        """Put `chrono` before the other options, if the first model's sequences are long."""
        first = replace(self._base, convolves=options.get("convolves", [False])[0])
        is_long = self.adapts_training and self.task.may_need_chrono(self.data, first)
        return {"chrono": (False, True), **options} if is_long else options

    def _sizes(self, hp: kt.HyperParameters, options: Point) -> Point:
        base = self._base

        def others(sizes: Point) -> int:
            return self.task.other_parameters(replace(base, **sizes))

        inputs = self.task.matrices(base).inputs
        return choose(hp, LAYERS[base.cell], base.units, inputs, other_params=others, **self.space)

    def _candidate_of(self, choices: Point) -> Candidate:
        return replace(self._base, **choices)


class BudgetHyperModel(TaskHyperModel):
    """Tries dense models, a train for each kernel and the task's options, within a budget.

    Each model is as wide as the budget allows with its options.
    """

    def default_space(self) -> Settings:
        return dict(budget.DEFAULTS)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        settings = super().prepare(stored, given)
        augmented = Recipe(given.get("epochs"), augment=True)
        self._augmented_epochs = stored.get("augmented_epochs") or augmented.epochs_for(self.data)
        units = given.get("units", stored.get("units"))
        settings.update(augmented_epochs=self._augmented_epochs, units=units, tries_dense=True)
        self._first_options = {name: values[0] for name, values in self._options.items()}
        first = self._candidate_of(self._first_options)
        sizes = self.space.get("max_params", math.inf), self.space.get("max_operations")
        self._budget = rough = budget.Budget(self.task, *sizes, units)
        self._on_device = None
        if self.limits and self.limits.has_any:
            self._on_device = budget.DeviceBudget(self._budget, self.data, self.limits)
            most = stored.get("rough_params") or self._on_device.rough_parameters(first)
            settings["rough_params"], rough = most, replace(rough, parameters=most)
        points = budget.points_within(rough, first, **{x: self.space[x] for x in budget.DEFAULTS})
        self._points = {label_of(point): point for point in points}
        return settings

    def proposals(self, best: Settings | None, tried: Sequence[Settings]) -> Iterator[Settings]:
        """Start with a dense and a TT model. Then change one thing in the best trial so far."""
        points = list(self._points.values())
        likely = budget.best_of_each_family(points)
        for kind in ("dense", "tt"):
            for point in [point for point in likely if point["kind"] == kind][:1]:
                yield {**self._first_options, "model": label_of(point)}
        best = best or {**self._first_options, "model": label_of(likely[0])}
        options = [(name, value) for name, values in self._options.items() for value in values[1:]]
        families = [("model", label_of(point)) for point in likely]
        near = budget.neighbours(self._points[best["model"]], points)
        untried = [
            (name, value)
            for name, value in (*options, *families[:_FIRST_FAMILIES])
            if all(trial[name] != value for trial in tried)
        ]
        # An option gets a second chance: a wide model may gain where the first did not.
        changes = *untried, *options, *(("model", label_of(point)) for point in near), *families
        yield from ({**best, name: value} for name, value in changes)

    def completed(self, values: Settings) -> Settings:
        if self._on_device is None:
            return values
        options = {name: values[name] for name in self._options}
        kind = self._candidate_of(_suited(self._points[values["model"]], options) | options)
        return values | {_WIDTH: self._on_device.widest(kind)}

    def fits(self, candidate: Candidate) -> bool:
        return (self._on_device or self._budget).fits(candidate)

    def _task_options(self, given: Settings) -> Options:
        options = self.task.options(self._base.reading)
        if "learning_rate" in given:
            options.pop("triple_rate", None)
        return options

    def _sizes(self, hp: kt.HyperParameters, options: Point) -> Point:
        point = _suited(pick(hp, "model", list(self._points.values())), options)
        widest = self._budget.widest(self._candidate_of(point | options))
        units = hp.values.get(_WIDTH) or (widest and widest.units)
        return point | ({"units": units} if units else {})

    def _candidate_of(self, choices: Point) -> Candidate:
        sizes = {name: value for name, value in choices.items() if name != "triple_rate"}
        if choices.get("triple_rate"):
            sizes["learning_rate"] = 3 * self._base.learning_rate
        if choices.get("augment"):
            sizes["epochs"] = self._augmented_epochs
        return replace(self._base, **sizes)


def _suited(point: Point, options: Point) -> Point:
    """Drop the point's projection if there are convolutions, which bring their own."""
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
        data: object = None,
        *,
        cell: str | None = None,
        units: int | None = None,
        reading: str | None = None,
        epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        seed: int | None = None,
        **space: object,
    ) -> None:
        if hasattr(data, "columns"):
            raise ValueError(
                "`ClassifierHyperModel` takes an .npz file, (x, y) or tfds:NAME. For a DataFrame, "
                "use `keras_ttrnn.find(frame, target=..., window=...)`."
            )
        sizes = {"cell": cell, "units": units, "reading": reading}
        recipe = {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
        super().__init__(data, {**sizes, **recipe, "seed": seed}, space)
