"""What `infer.sample` returns."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpf.results import datasets
from torchpf.results.inference import chain_datasets
from torchpf.results.inference.convergence import Convergence, convergence_of
from torchpf.results.labels import Choice
from torchpf.support.checks import check_number
from torchpf.support.files import PathLike, write_archive
from torchpf.support.names import by_element

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior:
    """Draws of the parameters from C chains, N of each, as `sample` returns them.

    Attributes:
        samples: `(C, N, *shape)` by key.
        log_likelihood: `(C, N)`, the filter's estimate with which each draw was accepted.
        accepted: `(C, N)`, whether the chain moved there.
        likelihood_sd: the log-likelihood's standard deviation between runs, where the chains ended.
        seed: the seed that repeats the run.
        seconds: the CPU time that it took.

    Example:
        >>> model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
        >>> priors = {"noise_cov.variance": torch.distributions.LogNormal(7.0, 1.0)}
        >>> posterior = pf.infer.sample(model, record, priors, pf.SIR(100), draws=10, warmup=10)
        >>> posterior.samples["noise_cov.variance"].shape
        torch.Size([8, 10])
    """

    samples: dict[str, Tensor]
    log_likelihood: Tensor
    accepted: Tensor
    likelihood_sd: float
    seed: int
    seconds: float

    def __repr__(self) -> str:
        chains, draws = self.accepted.shape
        return f"Posterior({', '.join(self.samples)}; {chains} chains of {draws} draws)"

    @property
    def acceptance(self) -> Tensor:
        """The share `(C,)` of its moves that each chain accepted."""
        return self.accepted.double().mean(1)

    @property
    def r_hat(self) -> dict[str, Tensor]:
        """`(*shape)` by key. It is near 1 if the halves of all chains agree."""
        return self._by_key("r_hat")

    @property
    def effective_draws(self) -> dict[str, Tensor]:
        """How many independent draws all the chains are worth, `(*shape)` by key."""
        return self._by_key("effective_draws")

    def _by_key(self, name: str) -> dict[str, Tensor]:
        def figures(draws: Tensor) -> Tensor:
            numbers = draws.reshape(*draws.shape[:2], -1).unbind(-1)
            found = [getattr(convergence_of(each), name) for each in numbers]
            return draws.new_tensor(found).view(draws.shape[2:])

        return {key: figures(draws) for key, draws in self.samples.items()}

    def summary(self, level: float = 0.9) -> "pandas.DataFrame":
        """Return a row for each number: mean, sd, median, an interval, r_hat and effective_draws.

        Args:
            level: the probability between the columns low and high.
        """
        import pandas

        check_number("level", level, 0, 1)
        shares = torch.tensor([(1 - level) / 2, 0.5, (1 + level) / 2], dtype=torch.float64)
        rows = {}
        for name, draws in by_element(self.samples, 2).items():
            draws = draws.cpu().double()
            figures = [draws.mean(), draws.std(), *draws.quantile(shares.cpu())]
            rows[name] = [*map(float, figures), *convergence_of(draws)]
        columns = ["mean", "sd", "low", "median", "high", *Convergence._fields]
        return pandas.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    def plot(self, parameters: Choice = None, *, level: float = 0.9) -> "Figure":
        """Return a figure of each number's chains, and beside them its histogram with an interval.

        Args:
            parameters: which to show, by name or position. By default, the first eight.
            level: the probability within that interval.
        """
        from torchpf.results.plotting.inference_figures import plot_posterior

        return plot_posterior(self, parameters, level)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the samples on the axes chain and draw, as ArviZ takes them."""
        return chain_datasets.samples_dataset(self.samples)

    def save(self, path: PathLike) -> None:
        """Write one file for `infer.load`. If `path` ends in .nc, ArviZ opens it too."""
        fields: dict[str, Any] = vars(self)
        if Path(path).suffix.lower() in datasets.SUFFIXES:
            chain_datasets.write(path, fields)
        else:
            write_archive(path, "posterior", fields)
