"""A task's models, for keras-tuner."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import load_dataset
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.search.settings import ResumableHyperModel, Settings
from keras_ttrnn.search.space import choose, label_of, parse, pick
from keras_ttrnn.tasks.model import promise
from keras_ttrnn.tasks.model import space as wide_space
from keras_ttrnn.tasks.model.architecture import READINGS, Architecture
from keras_ttrnn.tasks.model.building import build_model
from keras_ttrnn.tasks.training.fitting import Recipe, train
from keras_ttrnn.tasks.training.metrics import metric_of

_FIRST_FAMILIES = 6


class TaskHyperModel(ResumableHyperModel):
    """Tries trains of one kind for a layer of one width.

    Args:
        given: Fields of `Question` and `Recipe`, and `cell`, `units` and `reading`.
    """

    is_small = False

    def __init__(
        self, data: Any, given: Settings, space: Settings, stored: Settings | None = None
    ) -> None:
        self._load = functools.lru_cache(1)(
            functools.partial(load_dataset, None if data is None else str(data))
        )
        super().__init__(given, space, stored)

    @property
    def objective(self) -> str:
        return f"val_{metric_of(self.data).name}"

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        settings = _values(Architecture(), Recipe(), Question()) | stored | given
        sizes = {name: settings[name] for name in ("cell", "units", "reading")}
        if sizes["cell"] not in LAYERS or sizes["reading"] not in READINGS:
            raise ValueError(
                f"`cell` must be one of {tuple(LAYERS)}, and `reading` one of {READINGS}. "
                f"Received: cell={sizes['cell']!r}, reading={sizes['reading']!r}"
            )
        recipe = Recipe(**{name: settings[name] for name in _values(Recipe())})
        question = Question(**{name: settings[name] for name in _values(Question())})
        # A search that does not say so began when `x_val` was not read.
        split = {"ignores_validation": stored.get("ignores_validation", bool(stored))}
        self.data = self._load(recipe.seed, question=question, **split)
        if not stored:
            recipe = dataclasses.replace(recipe, epochs=recipe.epochs_for(self.data))
        self._architecture, self._recipe = Architecture(**sizes), recipe
        return {**sizes, **_values(recipe, question), **split, "data": self.data.digest()}

    def build(self, hp: Any) -> Any:
        sizes = self.choose(hp)
        keras.utils.set_random_seed(self._recipe.seed)
        return build_model(self.data, dataclasses.replace(self._architecture, **sizes))

    def choose(self, hp: Any) -> dict[str, Any]:
        base = self._architecture

        def others(sizes: dict[str, Any]) -> int:
            return dataclasses.replace(base, **sizes).other_parameters(self.data)

        inputs = base.matrices(self.data).inputs
        return choose(hp, LAYERS[base.cell], base.units, inputs, other_params=others, **self.space)

    def fit(
        self,
        hp: Any,
        model: Any,
        callbacks: Sequence[Any] = (),
        epochs: int | None = None,
        initial_epoch: int = 0,
        verbose: Any = 0,
    ) -> dict[str, float]:
        recipe = self.recipe_of(hp)
        if epochs is not None:  # Hyperband gives a share of them.
            recipe = dataclasses.replace(recipe, epochs=max(1, epochs - initial_epoch))
        curve = train(model, self.data, recipe, callbacks, is_small=self.is_small)
        return {self.objective: metric_of(self.data).best(curve)}

    def recipe_of(self, hp: Any) -> Recipe:
        return self._recipe


class BudgetHyperModel(TaskHyperModel):
    """Tries widths, a train for each kernel, and dense models, within `max_params`."""

    is_small = True

    def default_space(self) -> Settings:
        return dict(wide_space.DEFAULTS)

    def prepare(self, stored: Settings, given: Settings) -> Settings:
        settings = super().prepare(stored, given)
        units = given.get("units", stored.get("units"))
        self._points = wide_space.points(self.data, self._architecture, units=units, **self.space)
        own = {
            "switches": _switches(self.data, settings["reading"], "learning_rate" in given),
            "augmented_epochs": Recipe(given.get("epochs"), augment=True).epochs_for(self.data),
        }
        own = {name: stored.get(name, value) for name, value in own.items()}
        return settings | own | {"units": units, "tries_dense": True}

    def choose(self, hp: Any) -> dict[str, Any]:
        switches = {name: hp.Boolean(name) for name in self.settings["switches"]}
        return {**pick(hp, "model", self._points), "pools": switches.get("pools", False)}

    def recipe_of(self, hp: Any) -> Recipe:
        recipe = self._recipe
        if hp.values.get("triple_rate"):
            return dataclasses.replace(recipe, learning_rate=3 * recipe.learning_rate)
        if hp.values.get("augment"):
            return dataclasses.replace(
                recipe, augment=True, epochs=self.settings["augmented_epochs"]
            )
        return recipe

    def proposals(self, best: Settings | None) -> Iterator[Settings]:
        """Change one thing in the best trial: a switch, then the kind of model, then its sizes."""
        switches = self.settings["switches"]
        likely = promise.best_of_each_family(self._points)
        start: Settings = {
            "model": label_of(likely[0]),
            **dict.fromkeys(switches, False),
        }
        best = best or start
        near = promise.neighbours(parse(best["model"]), self._points)

        def with_each_switch(model: str) -> Iterator[Settings]:
            return ({**best, "model": model, name: True} for name in switches)

        def with_each(points: Sequence[wide_space.Point]) -> Iterator[Settings]:
            return ({**best, "model": label_of(point)} for point in points)

        yield start
        yield from with_each_switch(start["model"])
        yield from with_each(likely[:_FIRST_FAMILIES])
        yield from with_each_switch(best["model"])  # A wide model may gain where the first did not.
        yield from with_each([*near, *likely])


class ClassifierHyperModel(TaskHyperModel):
    """The model and recipe of `keras-ttrnn compare`. Its objective is `val_accuracy`.

    Args:
        data: An `.npz` file, "tfds:NAME", or None for the handwritten digits.
        cell, units, reading, epochs, batch_size, learning_rate, seed: As that command's flags.
            One that is left out is that of the search that `search.run` resumes, or the default.
        **space: Arguments of `search.choose`. `max_params` counts the whole model.
    """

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
        sizes = {"cell": cell, "units": units, "reading": reading}
        recipe = {"epochs": epochs, "batch_size": batch_size, "learning_rate": learning_rate}
        super().__init__(data, {**sizes, **recipe, "seed": seed}, space)


def _switches(data: Dataset, reading: str, has_rate: bool) -> tuple[str, ...]:
    """Return what helps some tasks and harms others, so that validation has to decide."""
    if data.is_per_step or data.forecast_of is not None:
        return () if has_rate else ("triple_rate",)
    return ("augment", "pools") if data.classes and reading == "rows" else ("pools",)


def _values(*instances: Any) -> Settings:
    values = {name: value for each in instances for name, value in vars(each).items()}
    return {name: value for name, value in values.items() if name != "augment"}  # A trial's own.
