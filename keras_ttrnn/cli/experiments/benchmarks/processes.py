"""Measure in a process of its own."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar
from unittest import mock

from keras_ttrnn.layers.backend.devices import usable_cores

Result = TypeVar("Result")


def run_apart(work: Callable[..., Result], *arguments: object, **environment: str) -> Result:
    with (
        mock.patch.dict(os.environ, environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(work, *arguments).result()


def run_on_each_core(
    work: Callable[..., Result], jobs: Sequence[Sequence[Any]]
) -> Iterator[Result]:
    """Yield the result for each job's arguments. A new process for each frees its compiled code."""
    one_thread = {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "1"}
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, one_thread),
        ProcessPoolExecutor(usable_cores(), context, max_tasks_per_child=1) as pool,
    ):
        yield from pool.map(work, *zip(*jobs, strict=True))
