"""Import a library that only an extra installs."""

import importlib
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
