"""Packages that only some kinds of file need."""

import importlib
from types import ModuleType


def require(package: str, extra: str, source: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'Reading {source} needs {package}. In a clone of torchpf: pip install ".[{extra}]"'
        ) from error
