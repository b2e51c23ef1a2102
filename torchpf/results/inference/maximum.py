"""What `infer.maximize` returns."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchpf.results.datasets import SUFFIXES
from torchpf.support.files import PathLike, write_archive
from torchpf.support.names import by_element

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Maximum:
    """The most likely parameters that any of S starts has found, as `maximize` returns them.

    Attributes:
        parameters: `(*shape)` by key, of the best start.
        log_likelihood, standard_error: there, from runs that had no part in the choice.
        ends: `(S, *shape)` by key, where each start ended.
        end_log_likelihoods: `(S, 2)`, the value and the standard error at each of those.
        trace: `(S, passes + gradient steps)`, the log-likelihood along the way. In a pass it is
            that of parameters in motion. It is NaN for a start that took no gradient steps.
        intervals: the lowest and the highest value of each profiled number, at `level`.
        profiles: `(N, 3)` for each of those: a value, its log-likelihood and its standard error.
        seed: the seed that repeats the run.
        seconds: the CPU time that it took.
        level: the confidence of those intervals.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> best = pf.infer.maximize(model, record, priors, pf.SIR(100), passes=3, gradient_steps=0)
        >>> best.save("maximum.pt")
    """

    parameters: dict[str, Tensor]
    log_likelihood: float
    standard_error: float
    ends: dict[str, Tensor]
    end_log_likelihoods: Tensor
    trace: Tensor
    intervals: dict[str, tuple[float, float]]
    profiles: dict[str, Tensor]
    level: float
    seed: int
    seconds: float

    def __repr__(self) -> str:
        value = f"{self.log_likelihood:.2f} ± {self.standard_error:.2f}"
        return f"Maximum({', '.join(self.parameters)}; log-likelihood {value})"

    def summary(self) -> "pandas.DataFrame":
        """Return a row for each number: its estimate, and low and high if any was profiled."""
        import pandas

        rows = {
            name: [float(value), *self.intervals.get(name, (math.nan, math.nan))]
            for name, value in by_element(self.parameters, 0).items()
        }
        table = pandas.DataFrame.from_dict(rows, "index", columns=["estimate", "low", "high"])
        return (table if self.intervals else table[["estimate"]]).rename_axis("parameter")

    def plot(self) -> "Figure":
        """Return a figure of how the likelihood of each start rose, and of each profile."""
        from torchpf.results.plotting.inference_figures import plot_maximum

        return plot_maximum(self)

    def save(self, path: PathLike) -> None:
        """Write one file of PyTorch's kind at `path`, for `infer.load`."""
        if Path(path).suffix.lower() in SUFFIXES:
            raise ValueError(f"a maximum is not saved as netCDF: end {path} in .pt")
        write_archive(path, "maximum", vars(self))
