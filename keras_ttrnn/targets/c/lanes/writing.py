"""Write the `step.h` of a loop's forward and backward passes."""

import itertools
from collections.abc import Mapping, Sequence

from keras_ttrnn.maths.graph.gradients import StepGradients, recorded, terms_of
from keras_ttrnn.maths.graph.nodes import Node
from keras_ttrnn.maths.graph.schedule import Loop, multiplications, needed
from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.lanes.library import LaneLibrary
from keras_ttrnn.targets.c.lanes.memory import record_limit
from keras_ttrnn.targets.c.lanes.tiles import Vectors
from keras_ttrnn.targets.c.statements import Step

_LEAST_RECORDED_SUM = 40  # A shorter sum is quicker to add up again than to fetch from memory.
_OPERATIONS_A_THREAD = 500_000  # On vectors. Fewer take less time than starting a thread.
_SHARED = (
    "const array *weights, const float *restrict packed, const lanes *restrict inputs, "
    "lanes *restrict slot, lanes *restrict work"
)
_BACKWARD = (
    "const lanes *restrict d_after, lanes *restrict d_before, lanes *restrict d_frame, "
    "lanes *restrict sums"
)


class Writer:
    """A step's *slot* of the record holds the states before it, and then its costly sums or gates.

    The backward pass computes all else again.
    """

    def __init__(self, loop: Loop, vectors: Vectors) -> None:
        self._loop, self._vectors = loop, vectors
        self._nodes = needed(loop.nexts, known=loop.arguments)
        self._recorded = recorded(self._nodes, _LEAST_RECORDED_SUM)
        self.slot_size = _size([*loop.states, *self._recorded])
        self.most_slots = max(1, record_limit() // (4 * vectors.lanes * self.slot_size))

    def forward(self) -> str:
        library = self._library()
        return self._header(library, [self._forward_step(library)])

    def backward(self) -> str:
        loop, library = self._loop, self._library()
        d_after, d_frame, d_states, d_weights = StepGradients.of(loop)
        sums = {
            library.sum_of(weight, term): term
            for weight, total in zip(loop.weights, d_weights, strict=True)
            for term in terms_of(total)
        }
        results = dict(zip(_arrays("d_before", loop.states).values(), d_states, strict=True))
        given = _arrays("slot", [*loop.states, *self._recorded]) | _arrays("d_after", d_after)
        functions = [
            syntax.function(
                f"static void {name}({_SHARED}, {_BACKWARD})",
                self._step(library, results | more, given, sums),
            )
            for name, more in (
                ("backward_step", {}),
                ("backward_step_to_frame", {"d_frame": d_frame}),
            )
        ]
        head = "static void add_sums(const array *gradients, const lanes *sums)"
        functions += [self._forward_step(library), syntax.function(head, library.adding)]
        return self._header(library, functions)

    def _forward_step(self, library: LaneLibrary) -> str:
        states = self._loop.states
        slot = _arrays("slot", [*states, *self._recorded])
        results = {slot[each]: each for each in self._recorded}
        results |= zip(_arrays("next", states).values(), self._loop.nexts, strict=True)
        lines = self._step(library, results, {each: slot[each] for each in states})
        return syntax.function(f"static void forward_step({_SHARED}, lanes *restrict next)", lines)

    def _library(self) -> LaneLibrary:
        numbers = {weight: number for number, weight in enumerate(self._loop.weights)}
        return LaneLibrary(self._vectors, numbers)

    def _step(
        self,
        library: LaneLibrary,
        results: dict[str, Node],
        given: Mapping[Node, str],
        sums: Mapping[str, Node] = {},
    ) -> list[str]:
        loop = self._loop
        weights = {weight: f"w{number}" for number, weight in enumerate(loop.weights)}
        given = {**given, **weights, **_arrays("inputs", [*loop.frames, *loop.held])}
        names = [f"const float *const w{n} = weights[{n}].data;" for n in range(len(weights))]
        return [*names, *Step(library, {**results, **sums}, given=given, sums=sums).lines]

    def _header(self, library: LaneLibrary, functions: list[str]) -> str:
        loop = self._loop
        operations = multiplications(self._nodes) + _size(self._nodes)
        counts = {name.upper(): len(each) for name, each in vars(loop).items()}
        sizes = {
            "FRAME": _size(loop.frames),
            "INPUTS": _size([*loop.frames, *loop.held]),
            "STATE": _size(loop.states),
            "SLOT": self.slot_size,
            "MOST_SLOTS": self.most_slots,
            "SPARE": library.work_size,
            "WORK": library.scratch_size + 1,
            "PACKED": library.packed_size,
            "SUMS": library.sums_size,
            "STEPS_A_THREAD": 1 + _OPERATIONS_A_THREAD // operations,
        }
        widths = ", ".join(str(each.size) for each in loop.arguments)
        packing = "static void pack_weights(float *packed, const array *weights)"
        paragraphs = [
            "#define ALIGNED",
            *(
                f"enum {{ {', '.join(f'{k} = {v}' for k, v in each.items())} }};"
                for each in (counts, sizes)
            ),
            f"static const int sizes[] = {{{widths}}};",
            *library.shared_parts(),
            syntax.function(packing, library.packing),
            *functions,
        ]
        return "\n\n".join(paragraphs) + "\n"


def _arrays(name: str, nodes: Sequence[Node]) -> dict[Node, str]:
    """Put nodes side by side in an array."""
    starts = itertools.accumulate((node.size for node in nodes), initial=0)
    return {node: f"{name} + {start}" for node, start in zip(nodes, starts, strict=False)}


def _size(nodes: Sequence[Node]) -> int:
    return sum(node.size for node in nodes)
