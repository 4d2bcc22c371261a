"""What validation found of a classifier on an endless stream. A saved model holds it as JSON."""

from dataclasses import dataclass

MOST_LOSS = 0.02  # Of accuracy, from single examples to joined ones.

NO_DETECTOR = (
    "The model has no detector. `search` and `compare` give one to a model of recordings, or of "
    "arrays with --stream and --front-end. `compress` chooses it again if it gets those as --data, "
    "and other sounds as --negatives."
)


@dataclass(frozen=True)
class Detector:
    """When scores make an event.

    Attributes:
        words: The classes that can be one.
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
        weights: A digest of those that were judged, or None once they have changed.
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
