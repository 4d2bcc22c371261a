"""What is trained, and how: ours and the paper's."""

import math
from dataclasses import dataclass, field

from keras_ttrnn.speaker.features import FeatureSettings
from keras_ttrnn.tt.designs import Factors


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


@dataclass(frozen=True)
class Recipe:
    """Adam on the GE2E loss.

    Attributes:
        speeds: Each recording is played at each of these, and counts as another speaker's.
        decays: Whether the learning rate warms up and then falls to zero along a cosine.
        weight_decay: As in AdamW. It spares the projection's bias and the loss's weights.
        loss_scale: The loss's scale at the start.
        epoch_steps: The steps from one validation and checkpoint to the next.
    """

    architecture: Architecture = field(default_factory=Architecture)
    speakers: int = 64
    utterances: int = 2
    speeds: tuple[float, ...] = (1.0, 0.92, 1.08)
    augment: bool = True
    steps: int = 2500
    learning_rate: float = 0.02
    decays: bool = True
    weight_decay: float | None = 0.05
    loss_scale: float = 120.0
    margin: float = 3.0
    epoch_steps: int = 250
    seed: int = 0


RECIPES = {
    "best": Recipe(),
    "paper": Recipe(
        Architecture(
            FeatureSettings(frame_length=400, low_hz=0.0, high_hz=8000.0),
            scale="power",
            floor=0.0,
            centring=0.0,
            stack=1,
            units=768,
            rank=2,
            aligns_factors=False,
            input_variance=None,
            averages=False,
            normalises=False,
            embedding=256,
            projection_rank=None,
            projection_activation="relu",
            projection_bias=0.0,
        ),
        speakers=16,
        utterances=32,
        speeds=(1.0,),
        augment=False,
        steps=20_000,
        learning_rate=0.001,
        decays=False,
        weight_decay=None,
        loss_scale=10.0,
        margin=0.0,
        epoch_steps=100,
    ),
}
