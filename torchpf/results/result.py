"""What a run returns, and how it is saved."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchpf.results import datasets
from torchpf.results.forecast import Forecast
from torchpf.results.labels import Choice
from torchpf.results.saving import read_fields, write_fields
from torchpf.statespace.space.grid import Grid
from torchpf.support.files import PathLike

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """Estimates at the T observation times, as `assimilate` returns them.

    What a method cannot give is None.

    Attributes:
        mean, variance: `(*batch, T, d)`, taken before resampling.
        ess: `(*batch, T)`, the effective sample size, in samples.
        log_likelihood: `(*batch)`, of all the observations.
        log_likelihood_terms: `(*batch, T)`, which add up to it. A smoother puts each window's whole
            term last.
        particles, log_weights: the last ensemble `(*batch, M, d)`, and its normalised log-weights.
        covariance_factor: `(*batch, d, q)`, the last covariance of a method without particles.
        failed: `(*batch)`, the experiments that broke down. Their estimates are NaN from then on.
        diagnostics: tensors `(*batch, T)` by name, such as "iterations" and "converged".
        error: `(*batch, T)`, the RMS error of the mean over components, if a truth was given.
        path_mean: `(*batch, last step + 1, d)`, the mean at every step, with `keep=("path",)`.
            Between two observations it is given the later one too, except from `Var3D`.
        smoothed_mean, smoothed_variance: `(*batch, T, d)`, from `LocalImplicitFilter`: given the
            next `lag` observations too, or as many as there are.
        paths: `(*batch, K, T, d)`, equally likely whole paths, from `ParticleSmoother` and
            `infer.smooth`.
        particle_history, log_weight_history: `(*batch, T, M, d)` and `(*batch, T, M)`, with
            `keep=("particles",)`.
        steps, times, names: those of the observations, so `names` are of the k observed components.
        at: `(T,)`, the model times of a record that fits no grid, in float64 on the CPU.
        state_names: of the d components of `mean`, if the model has names.
        input_names: of the record's inputs, if it has any; u0, u1 and so on if they have no names.
        observed: `(*batch, T, k)`, the values of the record.
        predicted: `(*batch, T, k)`, the observation operator, or the mean of the observation's law,
            at `mean`. The estimate has already seen the value that it is compared with.
        predicted_variance: `(*batch, T, k)`, of the predicted values, without observation error. It
            is there if the sensors read components directly, or with `keep=("particles",)`.
        departures, rejected: `(*batch, T, k)`, from a method with `screen`: each value minus its
            forecast, in standard deviations, and whether it was left out for that.
        grid: the model's, if it has one.
        period: `(k,)`, of the observed components that are angles, and infinite for the others.
        bounds: `(2, d)`, the lowest and highest value of each component, infinite if it has none.
        seed: the seed that repeats the run.
        seconds: the CPU time that `assimilate` took, without logging and checkpoints. On a GPU, the
            real time.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> result = pf.assimilate(pf.problems.nile(), record, pf.SIR(500), seed=0)
        >>> result.mean.shape, result.ess.shape
        (torch.Size([100, 1]), torch.Size([100]))
    """

    mean: Tensor
    steps: Tensor
    failed: Tensor
    seed: int
    variance: Tensor | None = None
    ess: Tensor | None = None
    log_likelihood: Tensor | None = None
    log_likelihood_terms: Tensor | None = None
    particles: Tensor | None = None
    log_weights: Tensor | None = None
    covariance_factor: Tensor | None = None
    diagnostics: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    error: Tensor | None = None
    path_mean: Tensor | None = None
    particle_history: Tensor | None = None
    log_weight_history: Tensor | None = None
    times: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    seconds: float | None = None
    at: Tensor | None = None
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    observed: Tensor | None = None
    predicted: Tensor | None = None
    predicted_variance: Tensor | None = None
    period: Tensor | None = None
    bounds: Tensor | None = None
    smoothed_mean: Tensor | None = None
    smoothed_variance: Tensor | None = None
    paths: Tensor | None = None
    departures: Tensor | None = None
    rejected: Tensor | None = None
    grid: Grid | None = None

    def __repr__(self) -> str:
        held = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        return f"Result(shape={tuple(self.mean.shape)}, with {', '.join(held)})"

    def save(self, path: PathLike) -> None:
        """Write one file for `load` to read: netCDF if `path` ends in .nc, else PyTorch's kind."""
        write_fields(path, "result", vars(self))

    def to_xarray(self) -> "xarray.Dataset":
        """Return every tensor as a variable with named axes, on the observations' times.

        With a `grid`, each field is on its own axes: its mean as NAME, its variance as
        NAME_variance, its last ensemble as NAME_particles, and so on.
        """
        return datasets.to_dataset(vars(self))

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table by time, or by step if there are no times, and by experiment in a batch.

        Each component of the state has the columns NAME_mean, NAME_sd, NAME_smoothed_mean and
        NAME_smoothed_sd, and each observed one NAME_observed, NAME_predicted and NAME_predicted_sd.
        Then come ess, error, log_likelihood (each observation's term) and the diagnostics. What the
        result lacks has no column.

        Example:
            >>> record = pf.problems.nile_observations()
            >>> result = pf.assimilate(pf.problems.nile(), record, pf.SIR(500), seed=0)
            >>> result.to_dataframe().to_csv("estimates.csv")
        """
        from torchpf.results.dataframes import result_table

        return result_table(self)

    def rejections(self) -> "pandas.DataFrame":
        """Return a table of the values that `screen` left out: time, name, value and departure."""
        from torchpf.results.dataframes import rejection_table

        return rejection_table(self)

    def plot(
        self,
        components: Choice = None,
        observed: Choice = None,
        *,
        experiment: int | tuple[int, ...] | None = None,
        level: float = 0.9,
        truth: Any = None,
        select: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the state's mean and band, and under it the observed against the predicted values.

        With a `grid` it draws maps instead, unless single components or `observed` are chosen.

        Args:
            components, observed: which components of the state and of the record get a panel, by
                name or position. By default all do, or a few if there are over six. For maps,
                `components` names fields.
            experiment: which one of a batch to show. By default it is the first.
            level: the probability within a band. The state's band is between weighted quantiles if
                the particles were kept, and otherwise Gaussian, cut at the `bounds`.
            truth: true states to draw too: `(*batch, T, d)`, or `(T, d)` for this experiment.
            select: where to cut the maps, such as `{"time": "2024-05-01", "depth": 50}`. By default
                they show the last time and the first level.

        Returns:
            A matplotlib figure, whose `axes` are the panels. It does not belong to pyplot.

        Example:
            >>> record = pf.problems.nile_observations()
            >>> result = pf.assimilate(pf.problems.nile(), record, pf.SIR(500), seed=0)
            >>> result.plot(level=0.5).savefig("nile.png")
        """
        from torchpf.results.plotting.figures import plot_result

        return plot_result(self, components, observed, experiment, level, truth, select)


def load(path: PathLike) -> Any:
    """Read what `Result.save` or `Forecast.save` wrote. Loading runs no code from the file.

    Args:
        path: a file of either kind, from this release or an earlier one.

    Returns:
        The `Result` or the `Forecast`, on the CPU. A field that the file lacks is None.

    Example:
        >>> record = pf.problems.nile_observations()
        >>> pf.assimilate(pf.problems.nile(), record, pf.SIR(100), seed=0).save("nile.pt")
        >>> pf.load("nile.pt").seed
        0
    """
    kind, fields = read_fields(path)
    build = Forecast if kind == "forecast" else Result
    known = {field.name for field in dataclasses.fields(build)}
    return build(**{name: value for name, value in fields.items() if name in known})
