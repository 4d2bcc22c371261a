"""What is trained, and how: ours and the paper's."""

from dataclasses import dataclass, field

from keras_ttrnn.speaker.data.features import FeatureSettings
from keras_ttrnn.speaker.model.architecture import Architecture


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
