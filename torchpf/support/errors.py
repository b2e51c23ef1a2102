"""The package's error and warning types."""

import inspect
import warnings


class AssimilationError(RuntimeError):
    """A run broke down: every weight vanished, or the estimate is no longer finite."""


class AssimilationWarning(UserWarning):
    """A run finished, but its result should not be trusted without a look."""


def warn_caller(message: str, category: type[Warning] = AssimilationWarning) -> None:
    """Warn at the user's line that called into the package, however deep this call is."""
    wrappers = "torchpf.", "contextlib", "torch.utils._contextlib", "torch.nn.modules.module"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(wrappers):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
