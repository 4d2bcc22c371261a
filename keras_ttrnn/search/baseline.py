"""Train the winner's dense twin as one more trial, which the oracle never hears of."""

import math
import warnings
from pathlib import Path
from typing import Any

from keras_ttrnn import files
from keras_ttrnn.layers.backend.compat import all_layers
from keras_ttrnn.models.copying import overridden
from keras_ttrnn.models.expansion import with_twins
from keras_ttrnn.search import arguments
from keras_ttrnn.search.report import Row
from keras_ttrnn.search.scoring import Scorer
from keras_ttrnn.search.tuner import kt
from keras_ttrnn.search.winner import build_as_trained


def dense_baseline(
    tuner: Any,
    scorer: Scorer,
    best: Any,
    now: arguments.Digests,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Row:
    """Return the twin's size and score. It is trained once for each winner, as the winner was."""
    path, then = Path(tuner.project_dir, "baseline.json"), arguments.recorded(tuner, best)
    stored = files.read_json(path)
    # The first release recorded neither the winner nor its arguments.
    if not stored or stored.get("trial", best.trial_id if then is None else None) != best.trial_id:
        if then is not None and (changed := arguments.changed(then, now)):
            raise ValueError(f"Trial {best.trial_id} won with other values of {changed}.")
        if then != now and (args or kwargs):
            warnings.warn(
                f"Trial {best.trial_id} won in an earlier call, whose arguments cannot all be "
                "compared. The baseline matches it only if they were those of this call.",
                stacklevel=4,
            )
        stored = {"trial": best.trial_id, **_train(tuner, scorer, best, args, kwargs)}
        files.write_json(path, stored)
    return {name: stored[name] for name in ("params", "score")}


def _train(
    tuner: Any, scorer: Scorer, best: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Row:
    if tuner.hypermodel is None:
        raise ValueError("The tuner has no hypermodel to build the twin from.")
    hp, build, twins = best.hyperparameters.copy(), tuner.hypermodel.build, []
    if hp.values.pop("tuner/trial_id", None) is not None:
        hp.values["tuner/initial_epoch"] = 0  # Hyperband's winner had its epochs in several trials.

    def build_twin(*args: Any, **kwargs: Any) -> Any:
        twins.append(_twin(build_as_trained(build(*args, **kwargs), tuner, best)))
        return twins[-1]

    with overridden(tuner.hypermodel, build=build_twin):
        metrics = tuner.run_trial(kt.engine.trial.Trial(hp, "dense"), *args, **kwargs)
    if not twins or (scorer.model is not None and not _holds(scorer.model, twins[-1])):
        raise ValueError("The trial does not train the model that the hypermodel builds.")
    score = metrics[tuner.oracle.objective.name]
    return {"params": twins[-1].count_params(), "score": None if math.isnan(score) else score}


def _twin(model: Any) -> Any:
    """Return it with Keras's own initial weights, and the model's loss, metrics and optimizer."""
    with warnings.catch_warnings():  # That warning is about saving, and the twin is not saved.
        warnings.filterwarnings("ignore", "Keras's own .* pass their mask on")
        twin = with_twins(model, lambda *_: None)
    if getattr(model, "optimizer", None) is not None:
        # The objects themselves, which `model` has not used: a config cannot hold a function.
        twin.compile(**model._compile_config.config)
    return twin


def _holds(model: Any, inner: Any) -> bool:
    return any(layer is inner for layer in all_layers(model))
