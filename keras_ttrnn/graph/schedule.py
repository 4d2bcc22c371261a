"""A whole graph, and the order in which a target can compute it."""

import collections
import functools
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from keras_ttrnn.graph.functions import last
from keras_ttrnn.graph.nodes import (
    Argument,
    Final,
    Input,
    Lookup,
    Node,
    Outer,
    Permuted,
    Product,
    Rearranged,
    State,
    Type,
    Window,
)

Kind = TypeVar("Kind", bound=Node)


@dataclass(frozen=True)
class Graph:
    """A model.

    Attributes:
        has_steps: False if the model takes a vector, which is then a sequence of one step.
    """

    input: Input
    output: Node
    has_steps: bool

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return needed([self.output], within_loop=False)

    @functools.cached_property
    def latest(self) -> Node:
        """The output for the steps so far: of a sequence, its last step."""
        return last(self.output) if self.output.clock else self.output

    @property
    def takes_ids(self) -> bool:
        return self.input.type is Type.ID

    @functools.cached_property
    def id_limit(self) -> int:
        """Ids are to be below this. It is 0 for a model that takes none."""
        return min((node.limit for node in of_kind(Lookup, self.nodes)), default=0)

    @property
    def takes_any_length(self) -> bool:
        return self.has_steps and not of_kind(Permuted, self.nodes)

    @property
    def usual_steps(self) -> int:
        """Those over which to spread the cost of one output."""
        assert self.input.clock
        return self.input.clock.declared or 50

    @property
    def window(self) -> int | None:
        """How many of a stream's last frames the one output is for, if that is fixed."""
        assert self.input.clock
        has_window = of_kind(Window, self.nodes) and not self.output.clock
        return self.input.clock.declared if has_window else None

    def obstacle_to_streaming(self) -> Node | None:
        """Return a node that needs more of the sequence than the steps so far."""
        looks_ahead = (
            node
            for node in self.nodes
            if (isinstance(node, Rearranged) and not node.may_stream)
            or (node.clock and of_kind(Final, needed([node])))
        )
        return next(looks_ahead, None)

    def passes(self) -> list[list[State]]:
        """Group the states whose final values are needed into loops, in the order to run them."""

        @functools.cache
        def depth(state: State) -> int:
            earlier = of_kind(Final, needed([state], within_loop=False))
            return max((1 + depth(final.source) for final in earlier), default=0)

        groups = collections.defaultdict(list)
        for state in dict.fromkeys(final.source for final in of_kind(Final, self.nodes)):
            groups[depth(state), state.clock].append(state)
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


@dataclass(frozen=True)
class Loop:
    """One pass over a sequence, with all that it depends on as arguments.

    Attributes:
        frames: What each step is given. A gradient is taken for the first alone.
        held: What each sequence is given once.
        states: They start from given values. The first is the output of each step.
        weights: Arguments, or constants whose values are not to be written into the code.
    """

    frames: tuple[Node, ...]
    held: tuple[Argument, ...]
    states: tuple[State, ...]
    weights: tuple[Node, ...]

    @property
    def arguments(self) -> tuple[Node, ...]:
        return *self.frames, *self.held, *self.states, *self.weights

    @property
    def nexts(self) -> list[Node]:
        return [state.next for state in self.states]


def needed(
    roots: Iterable[Node], within_loop: bool = True, known: Container[Node] = ()
) -> list[Node]:
    """Return the roots and all that they depend on, in an order in which to compute them.

    Args:
        within_loop: Whether to stop at what another loop over the sequence computes.
        known: Nodes at which to stop.
    """
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            if node in known:
                continue
            waiting += node.args
            if isinstance(node, State):
                waiting.append(node.next)
            elif isinstance(node, Final | Rearranged) and not within_loop:
                waiting.append(node.source)
    return sorted(found, key=lambda node: node.serial)


def multiplications(nodes: Sequence[Node]) -> int:
    """Count those of the matrix products, for one step of one sequence."""
    plain = sum(each.size * each.contracted for each in of_kind(Product, nodes))
    return plain + sum(each.size * each.before * each.after for each in of_kind(Outer, nodes))


def of_kind(kind: type[Kind], nodes: Iterable[Node]) -> list[Kind]:
    return [node for node in nodes if isinstance(node, kind)]
