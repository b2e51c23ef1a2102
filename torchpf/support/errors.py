"""The package's error and warning types."""

import inspect
import warnings


class AssimilationError(RuntimeError):
    """A run broke down: every weight vanished, or the estimate is no longer finite.

    The message names the observation at fault and the cause. With `on_failure="mask"`, a run marks
    the experiment in `Result.failed` and goes on instead.

    Example:
        >>> model = pf.problems.nile()
        >>> model.observation = pf.DistributionObservation(torch.distributions.Poisson)
        >>> try:
        ...     pf.assimilate(model, pf.Observations([-1.0]), pf.SIR(100), seed=0)
        ... except pf.AssimilationError:
        ...     print("no state gives a negative count")
        no state gives a negative count
    """


class AssimilationWarning(UserWarning):
    """A run finished, but its result should not be trusted without a look.

    The message says what happened, where, and what to try. The example makes it an error.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", pf.AssimilationWarning)
    """


def warn_caller(message: str, category: type[Warning] = AssimilationWarning) -> None:
    """Warn at the user's line that called into the package, however deep this call is."""
    wrappers = "torchpf.", "contextlib", "torch.utils._contextlib", "torch.nn.modules.module"
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(wrappers):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
