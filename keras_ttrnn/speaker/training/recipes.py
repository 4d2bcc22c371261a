"""What is trained, and how: ours and the paper's."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypeVar

from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.speaker.model.architecture import Architecture

Built = TypeVar("Built")

# What runs did before each of these was recorded. These are facts, not defaults: a new field gets
# an entry, and no entry ever changes.
_UNRECORDED = {
    "normalises": False,
    "weight_decay": None,
    "warm_up_steps": 20,
    "max_gradient_norm": 3.0,
    "held_out_share": 0.1,
    "sample_windows": 1024,
    "teacher_weight": 6.0,
    "teacher_sharpness": 2.0,
}


@dataclass(frozen=True)
class Recipe:
    """Adam on the GE2E loss.

    Attributes:
        name: Its key in `RECIPES`, or that of the recipe that it varies.
        speeds: Each recording is played at each of these, and counts as another speaker's.
        decays: Whether the learning rate warms up and then falls to zero along a cosine.
        weight_decay: As in AdamW. It spares the projection's bias and the loss's weights.
        loss_scale: The loss's scale at the start.
        epoch_steps: The steps from one validation and checkpoint to the next.
        held_out_share: Of the speakers, if no others are given for validation.
        sample_windows: The windows on which the input is standardised.
        teacher_weight: Of the loss on a teacher's similarities, beside GE2E's 1.
        teacher_sharpness: The logits of that loss for each standard deviation of the cosines.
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
    warm_up_steps: int = 20
    max_gradient_norm: float = 3.0
    held_out_share: float = 0.1
    sample_windows: int = 1024
    teacher_weight: float = 6.0
    teacher_sharpness: float = 2.0
    name: str = "best"

    def settings(self) -> dict[str, Any]:
        """Return its fields and those of its architecture, side by side."""
        settings = asdict(self)
        architecture = settings.pop("architecture")
        return {"name": self.name, **settings, **architecture}

    @classmethod
    def from_settings(cls, stored: Mapping[str, Any]) -> "Recipe":
        """Undo `settings`, of this or an earlier release. No default has a part in it."""
        name = "paper" if stored.get("scale") == "power" else "best"
        settings = {"name": name, **_UNRECORDED, **stored}
        try:
            settings["features"] = _built(FeatureSettings, settings["features"])
            return _built(cls, {**settings, "architecture": _built(Architecture, settings)})
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored recipe is damaged, or no encoder's: {error!r}") from None

    def changed(self, **settings: Any) -> "Recipe":
        return self.from_settings(self.settings() | settings)


def _built(kind: type[Built], settings: Mapping[str, Any]) -> Built:
    values = {each.name: settings[each.name] for each in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in values.items()})


RECIPES = {
    "best": Recipe(),
    "taught": Recipe(
        Architecture(centring=0.75),
        speeds=(1.0, 0.92, 1.08, 0.84, 1.17),
        steps=3000,
        epoch_steps=500,
        name="taught",
    ),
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
        name="paper",
    ),
}
