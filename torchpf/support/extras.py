"""The packages for netCDF, which only some users install."""

import importlib
from typing import Any


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}: run `pip install xarray netCDF4`") from error
