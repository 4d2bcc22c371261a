"""A whole graph, and the order in which a target can compute it."""

import collections
import functools
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Kind, Node

Number = TypeVar("Number", bound=np.generic)


class Port(NamedTuple):
    """An input or an output of a model.

    Attributes:
        shape: That of one example. If the node has a clock, it starts with the steps.
    """

    name: str
    node: Node
    shape: tuple[int | None, ...]

    @classmethod
    def of(cls, name: str, node: Node) -> "Port":
        return cls(name, node, (node.clock.length, node.size) if node.clock else (node.size,))

    def shaped(self, values: NDArray[Number]) -> NDArray[Number]:
        """Give a batch of its node's values the shape that the model gives."""
        axes = 1 + bool(self.node.clock)
        return values.reshape(*values.shape[:axes], *self.shape[axes - 1 :])


@dataclass(frozen=True)
class Graph:
    """A model."""

    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]

    @functools.cached_property
    def nodes(self) -> list[Node]:
        return needed((port.node for port in self.outputs), within_loop=False)

    @property
    def has_one_of_each(self) -> bool:
        return len(self.inputs) == len(self.outputs) == 1

    @property
    def input(self) -> Node:
        """The input of a model that has only one."""
        (port,) = self.inputs
        return port.node

    @property
    def output(self) -> Node:
        (port,) = self.outputs
        return port.node

    @property
    def clocks(self) -> list[Clock]:
        """The inputs' distinct clocks."""
        return list(dict.fromkeys(port.node.clock for port in self.inputs if port.node.clock))

    @property
    def clock(self) -> Clock | None:
        """The first of those. It is None if the model takes vectors alone."""
        return next(iter(self.clocks), None)

    def id_limit(self, x: Node) -> int:
        """The ids of an input are to be below this. It is 0 for numbers."""
        lookups = (each for each in of_kind(n.Lookup, self.nodes) if x in needed([each.args[0]]))
        return min((each.limit for each in lookups), default=0)

    def takes_any_length(self, clock: Clock | None) -> bool:
        if clock is None or clock.origin is None:
            return False
        return all(x.clock and x.clock.of_input != clock for x in of_kind(n.Permuted, self.nodes))

    def least_steps(self, clock: Clock) -> int:
        """Return the shortest that an input can be, if every layer is to have a step."""
        own = (x.clock for x in self.nodes if x.clock and x.clock.of_input == clock)
        return 1 + max([0, *(each.delay for each in own)])

    @property
    def usual_steps(self) -> int:
        """The number of steps over which to spread the cost of one output."""
        return (self.clock.declared or 50) if self.clock else 1

    @property
    def window(self) -> int | None:
        """How many of a stream's last frames the one output is for, if that is fixed."""
        if self.has_one_of_each and of_kind(n.Window, self.nodes) and not self.output.clock:
            return self.clock.declared if self.clock else None
        return None

    def passes(self) -> list[list[n.State]]:
        """Group the states whose final values are needed into loops, in the order to run them."""

        @functools.cache
        def depth(state: n.State) -> int:
            earlier = of_kind(n.Final, needed([state], within_loop=False))
            return max((1 + depth(final.source) for final in earlier), default=0)

        groups = collections.defaultdict(list)
        for state in dict.fromkeys(final.source for final in of_kind(n.Final, self.nodes)):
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
    held: tuple[n.Argument, ...]
    states: tuple[n.State, ...]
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
            if isinstance(node, n.State):
                waiting.append(node.next)
            elif isinstance(node, n.Final | n.Rearranged) and not within_loop:
                waiting.append(node.source)
    return sorted(found, key=lambda node: node.serial)


def name_after(node: Node, *made: Node) -> None:
    """Give new nodes the name of the layer that they stand for."""
    waiting = list(made)
    while waiting:
        if not (each := waiting.pop()).owner:
            each.owner = node.owner or "model"
            waiting += each.args


def multiplications(nodes: Sequence[Node]) -> int:
    """Count the multiplications in matrix products, for one step of one sequence."""
    plain = sum(each.size * each.contracted for each in of_kind(n.Product, nodes))
    return plain + sum(each.size * each.before * each.after for each in of_kind(n.Outer, nodes))


def of_kind(kind: type[Kind], nodes: Iterable[Node]) -> list[Kind]:
    return [node for node in nodes if isinstance(node, kind)]
