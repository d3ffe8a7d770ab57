"""Imports of optional dependencies, which say what to install."""

import importlib
from typing import Any


def optional(module: str, extra: str) -> Any:
    """Import a module, or raise an error that names the `extra` of hbjax that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        message = f"this needs {error.name}; install it with: pip install 'hbjax[{extra}]'"
        raise ModuleNotFoundError(message, name=error.name) from None
