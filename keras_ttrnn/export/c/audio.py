"""Find out which front end made the frames that a model was trained on."""

import warnings
from typing import Any

import numpy as np

from keras_ttrnn.audio.mel import LEVELS
from keras_ttrnn.audio.settings import ANALYSIS, Settings, analysis_from
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.export.c.front_end import FrontEnd, analysis_of
from keras_ttrnn.export.examples import Examples, speech_settings
from keras_ttrnn.export.probes import working_range
from keras_ttrnn.graph.nodes import Type
from keras_ttrnn.graph.schedule import Graph

_WIDEST_SPREAD = 30
_STATE_IT = (
    "If its frames are natural logarithms of mel power, as `tasks.log_mels` gives them, state how "
    "they were made with --front-end."
)


def front_end_of(
    model: Any, graph: Graph, stated: Settings | None, examples: Examples | None
) -> FrontEnd:
    """A wrong one gives plausible answers, so it must be known, stated or at least fit."""
    schema = schema_of(model)
    known = speech_settings(model) or (schema and schema.front_end)
    audio = known or (ANALYSIS if stated is None else analysis_from(stated))
    if known and stated is not None and analysis_from(stated) != analysis_of(known):
        raise ValueError("The model holds its own front end, which differs from --front-end.")
    if len(graph.inputs) > 1:
        raise ValueError("The audio front end needs a model whose one input is its frames.")
    if graph.input.size != audio.bands or not graph.clock or graph.input.type is Type.ID:
        raise ValueError(
            f"The audio front end gives frames of {audio.bands} log mel bands, and this model "
            f"takes {graph.input.size} number(s) a step."
        )
    if known:
        return known
    if schema and stated is None:
        raise ValueError(f"The model was not trained on audio, so it has no front end. {_STATE_IT}")
    centre, spread = working_range(model, graph.input.size)
    if examples:
        centre = np.nanmean(examples.sample[0])
    if not LEVELS[0] <= np.mean(centre) <= LEVELS[1] or np.mean(spread) > _WIDEST_SPREAD:
        raise ValueError(
            f"The model takes frames of about {np.mean(centre):.3g} ± {np.mean(spread):.3g}, and "
            f"the front end's log mels lie between {LEVELS[0]} and {LEVELS[1]}. Train it on those."
        )
    if stated is None:
        message = "The model does not name its front end, so it gets that of `tasks.log_mels`."
        warnings.warn(f"{message} State --front-end to be sure.", stacklevel=3)
    return audio
