"""Compare two models where the original fires, since a rare event hardly shows in an average."""

from dataclasses import dataclass

import numpy as np

from keras_ttrnn.maths.tt.decomposition import Array


@dataclass(frozen=True)
class Firings:
    """Counts for one output of probabilities, over all examples and steps.

    A sigmoid fires above one half. A softmax fires for its likeliest class, unless that is the
    usual one.

    Attributes:
        output: Its place among the model's float outputs, from 0.
        usual: For a softmax, the class that the original gives more often than all the others.
        fired, quiet: How often the original fires, and how often it does not.
        kept, false: Of each of those, how often the new model fires. For `kept`, the class must be
            the same too.
        worst: If several classes fire, `(class, fired, kept)` for the one that is kept least.
    """

    output: int
    usual: int | None
    fired: int
    quiet: int
    kept: int
    false: int
    worst: tuple[int, int, int] | None

    @classmethod
    def count(cls, output: int, original: Array, new: Array, is_sigmoid: bool) -> "Firings | None":
        """Take `(rows, classes)`. Return None for a softmax that has no usual class."""
        usual = None
        if is_sigmoid:
            theirs, ours = original > 0.5, new > 0.5
            quiet, false = np.sum(~theirs), np.sum(ours & ~theirs)
        else:
            classes = np.arange(original.shape[1])
            theirs, ours = (x.argmax(1)[:, None] == classes for x in (original, new))
            usual = int(theirs.sum(0).argmax())
            quiet, false = np.sum(theirs[:, usual]), np.sum(theirs[:, usual] & ~ours[:, usual])
            if 2 * quiet <= len(original):
                return None
            theirs[:, usual] = False
        fired, kept, worst = theirs.sum(0), (theirs & ours).sum(0), None
        if len(firing := np.flatnonzero(fired)) > 1:
            # Adding one to each count ranks 0 of 50 below 0 of 1.
            index = firing[np.argmin(((kept + 1) / (fired + 1))[firing])]
            worst = int(index), int(fired[index]), int(kept[index])
        return cls(output, usual, int(fired.sum()), int(quiet), int(kept.sum()), int(false), worst)

    def lines(self) -> list[str]:
        rule = "a probability over 0.5" if self.usual is None else f"any class but {self.usual}"
        kept = f"the new model agrees on {_share(self.kept, self.fired)}"
        if not self.fired:
            kept = "it never does, so detection is untested. Add examples of the event to the data"
        elif self.worst and self.kept < self.fired:
            index, fired, of_those = self.worst
            kept += f", and on {_share(of_those, fired)} for the worst class, {index}"
        return [
            f"Where the original's output {self.output} fires ({rule}), {kept}.",
            f"Where it does not, the new model fires falsely on {_share(self.false, self.quiet)}.",
        ]


def _share(count: int, total: int) -> str:
    return f"{count:,} of {total:,}" + (f" ({count / total:.1%})" if total else "")
