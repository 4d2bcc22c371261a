"""The sizes and parts of an encoder."""

import math
from dataclasses import dataclass, field

from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.maths.tt.designs import Factors


@dataclass(frozen=True)
class Architecture:
    """One recurrent layer and a projection. The dense twins ignore the TT sizes.

    Attributes:
        scale, floor, centring: Those of `MelInput`.
        stack: The frames that make one step of the recurrent layer.
        aligns_factors: Whether two cores are factored so that one spans time and the gates, and the
            other the bands.
        input_variance: Of the input kernel at the start, times its inputs. None for Keras's
            defaults, which include an LSTM's forget bias.
        averages: Whether the projection takes the standardised mean of all states, or the last.
        normalises: Whether that is then brought to one length for every window.
        projection_rank: None for the highest rank of the recurrent layer.
        projection_bias: At the start. It draws the embeddings together, to suit the loss's scale.
    """

    features: FeatureSettings = field(default_factory=FeatureSettings)
    scale: str = "cepstrum"
    floor: float = math.exp(-15)
    centring: float = 0.85
    stack: int = 5
    cell: str = "lstm"
    is_dense: bool = False
    units: int = 192
    cores: int = 2
    rank: int | tuple[int, ...] = 5
    layout: str = "merged"
    input_factors: Factors | None = None
    unit_factors: Factors | None = None
    gate_unit_factors: Factors | None = None
    aligns_factors: bool = True
    input_variance: float | None = 0.3
    averages: bool = True
    normalises: bool = True
    embedding: int = 64
    projection_rank: int | None = 14
    projection_activation: str | None = None
    projection_bias: float = 3.0
