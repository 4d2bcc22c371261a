"""What the reports of `compare`, `find` and `evaluate` all say."""

import dataclasses
import functools
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.schema import Schema, Text
from keras_ttrnn.data.stored_schema import stream_of
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.engine.loop import engines_used
from keras_ttrnn.reporting import BaseReport

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=BaseReport | None)


def naming_engines(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Give the report that a function returns the engines that ran meanwhile."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        with engines_used() as engines:
            report = function(*args, **kwargs)
        if report is not None:
            report.engines = engines
        return report

    return run


def about_data(data: Dataset) -> dict[str, Any]:
    """Return what a program needs in order to feed a saved model, and to read its outputs."""
    return {
        "test_examples": len(data.test.y),
        "classes": data.schema.target.classes,
        "features": [feature.name for feature in data.schema.features],
        "notes": data.notes,
    }


def interval_lines(schema: Schema, coverage: float | None) -> list[str]:
    if not (share := schema.target.interval):
        return []
    return [f"The {100 * share:g}% interval holds {coverage:.1%} of the targets."]


def about_stream(model: keras.Model) -> dict[str, Any] | None:
    """Return what validation found of a model of a stream."""
    stream = stream_of(model)
    return {**dataclasses.asdict(stream), "is_endless": stream.is_endless} if stream else None


def next_commands(data: Dataset, model: Path, has_own_data: bool = True) -> str:
    path = shlex.quote(str(model))
    new = "PROMPT" if isinstance(data.schema.source, Text) else "DATA"
    lines = [f"keras-ttrnn predict {path} {new}"] * has_own_data
    lines += [f"keras-ttrnn listen {path} FILE"] * bool(data.backgrounds)
    return "\n".join(["Next:", *lines, f"keras-ttrnn export {path} --format c"])
