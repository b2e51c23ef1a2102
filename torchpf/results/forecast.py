"""What `forecast` returns."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchpf.results import datasets
from torchpf.results.labels import Choice
from torchpf.results.saving import write_fields
from torchpf.statespace.space.grid import Grid
from torchpf.support.files import PathLike

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """The law of the state at T later steps, as `forecast` returns it.

    Attributes:
        mean, variance: `(*batch, T, d)`.
        quantiles: `(Q, *batch, T, d)`, at the Q `levels`.
        particles, log_weights: the ensemble `(*batch, M, d)` at the last step, and `(*batch, M)`.
        particle_history, log_weight_history: the same at all T steps, with `keep=("particles",)`.
        state_names: of the d components, if the model has names.
        times: T labels, such as dates, for tables and plots.
        at: `(T,)`, the model times of a forecast that fits no grid, in float64 on the CPU.
        grid: the model's, if it has one.
        steps: `(T,)`, counted from step 0.
        levels: the Q probabilities of the quantiles.
        seed: the seed that repeats the forecast.

    Example:
        >>> model = pf.problems.nile()
        >>> result = pf.assimilate(model, pf.problems.nile_observations()[:9], pf.SIR(500), seed=0)
        >>> pf.forecast(model, result, [10, 11], seed=0).quantiles.shape
        torch.Size([3, 2, 1])
    """

    steps: Tensor
    mean: Tensor
    variance: Tensor
    levels: tuple[float, ...]
    quantiles: Tensor
    particles: Tensor
    log_weights: Tensor
    seed: int
    particle_history: Tensor | None = None
    log_weight_history: Tensor | None = None
    state_names: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    at: Tensor | None = None
    grid: Grid | None = None

    def __repr__(self) -> str:
        span = f"steps {int(self.steps[0])} to {int(self.steps[-1])}"
        if self.at is not None:
            span = f"at {float(self.at[0]):g} to {float(self.at[-1]):g}"
        levels = ", ".join(f"{level:g}" for level in self.levels)
        return f"Forecast(shape={tuple(self.mean.shape)}, {span}, quantiles at {levels})"

    def save(self, path: PathLike) -> None:
        """Write one file for `load` to read: netCDF if `path` ends in .nc, else PyTorch's kind."""
        write_fields(path, "forecast", vars(self))

    def to_xarray(self) -> "xarray.Dataset":
        """Return every tensor as a variable with named axes, as `Result.to_xarray` does."""
        return datasets.to_dataset(vars(self))

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table by time, or by step if there are no times, and by experiment in a batch.

        Each component has the columns NAME_mean, NAME_sd, and one such as NAME_q0.05 for each of
        the `levels`.
        """
        from torchpf.results.dataframes import forecast_table

        return forecast_table(self)

    def plot(
        self,
        components: Choice = None,
        *,
        experiment: int | tuple[int, ...] | None = None,
        level: float | None = None,
        truth: Any = None,
        select: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the mean, and bands between the quantiles; or with a `grid`, maps.

        Args:
            components, experiment, truth, select: as in `Result.plot`.
            level: draw only the central band of this probability. Its edges must be among the
                `levels`, unless the particles were kept.

        Returns:
            A matplotlib figure, whose `axes` are the panels. It does not belong to pyplot.
        """
        from torchpf.results.plotting.figures import plot_forecast

        return plot_forecast(self, components, experiment, level, truth, select)
