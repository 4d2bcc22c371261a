"""A budget in a device's own terms, and what a model takes of it as C in integers."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from keras_ttrnn.data.schema import Detector, Stream, schema_of
from keras_ttrnn.export.c.lowered import Lowered, known_front_end
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.carrying import Carry
from keras_ttrnn.targets.c import devices
from keras_ttrnn.targets.c.devices import Cost

# The share of a limit to leave free, since training changes the C, and so its costs, a little.
MARGIN = 0.02

_UNITS = {
    "max_flash": "bytes of flash",
    "max_ram": "bytes of RAM",
    "max_instructions": "instructions a step",
}


@dataclass(frozen=True)
class Limits:
    """A device, and the most that a model may take of it. A front end does not count."""

    device: str
    max_flash: int | None = None
    max_ram: int | None = None
    max_instructions: int | None = None

    @classmethod
    def of(cls, device: str | None = None, **limits: int | str | None) -> Self | None:
        """Return None if nothing was given."""
        given = {name: _amount(name, value) for name, value in limits.items() if value is not None}
        return cls(devices.named(device), **given) if device or given else None

    @property
    def has_any(self) -> bool:
        return any(getattr(self, name) for name in _UNITS)

    def allows(self, cost: Cost, margin: float = 0) -> bool:
        return all(
            not (most := getattr(self, name)) or used * (1 + margin) <= most
            for name, used in _used(cost).items()
        )

    def refusal(self, smallest: Cost) -> str:
        limits = (
            f"{most:,} {unit}" for name, unit in _UNITS.items() if (most := getattr(self, name))
        )
        asked = " and ".join(limits)
        return f"No model fits in {asked}: the smallest takes {self.in_words(smallest)}."

    def in_words(self, cost: Cost) -> str:
        flash, ram, instructions = (f"{n:,} {_UNITS[name]}" for name, n in _used(cost).items())
        words = f"{flash}, {ram} and {instructions} on a {self.device}"
        if total := cost.with_front_end:
            words += (
                f". With the front end that `export --audio` adds, which no limit counts, the "
                f"total is {total.flash_bytes:,} bytes of flash and {total.ram_bytes:,} of RAM"
            )
        return words

    def cost_of(self, model: keras.Model, examples: ExportData, carry: Carry | None = None) -> Cost:
        lowered, schema = Lowered.of(model, examples, carry, is_for_a_chip=True), schema_of(model)
        stream = None
        if schema and schema.is_stream and schema.front_end:  # It is to get a detector.
            words = tuple(range(len(schema.target.classes)))
            stream = Stream(0, 0, None, Detector(words, 1, hold=1, rest=1, false_alarms=1))
        cost = devices.cost_of(lowered.program(integer=True, stream=stream), self.device)
        audio = known_front_end(model)
        if audio is None or len(model.inputs) > 1:
            return cost
        whole = lowered.program(integer=True, audio=audio, stream=stream)
        return replace(cost, with_front_end=devices.cost_of(whole, self.device))


def with_random_weights(model: keras.Model) -> keras.Model:
    """Add noise to a new model's weights, whose zeros and ones cost less than trained ones."""
    generator = np.random.default_rng(0)
    for weight in model.weights:
        noise = generator.normal(size=weight.shape).astype(np.float32)
        weight.assign_add(0.3 * abs(noise) if noise.ndim == 1 else 0.03 * noise)
    return model


def _used(cost: Cost) -> dict[str, int]:
    amounts = cost.flash_bytes, cost.ram_bytes, cost.instructions or 0
    return dict(zip(_UNITS, amounts, strict=True))


def _amount(name: str, value: int | str) -> int:
    """K and M count in 1,024s for bytes, and in thousands for instructions."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([km]?)i?b?", str(value).lower())
    base = 1000 if name == "max_instructions" else 1024
    amount = int(float(match[1]) * base ** " km".index(match[2] or " ")) if match else 0
    if amount < 1:
        raise ValueError(
            f"`{name}` must be a number above 0, such as 4096 or 12K. Received: {value!r}"
        )
    return amount
