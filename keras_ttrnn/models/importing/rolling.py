"""Undo a Python loop over the steps, which an exporter writes out with its nodes once a step.

The steps of a cell become one node, and so one recurrent layer. What the loop does to each step
apart, such as a head, becomes one node for all steps. Any other node stays as it is.
"""

import collections
import contextlib
import functools
import graphlib
import hashlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import NodeProto
from onnx.helper import make_node

from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing import files
from keras_ttrnn.models.importing.files import NodeCall, computed_from, reads
from keras_ttrnn.models.importing.layouts import Layout
from keras_ttrnn.models.importing.operators import MOVES, OPERATORS
from keras_ttrnn.models.importing.recurrent import NO_CELL, BodyTerm, compute, recognise, run_cells
from keras_ttrnn.models.importing.views import Tracer, View
from keras_ttrnn.targets.onnx.runtime import Session

RunNode = Callable[[NodeCall], Sequence[Any]]  # Gives the outputs of one of the file's own nodes.
RolledOperator = Callable[[Tracer, NodeCall, RunNode], Sequence[View | None]]

ROLLED = "rolled"  # The domain of the new nodes.

_LEAST_STEPS = 4
_PRODUCTS = ("MatMul", "Gemm")


class _Flow:
    """Says which node makes each tensor, and which tensors depend on the inputs' numbers.

    Attributes:
        nodes: Those that the outputs need, in an order in which to compute them.
        makers: The node that makes each tensor.
        varying: The tensors that depend on the inputs' numbers. The others are constants.
        values: Those of every tensor, in one run on zeros.
    """

    def __init__(self, model: onnx.ModelProto, layout: Layout) -> None:
        self._graph, self._opset, self.batch = model.graph, files.opset(model), layout.batch
        self._set_nodes(list(model.graph.node))
        self.makers = {name: node for node in self.nodes for name in node.output if name}
        self.varying = computed_from((x.name for x in layout.ports if x.value is None), self.nodes)
        exposed, feeds = onnx.ModelProto(), layout.feeds()  # Every tensor is one of its outputs.
        exposed.CopyFrom(model)
        del exposed.graph.output[:]
        exposed.graph.output.extend(files.untyped(self.makers))
        results = zip(self.makers, Session(exposed, files.MAX_SECONDS)(feeds), strict=True)
        self.values = {**files.weights(model.graph), **feeds, **dict(results)}
        self.fingerprint = functools.cache(self._fingerprint)

    def between(self, first: str, last: str) -> list[NodeProto]:
        """Return the nodes through which the numbers of `first` reach `last`, in order."""
        start, end = (self._places.get(id(self.makers.get(name)), -1) for name in (first, last))
        span, wanted, found = self.nodes[start + 1 : end + 1], {last}, []
        reached = computed_from([first], span)
        for node in reversed(span):
            if any(name in wanted and name in reached for name in node.output):
                found.append(node)
                wanted.update(reads(node))
        return found[::-1]

    def _fingerprint(self, name: str) -> tuple[tuple[int, ...] | None, bytes | None]:
        """Return a key that is equal for equal constants, and for varying tensors of one shape."""
        value = self.values.get(name)
        is_constant = isinstance(value, np.ndarray) and name not in self.varying
        digest = hashlib.sha256(np.asarray(value).tobytes()).digest() if is_constant else None
        return getattr(value, "shape", None), digest

    def operation(self, node: NodeProto) -> Hashable:
        """Return a key that is equal for nodes of the same operator and attributes."""
        return node.op_type, *(each.SerializeToString() for each in node.attribute)

    def call(self, node: NodeProto, given: Mapping[str, object]) -> NodeCall:
        """Return the node with its inputs, which are `given` or else have their values."""
        inputs = [given.get(name, self.values.get(name)) for name in node.input]
        return NodeCall(node, inputs, self._opset, ())

    def add(self, nodes: Iterable[NodeProto]) -> None:
        """Let these nodes make their outputs, and drop the nodes that are then unused."""
        self.makers |= {name: node for node in nodes for name in node.output}
        needed, sources = {}, {}
        waiting = [each.name for each in self._graph.output]
        while waiting:
            if (node := self.makers.get(waiting.pop())) and id(node) not in needed:
                needed[id(node)] = node
                sources[id(node)] = [id(self.makers[x]) for x in reads(node) if x in self.makers]
                waiting += reads(node)
        self._set_nodes([needed[key] for key in graphlib.TopologicalSorter(sources).static_order()])

    def _set_nodes(self, nodes: list[NodeProto]) -> None:
        self.nodes, self._places = nodes, {id(node): index for index, node in enumerate(nodes)}


def rolled(
    model: onnx.ModelProto, layout: Layout
) -> tuple[list[NodeProto], dict[str, RolledOperator]]:
    """Return the nodes to run, and for each new one, by its first output, how to run it."""
    if sum(node.op_type in _PRODUCTS for node in model.graph.node) < _LEAST_STEPS:
        return list(model.graph.node), {}
    flow, operators = _Flow(model, layout), dict[str, RolledOperator]()
    sharing = collections.defaultdict(list)  # The products with each matrix.
    for node in flow.nodes:
        if node.op_type in _PRODUCTS and [x in flow.varying for x in node.input[:2]] == [1, 0]:
            sharing[tuple(map(flow.fingerprint, node.input[:2]))].append(node.input[0])
    if not (groups := [names[:3] for names in sharing.values() if len(names) >= 3]):
        return list(model.graph.node), {}
    for step in (step for names in groups for step in _cell_patterns(flow, names)):
        for chain in step.chains():
            inputs = [*(name for turn in chain for name in turn.frames), *chain[0].before]
            outputs = [*(turn.after[0] for turn in chain), *chain[-1].after[1:]]
            operators[outputs[0]] = functools.partial(step.run_all, len(chain))
            flow.add([make_node(step.cell.kind.__name__, inputs, outputs, domain=ROLLED)])
    merged = []
    for twins in _twins(flow):
        inputs = [name for node in twins for name in node.input]
        outputs = [node.output[0] for node in twins]
        merged.append(make_node(twins[0].op_type, inputs, outputs, twins[0].name, domain=ROLLED))
        operators[outputs[0]] = functools.partial(_all_at_once, twins[0])
    flow.add(merged)
    return flow.nodes, operators


class _Turn(NamedTuple):
    """The names of one step's tensors. A state with no name is zeros."""

    frames: tuple[str, ...]
    before: tuple[str, ...]
    after: tuple[str, ...]


def _cell_patterns(flow: _Flow, given: list[str]) -> Iterator["_CellPattern"]:
    """Yield the pattern, if these three tensors are or hold the outputs of a cell's steps."""
    joins = [flow.makers.get(name) for name in given]
    is_joined = all(node and node.op_type == "Concat" for node in joins)  # [frame, state]
    for names in zip(*(x.input for x in joins if x), strict=False) if is_joined else [given]:
        first, second = itertools.starmap(flow.between, itertools.pairwise(names))
        if first and second and (earlier := _matched(flow, second, names[2], names[1])):
            with contextlib.suppress(ValueError, LookupError, TypeError):  # It is no cell.
                yield _CellPattern(flow, second, earlier)


class _CellPattern:
    """One step of a cell, as a pattern by which to find the others.

    Args:
        earlier: The name that each tensor of the `nodes` has a step before.
    """

    def __init__(self, flow: _Flow, nodes: list[NodeProto], earlier: dict[str, str]) -> None:
        made, batch = [name for node in nodes for name in node.output], flow.batch
        taken = dict.fromkeys(x for node in nodes for x in node.input if x in flow.varying)
        nexts = {earlier[name]: name for name in made if earlier.get(name) in taken}
        frames = [name for name in taken if name not in (*made, *nexts)]
        states = {BodyTerm(flow.values[name].shape[-1]): name for name in nexts}
        ends = np.cumsum([0, *(flow.values[name].shape[-1] for name in frames)])
        x = BodyTerm(int(ends[-1]))
        sums = {name: term.alone() for term, name in states.items()}
        for name, start, stop in zip(frames, ends, ends[1:], strict=False):
            sums[name] = x.alone().columns(slice(start, stop))
        for node in nodes:
            sums.update(zip(node.output, compute(flow.call(node, sums), batch), strict=True))
        if not frames or any(flow.values[k].size != batch * y.bias.size for k, y in sums.items()):
            raise UnsupportedError(NO_CELL)
        cell, order = recognise(x, {term: sums[nexts[k]] for term, k in states.items()})
        before = tuple(states[term] for term in order)
        self.turn = _Turn(tuple(frames), before, tuple(nexts[name] for name in before))
        self.flow, self.nodes, self.cell = flow, nodes, cell
        self.sums, self.terms = sums, [x, *order]  # Each tensor is a function of these terms.

    def chains(self) -> Iterator[list[_Turn]]:
        """Yield each run of steps, as far as its frames do not depend on its own outputs."""
        last = self.flow.operation(self.flow.makers[self.turn.after[0]])
        ends = [x.output[0] for x in self.flow.nodes if self.flow.operation(x) == last]
        turns = [turn for turn in map(self._turn_up_to, ends) if turn]
        by_start, continued = {x.before: x for x in turns}, {x.after for x in turns}
        for first in (turn for turn in turns if turn.before not in continued):
            chain = [first]
            while chain[-1].after in by_start:
                chain.append(by_start[chain[-1].after])
            if len(chain) >= _LEAST_STEPS:
                fed = computed_from(first.after, self.flow.nodes)
                is_fed = [not fed.isdisjoint(turn.frames) for turn in chain]
                if (count := [*is_fed, True].index(True)) >= _LEAST_STEPS:
                    yield chain[:count]

    def run_all(self, steps: int, t: Tracer, call: NodeCall, run: RunNode) -> Sequence[View | None]:
        """Run a node from all frames and the first states, to all outputs and the last states."""
        cell, count = self.cell, len(self.turn.before)
        zeros = np.zeros((t.batch, len(cell.weights[1])))
        rows = [t.addresses(zeros if x is None else x).reshape(t.batch, -1) for x in call.inputs]
        x = np.hstack(rows[:-count]).reshape(t.batch, steps, -1)
        kernel, recurrent_kernel, bias = cell.weights
        # An exporter may compute the input's product for all steps at once. Move it into the cell.
        if len(kernel) >= kernel.shape[1] and (product := t.as_product(x)):
            x, matrix, offset = product
            bias = bias + (offset @ kernel) * (np.eye(2, 1) if bias.ndim > 1 else 1)
            cell = cell._replace(weights=[matrix @ kernel, recurrent_kernel, bias])
        has_steps = any(map(call.wants, range(steps - 1)))
        wants = [has_steps, not has_steps, *map(call.wants, range(steps, steps + count - 1))]
        y, (h, *others) = run_cells(t, [cell], x, rows[-count:], wants)
        outputs = [*(y.swapaxes(0, 1) if has_steps else [h] * steps), *others]
        pairs, values = zip(outputs, call.node.output, strict=True), self.flow.values
        return [View(t, y.reshape(values[x].shape)) if x in call.read else None for y, x in pairs]

    def _turn_up_to(self, output: str) -> _Turn | None:
        names = _matched(self.flow, self.nodes, self.turn.after[0], output) or {}
        if not names.keys() >= {*self.turn.frames, *self.turn.after}:
            return None
        turn = _Turn(*(tuple(names.get(name, "") for name in part) for part in self.turn))
        # Where the first step's states are constants, an exporter folds its nodes. Check those.
        known = {
            term: self.flow.values[name].reshape(-1, term.size) if name else np.zeros(term.size)
            for term, name in zip(self.terms, ("", *turn.before), strict=True)
        }
        for own, name in names.items():
            if own in self.sums and name not in self.flow.varying:
                value = self.sums[own].settled.value(known)
                if not np.allclose(self.flow.values[name], value, atol=1e-6):
                    return None
        return turn


def _matched(flow: _Flow, nodes: list[NodeProto], output: str, other: str) -> dict[str, str] | None:
    """If nodes like these make `other` as they make `output`, return their tensors' other names."""
    names = {output: other}
    for node in reversed(nodes):
        made = next((names[name] for name in node.output if name in names), None)
        twin = flow.makers.get(made or "")
        if not twin or flow.operation(twin) != flow.operation(node):
            if made in flow.varying:
                return None
            continue  # The exporter has made a constant of it.
        own, others = ([*each.input, *each.output] for each in (node, twin))
        for name, alias in itertools.zip_longest(own, others):
            if name in flow.varying:
                earlier = names.setdefault(name, alias)  # Two equal constants are the same too.
                is_alike = earlier == alias or alias not in flow.varying
                is_alike &= flow.fingerprint(earlier) == flow.fingerprint(alias)
                is_alike &= flow.fingerprint(name)[0] == flow.fingerprint(alias)[0]  # Their shapes.
            else:
                is_alike = flow.fingerprint(name) == flow.fingerprint(alias)
            if not is_alike:
                return None
    return names


def _twins(flow: _Flow) -> Iterator[list[NodeProto]]:
    """Yield groups of nodes that do the same to vectors which were made in the same way."""
    numbers: dict[Hashable, int] = collections.defaultdict(itertools.count().__next__)
    origins: dict[str, Hashable] = {}  # A tensor's operations, less the indices that picked it.
    groups = collections.defaultdict(list)
    for node in flow.nodes:
        if flow.varying.isdisjoint(node.output):
            continue
        args = [origins.get(name, name) for name in reads(node) if name in flow.varying]
        is_move = node.op_type in MOVES and node.input[0] in flow.varying
        forms = [] if is_move else map(flow.fingerprint, node.input)
        origin = numbers[flow.operation(node), *args, *forms, flow.fingerprint(node.output[0])]
        for index, name in enumerate(node.output):
            origins[name] = origin, index * (len(node.output) <= _LEAST_STEPS and is_move)
        if not is_move and node.op_type in (*OPERATORS, "Gather") and len(node.output) == 1:
            groups[origin].append(node)
    for nodes in groups.values():
        if len(nodes) >= _LEAST_STEPS and _takes_more_rows(flow, nodes[0]):
            yield nodes


def _takes_more_rows(flow: _Flow, node: NodeProto) -> bool:
    """Whether it has a row for each example, and does to twice the rows what it does to those."""
    given = {x: flow.values[x] for x in (*node.input, node.output[0]) if x in flow.varying}
    shapes = filter(None, map(np.shape, given.values()))
    if any(math.prod(shape) not in (flow.batch, flow.batch * shape[-1]) for shape in shapes):
        return False
    try:
        doubled = {name: np.concatenate([x, x]) for name, x in given.items()}
        with np.errstate(all="ignore"):
            (y,), expected = flow.call(node, doubled).fold(), doubled[node.output[0]]
    except ValueError:
        return False
    return y.shape == expected.shape and np.allclose(y, expected, 1e-3, 1e-5, equal_nan=True)


def _all_at_once(node: NodeProto, t: Tracer, call: NodeCall, run: RunNode) -> Sequence[View | None]:
    """Run `node` on the rows of all its twins, in the order of their steps."""
    count = len(node.input)
    columns = [call.inputs[index::count] for index in range(count)]
    views = next(column for column in columns if isinstance(column[0], View))
    order = np.argsort([view.addresses.max() for view in views], kind="stable")

    def joined(column: list[View]) -> View:
        addresses = np.concatenate([column[index].addresses for index in order])
        return View(t, addresses, all(view.is_sole for view in column))

    inputs = [joined(x) if isinstance(x[0], View) else x[0] for x in columns]
    try:
        (y,) = run(replace(call, node=node, inputs=inputs))
    except UnsupportedError:  # No layer picks just these steps of a free length.
        return [run(replace(call, node=node, inputs=[*x]))[0] for x in zip(*columns, strict=True)]
    parts = np.split(y.addresses, len(order))
    return [View(t, parts[index], y.is_sole) for index in np.argsort(order)]
