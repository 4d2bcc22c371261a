"""Find the front end that made a model's training frames, and describe it for C."""

import math

import numpy as np

from keras_ttrnn.data.audio import mel, speech
from keras_ttrnn.data.audio.mel import ANALYSIS, Settings, analysis_from
from keras_ttrnn.data.schema import schema_of
from keras_ttrnn.export.examples import ExportData, speech_settings, working_range
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.nodes import Type
from keras_ttrnn.maths.graph.schedule import Graph
from keras_ttrnn.targets.c.audio import MelBank, SpeechRule

FrontEnd = mel.Analysis | speech.FeatureSettings

_DECIBEL = math.log(10) / 10  # As a natural logarithm of power.
_WIDEST_SPREAD = 30
_STEADY = 0.5  # Of the training frames' spread. Noise has less, and a clip of a word has more.
_STATE_IT = (
    "If it was trained on frames from `tasks.log_mels`, state their settings with --front-end, or "
    "`--front-end default` (in Python, `front_end={}`). Any other frames need your own front end."
)


def analysis_of(audio: FrontEnd) -> mel.Analysis:
    return audio if isinstance(audio, mel.Analysis) else audio.analysis


def mel_bank(audio: FrontEnd) -> MelBank:
    analysis, rule = analysis_of(audio), None
    taper, _, widths = mel.weights(analysis)
    if isinstance(audio, speech.FeatureSettings):
        levels = {
            "INAUDIBLE": speech.INAUDIBLE_DB * _DECIBEL,
            "FAINT": speech.FAINT_DB * _DECIBEL,
            "WANTED": audio.level_db * _DECIBEL,
            "FLOOR": math.log(mel.POWER_FLOOR),
        }
        ratios = {
            "PAUSE": -audio.pause_db * _DECIBEL,
            "ACTIVE": math.log(speech.ACTIVE_SHARE),
            "STEADY": math.log(speech.STEADY_RATIO),
            "CLICK": math.log(speech.CLICK_RATIO),
        }
        counts = {"LOUD_FRAMES": speech.LOUD_FRAMES, "MIN_FRAMES": speech.MIN_FRAMES}
        rule = SpeechRule(widths, levels, ratios, counts | {"MARGIN": int(audio.pause_margin)})
    sizes = analysis.rate, analysis.frame_step, analysis.fft_length
    return MelBank(*sizes, taper, mel.places(analysis), mel.hertz(analysis), mel.POWER_FLOOR, rule)


def known_front_end(model: keras.Model) -> FrontEnd | None:
    schema = schema_of(model)
    return speech_settings(model) or (schema.front_end if schema else None)


def front_end_of(
    model: keras.Model, graph: Graph, stated: Settings | None, examples: ExportData | None
) -> FrontEnd:
    """A wrong front end gives plausible answers, so it must be known, or be stated and fit."""
    known = known_front_end(model)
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
    if stated is None:
        cause = "was not trained on audio" if schema_of(model) else "does not name its front end"
        raise ValueError(f"The model {cause}, and a wrong front end gives nonsense. {_STATE_IT}")
    centre, spread = working_range(model, graph.input.size)
    if examples:
        centre = np.array(np.nanmean(examples.sample[0]))
    low, high = mel.LEVELS
    if not low <= np.mean(centre) <= high or np.mean(spread) > _WIDEST_SPREAD:
        raise ValueError(
            f"The model takes frames of about {np.mean(centre):.3g} ± {np.mean(spread):.3g}, and "
            f"the front end's log mels lie between {low} and {high}. Train it on those."
        )
    return audio


def refuse_silence(model: keras.Model, examples: ExportData | None) -> None:
    """Integers calibrated on silence agree with Keras on that silence, and saturate on words."""
    if not (examples and (schema := schema_of(model)) and schema.front_end):
        return
    bands = schema.front_end.bands
    frames = np.concatenate([x.reshape(-1, bands) for (x,) in examples.sample])
    centre, spread = working_range(model, bands)
    is_steady = np.mean(np.nanstd(frames, 0) / spread) < _STEADY
    loudest = np.mean((np.nanmax(frames, 0) - centre) / spread)  # Words reach two spreads or so.
    if loudest < (1 if is_steady else 0):
        raise ValueError(
            "`data` (--data) holds only silence or faint sounds, so integers calibrated on it "
            "would lose words. Give recordings like those that the model is to hear."
        )
