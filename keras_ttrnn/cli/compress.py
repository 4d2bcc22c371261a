"""Run `keras-ttrnn compress`."""

import argparse
import contextlib
import dataclasses
import shutil
from typing import Any

import tensorflow as tf

from keras_ttrnn.backend.compat import all_layers, input_structure, keras
from keras_ttrnn.cli.options import QUESTION_FLAGS, given
from keras_ttrnn.cli.result import Result
from keras_ttrnn.compression.compress import compress_and_report
from keras_ttrnn.compression.goal import Goal
from keras_ttrnn.compression.preparing.examples import BATCH_SIZE
from keras_ttrnn.data import sources
from keras_ttrnn.data.inputs import holds_arrays, load_inputs
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sampling import sample_batches
from keras_ttrnn.data.schema import Schema, Text
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.data.table.layout import Table
from keras_ttrnn.data.table.notes import listed
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.models.loading import load_model
from keras_ttrnn.output import files


def run(options: argparse.Namespace) -> Result:
    model, path = load_model(options.model), options.out or options.model.parent
    files.refuse_overwriting(options.model, path)
    if path.suffix != ".keras":
        path /= f"{options.model.stem}_tt.keras"
    for source in filter(None, (options.model, options.data)):
        files.refuse_overwriting(source, path)
    files.prepare_folder(path.parent)
    goal = given(options, "rank", "max_params", "tolerance", "max_error")
    data, notes = _inputs(options, model)
    if isinstance(data, tuple):
        with contextlib.suppress(ValueError):  # Its loss may be code that is not here.
            model = load_model(options.model, compile=True)
    checkpoints = path.with_name(f".{path.name}.partial") if options.out else None
    try:
        small, report = compress_and_report(
            model,
            Goal(**goal or {"max_params": max(1, model.count_params() // 10)}),
            data,
            **given(options, "layers", "cores", "steps"),
            folder=checkpoints,
        )
    except TypeError as error:  # The model is of a kind that cannot be copied.
        raise ValueError(str(error)) from error
    with files.replacing(path) as draft:
        small.save(str(draft))
    if checkpoints:
        shutil.rmtree(checkpoints, ignore_errors=True)
    results = {"path": str(path), **dataclasses.asdict(report), "notes": notes}
    return Result(results, [*notes, *report.blocks(), f"Saved {str(path)!r}."])


def _inputs(options: argparse.Namespace, model: Any) -> tuple[Any, list[str]]:
    """Return what to distil on, and sentences on how it was read."""
    flags = given(options, *QUESTION_FLAGS)
    if options.data is None:
        if flags:
            raise ValueError(f"--{next(iter(flags)).replace('_', '-')} needs --data.")
        return None, []
    if holds_arrays(options.data):
        sources.check_flags(Question(**flags), f"{str(options.data)!r} holds arrays")
        inputs, labels = load_inputs(options.data)
        return (inputs if labels is None else (inputs, labels)), []
    schema = schema_of(model)
    if schema and isinstance(schema.source, Table) and not flags:
        examples, which = sources.read(options.data, schema, labelled=False), ""
        x, notes = examples.x, examples.notes
    else:
        data, which = (
            sources.learn(options.data, options.seed, question=Question(**flags)),
            " training",
        )
        schema, x, notes = data.schema, data.train.x, data.notes
    batches = sample_batches(x, BATCH_SIZE, options.seed)
    steps = {batch.shape[1] for batch in batches}
    shape = (steps.pop() if len(steps) == 1 else None, *batches[0].shape[2:])
    _check_fit(model, schema, shape)
    # Compression takes no padding, but a dataset's batches may differ in length.
    spec = tf.TensorSpec((None, *shape), batches[0].dtype)
    note = f"Sampled {sum(map(len, batches)):,} of the {len(x):,}{which} examples."
    return tf.data.Dataset.from_generator(lambda: batches, output_signature=spec), [*notes, note]


def _check_fit(model: Any, schema: Schema, shape: tuple[int | None, ...]) -> None:
    if (inputs := input_structure(model)) is None:
        return  # Compression says what such a model lacks.
    wanted = [tuple(tensor.shape[1:]) for tensor in tf.nest.flatten(inputs)]
    if wanted[1:] or not tf.TensorShape(shape).is_subtype_of(tf.TensorShape(wanted[0])):
        names = [feature.name for feature in schema.features]
        features = f" Its features are {listed(names)}." if names else ""
        raise ValueError(
            f"MODEL takes examples of the shape {' and '.join(map(str, wanted))}, but --data gives "
            f"{shape}.{features} Give the data and the flags that MODEL was trained with."
        )
    embeddings = keras.layers.Embedding, TTEmbedding
    sizes = [layer.input_dim for layer in all_layers(model) if isinstance(layer, embeddings)]
    if isinstance(schema.source, Text) and len(schema.target.classes) not in sizes:
        raise ValueError(
            f"--data was read as text of {len(schema.target.classes):,} kinds of character, but "
            "MODEL has no embedding of that many. Give the text that it was trained on, or its "
            "ids as .npy."
        )
