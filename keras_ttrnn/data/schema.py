"""All that was learnt about the data, as one frozen value that a saved model holds as JSON.

Users' files hold these fields by name. Never rename one, and give a new one a default. Where stored
models need another value than that default, supply it in `migrations.schema`.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np
import pydantic

from keras_ttrnn import migrations
from keras_ttrnn.data.audio.mel import Analysis
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.description import description_of

Label = int | str
Value = TypeVar("Value")

MOST_LOSS = 0.02  # The accuracy that a stream may lose from single examples to joined ones.

NO_DETECTOR = (
    "The model has no detector. `search` and `compare` give one to a model of recordings, or of "
    "arrays with --stream and --front-end. `compress` chooses it again if it gets those as --data, "
    "and other sounds as --negatives."
)


@dataclass(frozen=True)
class ColumnFormat:
    """How a column's cells become values.

    Attributes:
        kind: A "clock" is a time of day, and an "ordinal" is a word with an order, such as Q1.
        decimal_mark, date_format: Empty if the training data left it open.
        unit: What stands beside each number, such as kW.
        sign: The letters and symbols beside each number, such as $, % or kW.
        percent: The value of 1%.
        first_year: The earliest that a year of two digits can be.
        categories: The words that a column of words is known to hold.
    """

    name: str
    kind: Literal["number", "date", "clock", "word", "ordinal"]
    decimal_mark: str = ""
    unit: str = ""
    date_format: str = ""
    first_year: int = 1969
    categories: tuple[str, ...] = ()
    sign: str = ""
    percent: float = 1


@dataclass(frozen=True)
class Table:
    """How a table is read.

    Attributes:
        window: The rows in an example, or None if each group is one.
        seconds_per_row: The usual time between rows, if their times are dates.
        inputs: In the order of the features: a number gives one, and so does each category.
        time: The columns that order a group's rows, the most significant first.
        tiebreak: Those that order what `time` leaves tied. Unlike it, they may be inputs too.
        separator: That of the training file.
        code_page: The training file's, unless that was Unicode. New files are assumed to share it.
        counts: If nothing gives the time: the inputs that counted upwards, and so must not fall.
        ignored: The columns that the user left out.
        known: The inputs whose future values a forecast reads.
        skipped_checks: The checks that the model learnt without, and so must go on without:
            "units" scales percentages and refuses mixed units, "gap_codes" reads -9999 as a gap,
            "order" refuses rows whose order is in doubt, "sheets" refuses a table on several
            sheets, and "class_spellings" keeps the classes 007 and 7 apart.
    """

    window: int | None
    seconds_per_row: float | None = None
    inputs: tuple[ColumnFormat, ...] = ()
    target: ColumnFormat = ColumnFormat("", "number")
    time: tuple[ColumnFormat, ...] = ()
    tiebreak: tuple[ColumnFormat, ...] = ()
    group: tuple[str, ...] = ()
    separator: str = ","
    code_page: str = ""
    counts: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    skipped_checks: tuple[str, ...] = ()
    kind: Literal["table"] = "table"


@dataclass(frozen=True)
class Feature:
    """One of the numbers in a step, made from a table's column.

    Attributes:
        name: The column's, or `COLUMN=CATEGORY` for a number that is 1 or 0.
        fill: What a gap takes if no value comes before it. Any other gap takes the last value.
        offset: What was subtracted, in float64, from a column that float32 would blur. `fill` is
            without it too.
        period: For a place in the calendar, such as the hour of the day: where it starts again.
        ahead, copies: For a known column: it is the feature at `copies`, `ahead` rows later.
    """

    name: str
    fill: float = 0
    offset: float = 0
    period: float | None = None
    ahead: int = 0
    copies: int | None = None


@dataclass(frozen=True)
class Target:
    """What a model's outputs stand for.

    Attributes:
        classes: Output i is the probability of `classes[i]`. Empty if the outputs are numbers.
        width: How many numbers are one answer.
        is_per_step: Whether each step of an example has an answer.
        horizons: For a window: how many rows after its last each number, or the class, lies.
        is_range: Whether the horizons were given as a range, and so name the outputs.
        feature: In a forecast, the feature that holds the target's own past.
        offset: To be added to each number, as for `Feature`.
        interval: If each number is followed by a low and a high bound: the share that they hold.
        is_balanced: Whether each class counts equally in training and in the score, since one is
            rare.
    """

    name: str
    classes: tuple[Label, ...] = ()
    width: int = 1
    is_per_step: bool = False
    horizons: tuple[int, ...] = ()
    is_range: bool = False
    feature: int | None = None
    offset: float = 0
    interval: float | None = None
    is_balanced: bool = False

    @property
    def outputs(self) -> tuple[str, ...]:
        """The name of each output."""
        if self.classes:
            return tuple(f"p({label})" for label in self.classes)
        names = [f"{self.name}[{index}]" for index in range(self.width)]
        if self.is_range:
            names = [f"{self.name}+{horizon}" for horizon in self.horizons]
        elif self.width == 1:
            names = [self.name]
        ends = ("", " low", " high") if self.interval else ("",)
        return tuple(name + end for name in names for end in ends)


@dataclass(frozen=True)
class Arrays:
    """Examples that need no reading.

    Attributes:
        front_end: What made them, if the user has said that they are log mel frames.
    """

    front_end: Analysis | None = None
    kind: Literal["arrays"] = "arrays"


@dataclass(frozen=True)
class Text:
    """Characters, each given as its place among the target's classes. The last is for all others.

    Attributes:
        steps: The length of the pieces that a text is cut into.
        code_page: As for `Table`.
    """

    steps: int
    code_page: str = ""
    kind: Literal["text"] = "text"


@dataclass(frozen=True)
class Recordings:
    """Audio files, as log mel frames."""

    front_end: Analysis
    kind: Literal["recordings"] = "recordings"


@dataclass(frozen=True)
class Schema:
    """How data becomes a model's inputs, and what its outputs mean.

    Attributes:
        shape: Of an example. Its first axis is None if examples differ in length.
        features: Along the last axis, if they have names.
        is_stream: Whether examples are to follow one another with no reset between.
        has_few_clips: Whether each word has so few recordings that training varies them.
    """

    source: Arrays | Text | Recordings | Table
    shape: tuple[int | None, ...]
    target: Target
    features: tuple[Feature, ...] = ()
    is_stream: bool = False
    has_few_clips: bool = False

    @property
    def front_end(self) -> Analysis | None:
        return self.source.front_end if isinstance(self.source, Arrays | Recordings) else None


@dataclass(frozen=True)
class Detector:
    """The rule that turns a stream's scores into events.

    Attributes:
        words: The classes that can be an event.
        threshold: The probability that the likeliest word must reach, for `hold` frames in a row.
        rest: The frames for which the same word is then not heard again.
        false_alarms: The rate an hour that `threshold` and `hold` were chosen for.
        found: The share of the words that it found when it was chosen, if that was recorded.
    """

    words: tuple[int, ...]
    threshold: float
    hold: int
    rest: int
    false_alarms: float
    found: float | None = None


@dataclass(frozen=True)
class Stream:
    """Accuracy on examples `alone`, and on the same `joined` end to end with no reset.

    Attributes:
        weights: A digest of the weights that were scored, or None once they have changed.
    """

    alone: float
    joined: float
    weights: str | None
    detector: Detector | None = None

    @property
    def is_endless(self) -> bool:
        return bool(self.weights) and self.joined >= self.alone - MOST_LOSS

    def sentence(self) -> str:
        if not self.weights:
            return "Its weights changed after it was judged on a stream, so it may need resets."
        scores = (
            f"{self.joined:.1%} on examples joined end to end, and {self.alone:.1%} on single ones"
        )
        verdict = "never needs a reset" if self.is_endless else "needs a reset before each example"
        return f"The model {verdict}: in validation it scored {scores}."


def to_json(kind: type[Value], value: Value) -> object:
    return pydantic.TypeAdapter(kind).dump_python(value, mode="json")


def from_json(kind: type[Value], content: object) -> Value:
    try:
        return pydantic.TypeAdapter(kind).validate_python(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(
            "The model's description of its data is damaged, or is from a later keras-ttrnn: "
            f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
        ) from None


def stream_of(model: keras.Model) -> Stream | None:
    """Return the model's scores on a stream, if it was trained for one."""
    content = (description_of(model) or {}).get("stream") if schema_of(model) else None
    if content is None:
        return None
    stream = from_json(Stream, content)
    return stream if stream.weights == weights_digest(model) else replace(stream, weights=None)


def weights_digest(model: keras.Model) -> str:
    """The digest ignores the order of the weights, which differs between versions of Keras."""
    parts = sorted(np.asarray(each, np.float32).tobytes() for each in model.get_weights())
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def schema_of(model: keras.Model) -> Schema | None:
    """Return None unless the model has a schema, and still takes and gives what that describes."""
    description = description_of(model)
    if description is None or "signature" in description:  # That of an imported model.
        return None
    schema = from_json(Schema, migrations.schema(description.get("schema")))
    try:
        inputs, outputs = model.input_shape[1:], model.output_shape[-1]
    except AttributeError:  # A subclassed model around ours.
        return None
    return schema if (inputs, outputs) == (schema.shape, len(schema.target.outputs)) else None
