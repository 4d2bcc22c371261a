"""Import on first use: a library that only an extra installs, or a part of the package."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


class MissingExtraError(ImportError):
    """A part of the package is used without the extra that it needs."""


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs `{error.name}`, which the extra `{extra}` installs. In a clone of "
            f'keras-ttrnn, run: pip install ".[{extra}]"'
        ) from error


def on_first_use(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`, given the module inside it that holds each name.

    A module that starts with a dot lies beside the package.
    """

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{modules[name]}", package), name)

    return get
