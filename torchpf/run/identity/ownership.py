"""Which classes and functions are the user's own, and which are of an installed package."""

import contextlib
import functools
import inspect
import sys
import sysconfig
from typing import Any

PACKAGE = __name__.partition(".")[0]


def package_of(value: Any) -> str:
    return str(getattr(value, "__module__", None) or "builtins").partition(".")[0]


@functools.cache
def _is_installed_file(name: str) -> bool:
    standard = name.startswith((sysconfig.get_path("stdlib"), "<frozen"))
    return standard or "site-packages" in name or "dist-packages" in name


def is_installed(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if kind.__module__ == "__main__" or package_of(kind) == PACKAGE:
        return kind.__module__ != "__main__"
    built_in = package_of(kind) in (*sys.stdlib_module_names, "torch")
    return _is_installed_file(file) if file else built_in


def unwrapped(function: Any) -> Any:
    """The function under a method, and under a library's decorators."""
    function = function.__func__ if inspect.ismethod(function) else function
    function = function.py_func if hasattr(type(function), "py_func") else function
    return inspect.unwrap(function, stop=_is_own_code) if inspect.isroutine(function) else function


def _is_own_code(function: Any) -> bool:
    return (
        inspect.isfunction(function)
        and function.__globals__.get("__name__", "").partition(".")[0] != PACKAGE
        and not _is_installed_file(function.__code__.co_filename)
    )


def is_own_function(function: Any) -> bool:
    return _is_own_code(unwrapped(function))


def closure_of(function: Any) -> dict[str, Any]:
    values = {}
    if inspect.isfunction(function):
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # an empty cell
                values[name] = cell.cell_contents
    return values
