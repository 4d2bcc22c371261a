"""Run a tuner, train the winner's dense twin, and save what it found."""

import contextlib
import hashlib
import math
import numbers
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from keras_ttrnn import files, migrations, reporting
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.models.expansion import with_twins
from keras_ttrnn.search import resuming
from keras_ttrnn.search.report import BEST, Report, Row, hyperparameters_of, tt_layer_calls
from keras_ttrnn.search.resuming import FINISHED, Settings, trial_file
from keras_ttrnn.search.scoring import TrialScorer
from keras_ttrnn.search.space import Trial, kt, recorded_count

Digests = dict[str, str]

TWIN = "dense"  # The id of the trial that trains the winner's dense twin.

_ARGUMENTS = "arguments.json"
_SHAPES = "build_config.json"  # keras-tuner itself writes this only on Keras 3.
_UNKNOWN = "unknown-"  # It starts the digest of a value whose content cannot be seen.
_NOTE_OF_JAX = "\n--------------------\nFor simplicity"  # It follows the error in a traceback.


def run(
    tuner: kt.Tuner,
    *args: object,
    out: str | os.PathLike[str] | None = None,
    baseline: bool = True,
    **kwargs: object,
) -> Report | None:
    """Call this in place of `tuner.search`, and call it again to resume.

    It prints the trials and the winner's code, and saves `best.keras`, `trials.csv` and
    `pareto.png`. It returns the report, or None in a worker of a search across processes.

    It moves a repeated proposal to the nearest untried size, writes the tuner's files atomically,
    and on TensorFlow frees each trial's compiled code; memory still grows by about 9 MB a trial.
    `Hyperband` stops when it has no new point to draw, so give it a space of a few dozen.

    The model has the weights of the best epoch that logged its score, or else those that `fit`
    left. With `executions_per_trial` it is the best execution. It is saved uncompiled if Keras
    could not load its loss or a metric. A tuner with its own `run_trial` needs a `load_model` that
    works, and on Keras 2 a model that a generator feeds must start with `keras.Input`.

    If you resume with other arrays or plain arguments, earlier trials keep their scores, with a
    warning, and an earlier winner keeps the baseline that it has or gets none. Datasets, generators
    and callbacks cannot be compared, so a baseline trained on them later comes with a warning.

    Args:
        tuner: kt.Tuner of keras-tuner's for Keras models, or a subclass.
        *args, **kwargs: Those of `tuner.search`, which it passes to `fit`.
        out: The folder for the three files. Default: the tuner's project folder.
        baseline: Whether to train the winner's dense twin too, as the winner was trained. It
            needs a Sequential or functional model from a hypermodel.
    """
    folder, search = Path(out or tuner.project_dir), Search(tuner, args, kwargs)
    files.prepare_folder(folder)
    stored = resuming.stored_settings(Path(tuner.project_dir))
    if isinstance(tuner.hypermodel, resuming.ResumableHyperModel):
        tuner.hypermodel.resume(stored)
    if (best := search.best_trial(type(tuner).__name__, stored)) is None:
        return None
    model, code = None, []
    with _or_warn(f"{BEST} is not written"):
        model = search.model_of(best)
        _save_loadable(model, folder / BEST)
    with _or_warn("The winner's code is not shown"):
        code = [] if model is None else tt_layer_calls(model)
    dense = search.dense_baseline(best) if baseline else None
    report = search.report(best, hyperparameters_of, dense, code, model)
    report.save(folder)
    reporting.show(report.blocks())
    return report


class Search:
    """A tuner and the arguments of its `search`. Both `run` and `keras_ttrnn.find` use this."""

    def __init__(self, tuner: kt.Tuner, args: tuple[object, ...], kwargs: Settings) -> None:
        self._tuner, self._args, self._kwargs = tuner, args, kwargs
        self._scorer = TrialScorer(tuner)
        self._digests = digests(tuner, args, kwargs)

    def best_trial(self, tuner_name: str, stored: Settings) -> Trial | None:
        """Run the trials that are left, and return the winner. A worker returns None."""
        oracle = self._tuner.oracle
        if not isinstance(oracle, kt.Oracle):  # A worker has only a client of the chief's oracle.
            self._run_trials()
            return None
        with resuming.guarded(self._tuner):
            resuming.store_settings(self._tuner, tuner_name, stored)
            self._warn_of_other_arguments()
            self._run_trials()
        best = oracle.get_best_trials(1)
        if not best or best[0].status != "COMPLETED":
            message = (best[0].message if best else None) or "its score was NaN"
            cause = message.partition(_NOTE_OF_JAX)[0].splitlines()[-1]
            raise ValueError(f"No trial finished with a score. The first: {cause}")
        return best[0]

    def model_of(self, trial: Trial) -> keras.Model:
        tuner = self._tuner
        has_own_way = type(tuner).load_model is not kt.Tuner.load_model
        if isinstance(tuner, kt.SklearnTuner) or (tuner.hypermodel is None and not has_own_way):
            raise ValueError("The tuner has no Keras hypermodel, and no `load_model` of its own.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipping variable loading for optimizer")
            return self._built(tuner.load_model(trial), trial)

    def dense_baseline(self, best: Trial) -> Row | None:
        """Return the size and score of the winner's dense twin, trained once for each winner."""
        path, then = Path(self._tuner.project_dir, "baseline.json"), self._recorded(best)
        with _or_warn("There is no dense baseline"):
            stored = migrations.search_baseline(files.read_json(path), best.trial_id, bool(then))
            if stored.get("trial") != best.trial_id:
                if then and (names := changed(then, self._digests)):
                    raise ValueError(f"Trial {best.trial_id} won with other values of {names}.")
                if then != self._digests and self._digests.keys() - {"executions_per_trial"}:
                    warnings.warn(
                        f"Trial {best.trial_id} won in an earlier call, whose arguments cannot all "
                        "be compared. The baseline matches it only if they were the same as now.",
                        stacklevel=3,
                    )
                stored = {"trial": best.trial_id, **self._train_twin(best)}
                files.write_json(path, stored)
            return {name: stored[name] for name in ("params", "score")}
        return None

    def report(
        self,
        best: Trial,
        describe: Callable[[Trial], Row],
        dense: Row | None,
        code: list[str],
        model: keras.Model | None,
    ) -> Report:
        oracle, objective = self._tuner.oracle, self._tuner.oracle.objective
        rows = {
            name: {
                "trial": name,
                "params": recorded_count(trial, "params"),
                "score": float(trial.score) if trial.status == "COMPLETED" else None,
                **describe(trial),
            }
            for name, trial in sorted(oracle.trials.items(), key=lambda item: int(item[0]))
            if trial.status in FINISHED
        }
        trials, winner = list(rows.values()), rows[best.trial_id]
        return Report(objective.name, objective.direction, trials, winner, dense, code, model)

    def _run_trials(self) -> None:
        tuner, end_trial = self._tuner, self._tuner.on_trial_end

        def on_trial_end(trial: Trial) -> None:
            files.write_json(trial_file(tuner, trial, _ARGUMENTS), self._digests)
            model, shapes = self._scorer.model, trial_file(tuner, trial, _SHAPES)
            if trial.status == "COMPLETED" and model is not None and not shapes.exists():
                files.write_json(shapes, model.get_build_config())
            end_trial(trial)

        with self._scorer.installed(), overridden(tuner, on_trial_end=on_trial_end):
            tuner.search(*self._args, **self._kwargs)

    def _train_twin(self, best: Trial) -> Row:
        """Train it as one more trial, which the oracle never hears of."""
        tuner, scorer = self._tuner, self._scorer
        if tuner.hypermodel is None:
            raise ValueError("The tuner has no hypermodel to build the twin from.")
        hp, build, twins = best.hyperparameters.copy(), tuner.hypermodel.build, []
        if hp.values.pop("tuner/trial_id", None) is not None:
            hp.values["tuner/initial_epoch"] = 0  # Hyperband spread its epochs over several trials.

        def build_twin(*args: object, **kwargs: object) -> keras.Model:
            twins.append(_untrained_twin(self._built(build(*args, **kwargs), best)))
            return twins[-1]

        with scorer.installed(), overridden(tuner.hypermodel, build=build_twin):
            metrics = tuner.run_trial(Trial(hp, TWIN), *self._args, **self._kwargs)
        trained = scorer.model  # It may be another model on the twin's variables.
        if not twins or (trained is not None and _variables(twins[-1]) - _variables(trained)):
            raise ValueError("The trial does not train the model that the hypermodel builds.")
        score = metrics[tuner.oracle.objective.name]
        return {"params": twins[-1].count_params(), "score": None if math.isnan(score) else score}

    def _built(self, model: keras.Model, trial: Trial) -> keras.Model:
        """Give a model with no `keras.Input` the shapes that it had in a trial."""
        if not model.built:
            model.build_from_config(files.read_json(trial_file(self._tuner, trial, _SHAPES)))
        return model

    def _recorded(self, trial: Trial) -> Digests:
        """Return the digests of a trial's arguments. A plain `tuner.search` records none."""
        return files.read_json(trial_file(self._tuner, trial, _ARGUMENTS))

    def _warn_of_other_arguments(self) -> None:
        trials, now = self._tuner.oracle.trials.values(), self._digests
        records = (self._recorded(trial) or now for trial in trials if trial.status in FINISHED)
        if names := {name for then in records for name in changed(then, now)}:
            warnings.warn(
                f"Earlier trials in {self._tuner.project_dir!r} had other values of "
                f"{sorted(names)}. They keep their scores. To train them again, use another "
                "directory.",
                stacklevel=4,
            )


def _variables(model: keras.Model) -> set[int]:
    return set(map(id, model.weights))


def _untrained_twin(model: keras.Model) -> keras.Model:
    """Return it with Keras's own initial weights, and the model's loss, metrics and optimizer."""
    with warnings.catch_warnings():  # That warning is about saving, and the twin is not saved.
        warnings.filterwarnings("ignore", "Keras's own .* pass their mask on")
        twin = with_twins(model, lambda *_: None)
    if getattr(model, "optimizer", None) is not None:
        # Pass the objects themselves, which are still unused: a config cannot hold a function.
        twin.compile(**model._compile_config.config)
    return twin


def _save_loadable(model: keras.Model, path: Path) -> None:
    """Leave out the loss, metrics and optimizer if Keras could not load one of them again."""
    try:
        config = model.get_compile_config()
        keras.saving.deserialize_keras_object(config)
    except Exception:  # A user's class may fail in any way.
        config = None
    with overridden(model, get_compile_config=lambda: config), files.replacing(path) as draft:
        model.save(str(draft))


@contextlib.contextmanager
def _or_warn(loss: str) -> Iterator[None]:
    """Turn an error in a user's model or tuner into a warning. The trials may have taken hours."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"{loss}. {type(error).__name__}: {error}", stacklevel=4)


def digests(tuner: kt.Tuner, args: tuple[object, ...], kwargs: Settings) -> Digests:
    """Return a digest of each argument. That of a dataset or a callback is new at every call."""
    names = ["x", "y", *(f"argument {number + 1}" for number in range(2, len(args)))]
    named = {**dict(zip(names, args, strict=False)), **kwargs, "verbose": None}
    named["callbacks"] = named.get("callbacks") or None
    named["executions_per_trial"] = getattr(tuner, "executions_per_trial", None)
    return {name: _digest(value) for name, value in named.items() if value is not None}


def changed(then: Digests, now: Digests) -> list[str]:
    """Return the names of the arguments that certainly differ."""
    pairs = {name: (then.get(name, ""), now.get(name, "")) for name in sorted(then | now)}
    return [name for name, (a, b) in pairs.items() if a != b and _UNKNOWN not in a + b]


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    try:
        for part in _parts(value):
            digest.update(part)
    except TypeError:
        return _UNKNOWN + uuid.uuid4().hex
    return digest.hexdigest()[:16]


def _parts(value: object) -> Iterator[bytes | memoryview]:
    """Yield bytes that stand for plain values and arrays, in any process."""
    if value is None or isinstance(value, numbers.Number | str | bytes | os.PathLike):
        yield f"{value!r},".encode()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple | range):
        yield b"("
        for inner in value:
            yield from _parts(inner)
        yield b")"
    elif ops.is_tensor(value):
        yield from _parts(ops.convert_to_numpy(value))
    elif not (isinstance(value, np.ndarray) or hasattr(value, "to_numpy")):
        raise TypeError("Its content cannot be seen without running it.")
    elif (array := np.asarray(value)).dtype.hasobject:
        yield from _parts(array.tolist())
    else:
        yield f"{array.dtype}{array.shape}".encode()
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
