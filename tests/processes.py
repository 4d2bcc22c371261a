"""Run Python code in a process that has never seen the package, a model or a test.

Importing TensorFlow and Keras takes longer than most of that code. So where it is safe, each such
process is forked from a server that has imported them and done nothing else.
"""

import contextlib
import gc
import multiprocessing
import os
import resource
import sys
import tempfile
from pathlib import Path
from unittest import mock

_SECONDS = 600


@contextlib.contextmanager
def started(code, *arguments, cwd=None, env=None):
    """Start the code, and yield a function that waits for its success and returns what it printed.

    The process has the variables `env`, but TensorFlow and Keras were imported with ours.
    """
    from keras_ttrnn.layers.backend.compat import keras

    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload(["tensorflow", keras.__name__])
    with tempfile.TemporaryDirectory() as folder:
        out, errors = Path(folder, "out"), Path(folder, "errors")
        place = cwd or Path.cwd(), dict(env or os.environ), out, errors
        process = context.Process(target=_run, args=(code, list(map(str, arguments)), *place))

        def printed():
            process.join(_SECONDS)
            assert process.exitcode == 0, errors.read_text()
            return out.read_text()

        process.start()
        try:
            yield printed
        finally:
            process.kill()
            process.join()


def _run(code, arguments, cwd, env, out, errors):
    for descriptor, path in ((1, out), (2, errors)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["-c", *arguments]
    gc.freeze()  # A collection would copy every page that is shared with the server.
    exec(code, {"__name__": "__main__"})


def run_forked(code, *arguments, **options):
    """Run code in a new process that has TensorFlow and Keras, and return what it prints."""
    with started(code, *arguments, **options) as printed:
        return printed()


@contextlib.contextmanager
def interrupted_after_a_checkpoint():
    """Raise what Ctrl-C does, as soon as a training run has saved a checkpoint."""
    from keras_ttrnn.models.training import Checkpoint

    save = Checkpoint.save

    def save_and_stop(checkpoint, path):
        save(checkpoint, path)
        raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "save", save_and_stop):
        yield


@contextlib.contextmanager
def files_of_at_most(size):
    """Make this process's writes fail beyond that many bytes of a file, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
