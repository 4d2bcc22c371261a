"""Tell a C program what its model's inputs and outputs are."""

from collections.abc import Iterable, Iterator

import numpy as np

from keras_ttrnn.data.schema import Schema, Table, Text
from keras_ttrnn.data.stored_schema import Stream
from keras_ttrnn.export.c.interface import Interface, Parameter
from keras_ttrnn.maths.graph import streams
from keras_ttrnn.maths.graph.integers.forms import Form
from keras_ttrnn.maths.graph.integers.quantising import Quantised
from keras_ttrnn.maths.graph.nodes import Type
from keras_ttrnn.maths.graph.schedule import Graph, needed
from keras_ttrnn.targets.c import syntax


def sizes(api: Interface) -> Iterator[str]:
    def named(x: Parameter, kind: str) -> str:
        shape = x.port.shape[bool(x.node.clock) :]
        text = f"{'a step of ' * bool(x.node.clock)}`{x.name}`, the {kind} {_string(x.port.name)}"
        return text + f", as an array of {shape}" * (len(shape) > 1)

    for x in api.inputs:
        where = named(x, "input") if api.inputs[1:] else "a frame"
        about = f"The numbers in {where}."
        if x.node.type is Type.ID:
            about = f"The id{'s' * (x.node.size > 1)} in {where}, below "
            about += f"{api.graph.id_limit(x.node)}. Any other reads row 0 of the table."
        yield _define(about, x.size, str(x.node.size))
    for y in api.outputs:
        about = f"The numbers in {named(y, 'output') if api.outputs[1:] else 'an output'}."
        yield _define(about, y.size, str(y.node.size))


def delays(api: Interface, stream: Graph | None) -> Iterator[str]:
    """Say when a stream has each step of a sequence, unless that is at once."""
    if stream is None:
        return
    for y, (_, node, _) in zip(api.outputs, stream.outputs, strict=True):
        clocks = [x.clock for x in needed([node], within_loop=False) if x.clock]
        clock = node.clock or max(clocks, key=lambda x: x.delay, default=None)
        if clock and clock.changes:
            what = f"step k of `{y.name}`" if node.clock else f"step k of what `{y.name}` sums up"
            about = (
                f"In a stream, {what} is complete with frame DELAY + k * STRIDE, counted from 0."
            )
            if streams.looking_ahead(api.graph):
                about += " A stream has no end to pad, so only `run` has the last steps."
            yield _define(about, f"{y.stem}_DELAY", str(clock.delay))
            yield f"#define {y.stem}_STRIDE {clock.rate.denominator}"


def declarations(
    api: Interface, schema: Schema | None, integers: Quantised | None
) -> Iterator[str]:
    """Yield macros, each with its comment. A user's text appears only in string literals."""
    if integers:
        for x, form in zip(api.inputs, integers.inputs, strict=True):
            what = f"`{x.name}`" if api.inputs[1:] else "a frame"
            about = f"Number i of {what} is (reading - ZEROS[i]) / SCALES[i], clipped to +-32767."
            yield from [_form(about, x.stem, form)] if x.node.type is not Type.ID else []
        for y, form in zip(api.outputs, integers.outputs, strict=True):
            what = f"Number i of `{y.name}`" if api.outputs[1:] else "Output i"
            yield _form(f"{what} stands for ZEROS[i] + SCALES[i] times its integer.", y.stem, form)
    if schema:
        yield from _names(schema, api.macro, "INT16_MIN" if integers else "NAN")
        yield from _offsets(schema, api.macro, "in 64 bits" if integers else "in double")


def about_resets(graph: Graph, stream: Stream | None) -> str:
    if graph.window:
        return "The stream may go on for ever."
    return (
        stream.sentence()
        if stream
        else ("Reset before each sequence, unless the model was trained on streams without end.")
    )


def _form(about: str, name: str, form: Form) -> str:
    scales, zeros = (_list(map(repr, each.tolist())) for each in (form.scale, form.zero))
    text = _define(f"{about} Each scale is a power of two.", f"{name}_SCALES", scales)
    text += f"\n#define {name}_ZEROS {zeros}"
    if not np.ptp(form.scale) and not form.zero.any():
        text += "\n" + _define(
            "They are all the same.", f"{name}_SCALE", repr(float(form.scale[0]))
        )
    return text


def _names(schema: Schema, macro: str, gap: str) -> Iterator[str]:
    target, features = schema.target, schema.features
    if isinstance(schema.source, Table) and schema.source.window:
        about = "The rows that an answer is for. Step through them from the oldest."
        yield _define(about, f"{macro}_WINDOW", str(schema.source.window))
    if features:
        about = (
            "The numbers in a frame, in order. COLUMN=CATEGORY is 1 in a row of that category, and "
            f"else 0. Give {gap} for a gap, in all of its column's numbers: as in training, it "
            "takes the last value before it, or else a usual one."
        )
        if any(feature.period for feature in features):
            about += " The calendar counts from 0, in local time: 13:30 is 13.5, and Monday is 0."
        if ahead := max(feature.ahead for feature in features):
            about += f" COLUMN+{ahead} is the planned value of that column {ahead} row(s) later."
        if schema.shape[0] is None:
            about += f" A frame that is all {gap} is skipped."
        yield _define(about, f"{macro}_FEATURE_NAMES", _list(_string(f.name) for f in features))
    if target.classes:
        about = "The class whose probability each output is, in UTF-8."
        if isinstance(schema.source, Text):
            about += " A character's id is its place here. The last is for all others."
        yield _define(about, f"{macro}_CLASS_NAMES", _list(map(_string, map(str, target.classes))))
    else:
        about = "The numbers in an output, in order."
        yield _define(about, f"{macro}_OUTPUT_NAMES", _list(map(_string, target.outputs)))


def _offsets(schema: Schema, macro: str, how: str) -> Iterator[str]:
    if any(feature.offset for feature in schema.features):
        about = f"First subtract these from the readings, {how}, or their last digits are lost."
        offsets = _list(repr(float(feature.offset)) for feature in schema.features)
        yield _define(about, f"{macro}_FEATURE_OFFSETS", offsets)
    if offset := float(schema.target.offset):
        yield _define(f"Add this to each output, {how}.", f"{macro}_OUTPUT_OFFSET", f"({offset!r})")


def _define(comment: str, name: str, value: str) -> str:
    return f"{syntax.comment(comment)}\n#define {name} {value}"


def _list(values: Iterable[str]) -> str:
    rows = (f"    /* {index} */ {value}, \\\n" for index, value in enumerate(values))
    return f"{{ \\\n{''.join(rows)}}}"


def _string(text: str) -> str:
    """Spell in octal all that could end a literal or a comment, or start a trigraph."""
    spelled = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?*' else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")
    )
    return f'"{"".join(spelled)}"'
