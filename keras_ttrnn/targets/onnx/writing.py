"""Write a graph in ONNX's standard operators.

A node is a `(batch, size)` tensor, or `(steps, batch, size)` if it has a clock. So all steps are
computed at once, but for a recurrence: that is a fused cell, or else a `Scan` of its own.
"""

from collections.abc import Sequence

import numpy as np
import onnx

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Constant, Edge, Function, Input, Node, State, Taps
from keras_ttrnn.maths.graph.schedule import needed, of_kind
from keras_ttrnn.targets.onnx.building import (
    END,
    FLOAT,
    INT32,
    MOST_PIECES,
    OnnxBuilder,
    dense_kernel,
    run_cell,
)
from keras_ttrnn.targets.onnx.nodes import CellCall, Core, MultipliedOut, Windowed

# Any other function's operator has its name.
_OPERATORS = {Function.SUBTRACT: "Sub", Function.MULTIPLY: "Mul", Function.DIVIDE: "Div"}
_OPERATORS |= {Function.MAXIMUM: "Max", Function.MINIMUM: "Min"}
_CONDITIONS = {Function.IF_LESS: "Less", Function.IF_EQUAL: "Equal"}

# Functions that take several nodes in a graph, and a single operator in ONNX.
_X, _Y, _SLOPE = (Input(1, None) for _ in range(3))  # Each stands for any node.
_PATTERNS = [
    ("Softmax", f.softmax(_X)),
    ("LogSoftmax", f.log_softmax(_X)),
    ("Relu", f.maximum(_X, 0)),
    ("Max", f.maximum_of_all([_X, _Y])),  # ONNX Runtime's keeps a NaN in either.
    ("Elu", f.elu(_X)),
    ("PRelu", f.leaky(_X, _SLOPE)),
    ("PRelu", f.if_less(_X, 0, _X * _SLOPE, _X)),
]


def _as_one_operator(node: Node) -> tuple[str, list[Node]] | None:
    """Return the operator and its inputs."""
    for kind, pattern in _PATTERNS:
        found: dict[Node, Node] = {}
        is_match = _matches(pattern, node, found) and found[_X].size == node.size
        if is_match and (_SLOPE not in found or isinstance(found[_SLOPE], Constant)):
            return kind, [found[each] for each in (_X, _Y, _SLOPE) if each in found]
    return None


def _matches(pattern: Node, node: Node, found: dict[Node, Node]) -> bool:
    if isinstance(pattern, Input):
        return found.setdefault(pattern, node) is node
    if isinstance(pattern, Constant):
        return isinstance(node, Constant) and np.array_equal(node.values, pattern.values)
    is_alike = type(node) is type(pattern) and vars(node)["function"] is vars(pattern)["function"]
    return is_alike and all(
        _matches(*pair, found) for pair in zip(pattern.args, node.args, strict=True)
    )


def tensor(name: str, shape: Sequence[int | None], node: Node | None = None) -> onnx.ValueInfoProto:
    kind = INT32 if node and node.type is n.Type.ID else FLOAT
    return onnx.helper.make_tensor_value_info(name, kind, ["batch", *shape])


def _transposed_width(node: n.Gather) -> int | None:
    """Return the length of a matrix's rows, if the node does no more than transpose it."""
    places, width = np.arange(node.args[0].size), int(node.indices[:2][-1])
    if width <= 1 or len(places) % width:
        return None
    return width if np.array_equal(node.indices, places.reshape(-1, width).T.flat) else None


class OnnxWriter:
    """Writes nodes as operators.

    Args:
        known: The tensors of the inputs. It gains those of the other nodes.
        calls: Those of the fused cells that it may meet.
        is_one_step: Whether every node is `(batch, size)`. The states must then be known too.
    """

    def __init__(
        self,
        builder: OnnxBuilder,
        known: dict[Node, str],
        calls: Sequence[CellCall] = (),
        is_one_step: bool = False,
    ) -> None:
        self._b, self.known, self._is_one_step = builder, known, is_one_step
        self._inputs = {x.clock: name for x, name in known.items()}
        self._calls = {result: call for call in calls for result in call.results}
        self._finals: dict[State, str] = {}

    def value(self, root: Node) -> str:
        for node in needed([root], known=self.known):
            if node not in self.known:
                self.known[node] = self._new(node)
        if isinstance(root, Constant):
            return self._spread(self.known[root], None, root.size)
        return self.known[root]

    def _kept(self, node: Node) -> tuple[int, ...]:
        """Return a zero for each axis before the last, which is how a reshaping keeps it."""
        return (0, 0) if node.clock and not self._is_one_step else (0,)

    def _spread(self, x: str, clock: Clock | None, size: int) -> str:
        """Broadcast it to the whole shape of a node with this clock and size."""
        b = self._b
        steps = [self._length(clock)] if clock and not self._is_one_step else []
        return b.op("Expand", x, b.op("Concat", *steps, b.batch, b.integers(size), axis=0))

    def _length(self, clock: Clock) -> str:
        b = self._b
        if clock.origin is None:
            return b.integers(clock.steps(0))
        steps = b.op("Shape", self._inputs[clock.of_input], end=1)
        for times, plus, over in clock.changes:
            steps = b.op("Add", b.op("Mul", steps, b.integers(times)), b.integers(plus))
            steps = b.op("Div", steps, b.integers(over))
        return steps

    def _in_full(self, node: Node, user: Node) -> str:
        """Return an argument with all the axes of its user."""
        x = self.known[node]
        is_short = isinstance(node, Constant) or self._kept(node) != self._kept(user)
        return self._spread(x, user.clock, node.size) if is_short else x

    def _new(self, node: Node) -> str:
        b, args = self._b, [self.known[arg] for arg in node.args]
        match node:
            case Input():
                self._cell(self._calls[node])
                return self.known[node]
            case State():
                return self._state(node)
            case n.Final():
                return self._final(node.source)
            case Taps(source=Windowed(weights=()) as pooling, width=1, left=0, right=0):
                return self._windowed(pooling, node.stride)
            case Windowed() if node.clock and not self._is_one_step:
                return self._windowed(node, node.stride)
            case n.Rearranged():
                return self._rearranged(node, self.value(node.source))
            case MultipliedOut():
                return dense_kernel(b, node)
            case Core() if list(node.order) != sorted(node.order):
                core = b.transposed(b.constant(node.core), *node.order)
                return b.reshaped(core, *node.values.shape)
            case Constant():
                return b.constant(node.values if node.values.ndim == 2 else node.values.ravel())
            case n.Pointwise():
                return self._pointwise(node, args)
            case n.Reduction() if node.function is Function.ADD:
                return b.on_features(1, "ReduceSum", args[0], b.integers(-1))
            case n.Reduction():
                return b.on_features(1, "ReduceMax", args[0], axes=[-1])
            case n.Part():
                return b.part(self._in_full(node.args[0], node), node.start, node.size)
            case n.Gather():
                return self._take(node, self._in_full(node.args[0], node))
            case n.Join():
                return b.joined([(self._in_full(arg, node), arg.size) for arg in node.args])
            case n.Lookup():
                return self._lookup(node, *args)
        assert isinstance(node, n.Product)
        return self._product(node, self._in_full(node.args[0], node), args[1])

    def _lookup(self, node: n.Lookup, ids: str, table: str) -> str:
        b = self._b
        row = b.reshaped(ids, *self._kept(node))
        zero, last = (b.constant(np.int32(each)) for each in (0, node.limit - 1))
        row = b.op("Where", b.op("Equal", row, b.op("Clip", row, zero, last)), row, zero)
        if node.rows < node.limit or node.divisor > 1:
            row = b.op("Div", row, b.constant(np.int32(node.divisor)))
            row = b.op("Mod", row, b.constant(np.int32(node.rows)))
        return b.op("Gather", table, row)

    def _take(self, node: n.Gather, x: str) -> str:
        """Gather whole runs of `grain` numbers. An index of -1 picks a run of zeros."""
        b, kept, grain = self._b, self._kept(node), node.grain
        if width := _transposed_width(node):
            axes = *range(len(kept)), len(kept) + 1, len(kept)
            return b.reshaped(b.transposed(b.reshaped(x, *kept, -1, width), *axes), *kept, -1)
        if grain == 1 and node.indices.min() >= 0:
            return b.on_features(node.size, "Gather", x, b.constant(node.indices), axis=-1)
        x = b.reshaped(x, *kept, -1, grain)
        if node.indices.min() < 0:
            x = b.op("Pad", x, b.integers(*kept, 0, 0, *kept, 1, 0))
        x = b.op("Gather", x, b.constant(node.indices[::grain] // grain), axis=-2)
        return b.reshaped(x, *kept, -1)

    def _pointwise(self, node: n.Pointwise, args: list[str]) -> str:
        b, function, other = self._b, node.function, node.args[-1]
        if function is Function.COPY:
            return self._in_full(other, node)
        if found := _as_one_operator(node):
            return b.on_features(node.size, found[0], *(self.known[x] for x in found[1]))
        if function is Function.FROM_ID:
            return b.op("Cast", *args, to=FLOAT)
        if function in _CONDITIONS:
            size = max(each.size for each in node.args[:2])
            condition = b.on_features(size, _CONDITIONS[function], *args[:2])
            return b.on_features(node.size, "Where", condition, *args[2:])
        return b.on_features(node.size, _OPERATORS.get(function, function.name.title()), *args)

    def _product(self, node: n.Product, x: str, matrix: str) -> str:
        b, kept = self._b, self._kept(node)
        if not isinstance(node.args[1], Constant):  # One for each example.
            matrix = b.reshaped(matrix, *self._kept(node.args[1]), node.contracted, node.produced)
        elif node.before == node.after == 1:
            return b.on_features(node.size, "MatMul", x, matrix)
        if node.after == 1:
            y = b.op("MatMul", b.reshaped(x, *kept, node.before, node.contracted), matrix)
        else:
            y = b.op("MatMul", matrix, b.reshaped(x, *kept, -1, node.contracted, node.after))
        return b.reshaped(y, *kept, -1)

    def _windowed(self, node: Windowed, stride: int) -> str:
        b, x, pads, weights = self._b, node.source, node.pads, []
        attributes: dict[str, object] = {"kernel_shape": [node.width], "strides": [stride]}
        if node.weights:
            if pads and isinstance(x, Taps) and x.is_padding:
                pads, x = (pads[0] + x.left, pads[1] + x.right), x.source
            kernel, *bias = map(self._new, node.weights)
            channels = node.weights[0].size // (node.width * node.size)
            kernel = b.transposed(b.reshaped(kernel, node.width, channels, node.size), 2, 1, 0)
            weights = [kernel, *bias]
            attributes |= {"dilations": [node.dilation], "group": x.size // channels}
        attributes |= {"pads": pads} if pads else {"auto_pad": "SAME_UPPER"}
        y = b.op(node.operator, b.transposed(self.value(x), 1, 2, 0), *weights, **attributes)
        return b.transposed(y, 2, 0, 1)

    def _cell(self, call: CellCall) -> None:
        """In an unrolled graph, its sequences are vectors of all their steps."""
        b, shape = self._b, call.cell.kernels[0].shape
        steps = None if call.x.clock else call.x.size // shape.inputs

        def sequence(node: Node) -> str:
            x = self.value(node)
            if steps in (None, 1):
                return b.as_step(x, node.size) if steps else x
            return b.transposed(b.reshaped(x, 0, steps, -1), 1, 0, 2)

        starts = [b.as_step(self.value(each), shape.units) for each in call.starts]
        mask = sequence(call.mask) if call.mask else None
        y, *finals = run_cell(b, call.cell, sequence(call.x), starts, mask)
        finals = [b.from_step(each, shape.units) for each in finals]
        if steps:
            y = finals[0] if steps == 1 else b.reshaped(b.transposed(y, 1, 0, 2), 0, -1)
        self.known |= zip(call.results, [y, *finals], strict=True)

    def _state(self, state: State) -> str:
        """Return its value before each step."""
        b = self._b
        if isinstance(state, n.Summary) and state.role == "history":
            steps = state.size // state.source.size
            window = self._taps(Taps(state.source, steps + 1, 1, steps), self.value(state.source))
            self.known[state.next.args[0]] = window  # Which joins the history to this step.
            return b.part(window, 0, state.size)
        if state in needed([state.next], known=self.known):  # It is a recurrence.
            self._scan(state)
            return self.known[state]
        return self._delayed(self._after(state))

    def _after(self, state: State) -> str:
        y, has_shape = self.value(state.next), state.next.clock and state.next.size == state.size
        return y if has_shape else self._spread(y, state.clock, state.size)

    def _delayed(self, x: str) -> str:
        b = self._b
        return b.op("Pad", b.sliced(x, 0, 0, -1), b.integers(1, 0, 0, 0, 0, 0))

    def _final(self, state: State) -> str:
        b = self._b
        if isinstance(state, n.Summary) and state.role != "history":
            return self._summary(state, self.value(state.source))
        taps = state.next
        if isinstance(taps, Taps) and taps.stride == 1 and taps.left == taps.right == 0:
            steps = b.sliced(self.value(taps.source), 0, -taps.width)  # As `Flatten` takes them.
            return b.reshaped(b.transposed(steps, 1, 0, 2), 0, -1)
        self.value(state)
        if state in self._finals:
            return self._finals[state]
        return b.op("Gather", self._after(state), b.constant(np.int64(-1)))

    def _summary(self, state: n.Summary, x: str) -> str:
        b = self._b

        def total(x: str) -> str:
            """In float32, a long sum would lose its last digits."""
            wide = b.op("Cast", x, to=onnx.TensorProto.DOUBLE)
            return b.op("Cast", b.op("ReduceSum", wide, b.integers(0), keepdims=0), to=FLOAT)

        if state.role == "first":
            return b.op("Gather", x, b.constant(np.int64(0)))
        if state.role == "peak":  # `ReduceMax` may drop a NaN, which a sum of magnitudes keeps.
            sizes = b.op("ReduceSum", b.op("Abs", x), b.integers(0), keepdims=0)
            peak = b.op("ReduceMax", x, axes=[0], keepdims=0)
            return b.op("Where", b.op("IsNaN", sizes), sizes, peak)
        if not isinstance(state, n.Mean):
            return total(x)
        if state.mask is None:
            return b.op("Div", total(x), b.op("Cast", b.op("Shape", x, end=1), to=FLOAT))
        mask, zero = self.value(state.mask), b.number(0)
        real = b.op("Where", b.op("Equal", mask, zero), zero, x)
        return b.op("Div", total(real), b.op("Max", total(mask), b.number(1)))

    def _scan(self, first: State) -> None:
        """Loop over the states that feed each other. What does not depend on them comes before."""
        b, nodes = self._b, needed([first], known=self.known)
        states = [x for x in of_kind(State, nodes) if first in needed([x], known=self.known)]
        inside = set[Node](states)
        for node in nodes:
            if not inside.isdisjoint(node.args):
                inside.add(node)
        outside = dict.fromkeys(x for y in nodes if y in inside for x in y.args if x not in inside)
        for node in outside:
            self.value(node)
        scanned = {x: self.known[x] for x in outside if x.clock}
        if not scanned:  # Then something else must count the steps.
            scanned = {Input(1, first.clock): self._spread(b.number(0), first.clock, 1)}
        starts = [self._spread(b.number(0), None, state.size) for state in states]
        given: dict[Node, str] = {node: next(b.names) for node in (*states, *scanned)}
        outer, b.nodes = b.nodes, []  # The body's operators may read any outer tensor.
        step = OnnxWriter(b, {x: self.known[x] for x in outside} | given, is_one_step=True)
        ends = [tensor(b.op("Identity", step.value(x.next)), [x.size]) for x in 2 * states]
        inputs = [tensor(name, [node.size], node) for node, name in given.items()]
        body, b.nodes = onnx.helper.make_graph(b.nodes, "step", inputs, ends), outer
        results = b.ops(
            len(ends), "Scan", *starts, *scanned.values(), body=body, num_scan_inputs=len(scanned)
        )
        self._finals |= zip(states, results, strict=False)
        for state, rows in zip(states, results[len(states) :], strict=True):
            self.known |= {state: self._delayed(rows), state.next: rows}

    def _rearranged(self, node: n.Rearranged, x: str) -> str:
        b = self._b
        if isinstance(node, n.Permuted):
            return b.op("Gather", x, b.constant(node.order))
        if isinstance(node, n.Reversed):
            return b.sliced(x, 0, -1, -END, -1)
        if isinstance(node, Taps):
            return self._taps(node, x)
        source, size = node.source, b.integers(node.size)
        is_copy = isinstance(source, n.Pointwise) and source.function is Function.COPY
        is_vector = is_copy and source.clock == Clock.fixed(1) and not source.args[0].clock
        x = self.value(source.args[0]) if is_vector else b.transposed(x, 1, 0, 2)
        x = b.reshaped(x, 0, -1)
        if source.size % node.size:  # A short last step is dropped.
            kept = b.op("Mul", b.op("Div", b.op("Shape", x, start=1), size), size)
            x = b.op("Slice", x, b.integers(0), kept, b.integers(1))
        return b.transposed(b.reshaped(x, 0, -1, node.size), 1, 0, 2)

    def _taps(self, node: Taps, x: str) -> str:
        """Return a window of steps for each step: by slices if it is narrow, or else gathered."""
        b = self._b
        if node.is_padded:
            pads = b.integers(max(node.left, 0), 0, 0, node.right, 0, 0)
            pads = self._centring(node, x) if node.edge is Edge.CENTRED else pads
            x = b.op("Pad", x, pads, mode="reflect" if node.edge is Edge.MIRROR else "constant")
        first, width = max(-node.left, 0), node.width
        if (first, width, node.stride) == (0, 1, 1):
            return x
        ends = ((first + j, j + 1 - width or END, node.stride) for j in range(width))
        slices = [(b.sliced(x, 0, *each), node.source.size) for each in ends]
        if width <= MOST_PIECES:
            return b.joined(slices)
        stop = b.op("Sub", b.op("Shape", x, end=1), b.integers(width - 1))
        start, stride = (b.constant(np.int64(each)) for each in (first, node.stride))
        starts = b.reshaped(b.op("Range", start, b.op("Squeeze", stop), stride), -1, 1)
        x = b.op("Gather", x, b.op("Add", starts, b.integers(*range(width))))
        window = b.reshaped(b.transposed(x, 0, 2, 1, 3), 0, 0, node.size)
        b.pieces[window] = slices  # A dilated convolution reads only a few.
        return window

    def _centring(self, node: Taps, x: str) -> str:
        """Return the pads, which depend on what a stride leaves over of the length."""
        b = self._b
        lefts = [node.centring(node.width, node.stride, steps) for steps in range(node.stride)]
        pads = np.array([[left, 0, 0, node.width - 1 - left, 0, 0] for left in lefts], np.int64)
        rest = b.op("Mod", b.op("Shape", x, end=1), b.integers(node.stride))
        return b.op("Gather", b.constant(pads), b.op("Squeeze", rest))
