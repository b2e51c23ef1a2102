"""A linear model with inputs and errors that differ by experiment and by row, solved in NumPy."""

import dataclasses
import warnings

import numpy as np
import oracles
import torch
from scipy import stats

import torchpf as pf

EXPERIMENTS = 3


class Driven(torch.nn.Module):
    def __init__(self, matrix, control):
        super().__init__()
        self.register_buffer("matrix", torch.tensor(matrix, dtype=torch.float64, device="cpu"))
        self.register_buffer("control", torch.tensor(control, dtype=torch.float64, device="cpu"))

    def forward(self, state, inputs):
        assert inputs.shape[:-1] == state.shape[:-1]
        return state @ self.matrix.mT + inputs @ self.control.mT


def condition(mean, cov, moves, sensors, window):
    """The moments of a linear Gaussian path, given `window` observations at a time.

    `moves` holds (A, b, Q) for each step, and `sensors` (step, H, offset, R, values).
    """
    dim = len(mean)
    for matrix, shift, noise_cov in moves:
        link = matrix @ cov[-dim:]
        cov = np.block([[cov, link.T], [link, link[:, -dim:] @ matrix.T + noise_cov]])
        mean = np.concatenate([mean, matrix @ mean[-dim:] + shift])
    path, variance = np.zeros((2, len(moves) + 1, dim))
    log_likelihood, done = 0.0, 0
    for number, (step, operator, offset, error_cov, values) in enumerate(sensors):
        if (seen := ~np.isnan(values)).any():
            rows = np.kron(np.eye(len(path))[step], operator[seen])
            spread = rows @ cov @ rows.T + error_cov[np.ix_(seen, seen)]
            residual = values[seen] - offset[seen] - rows @ mean
            log_likelihood += stats.multivariate_normal(0 * residual, spread).logpdf(residual)
            gain = np.linalg.solve(spread, rows @ cov).T
            mean, cov = mean + gain @ residual, cov - gain @ rows @ cov
        if number == len(sensors) - 1 or (window and (number + 1) % window == 0):
            path[done : step + 1] = mean.reshape(-1, dim)[done : step + 1]
            variance[done : step + 1] = np.diag(cov).reshape(-1, dim)[done : step + 1]
            done = step + 1
    steps = [each[0] for each in sensors]
    return oracles.Exact(path[steps], variance[steps], log_likelihood, path)


@dataclasses.dataclass
class DrivenCase(oracles.LinearCase):
    """x' = A x + B u + noise, and y = H x + D u + errors with their own sd and fixed correlation."""

    control: np.ndarray = oracles.field([0.6, 0.0], [-0.3, 0.5], [0.2, 0.4])
    feedthrough: np.ndarray | None = oracles.field([0.0, 0.7], [-0.5, 0.2])
    steps: tuple = (0, 3, 4, 8)
    shared_inputs: bool = False
    noisy: bool = True

    def __post_init__(self):
        rng = np.random.default_rng(1)
        self.inputs = 1.5 * rng.normal(size=(EXPERIMENTS, self.steps[-1] + 2, 2))
        self.inputs[:] = self.inputs[0] if self.shared_inputs else self.inputs
        self.sd = rng.uniform(0.7, 1.8, (EXPERIMENTS, len(self.steps), 2))
        self.noise_cov = self.noise_cov * self.noisy
        # Values near each experiment's own free run, so that plain particles can reach them.
        self.all_values = np.full_like(self.sd, np.nan)
        for number in range(EXPERIMENTS):
            free = self.solve(number).mean @ self.operator.T + self.offsets(number)
            self.all_values[number] = free + 0.7 * rng.normal(size=free.shape)
        self.all_values[1, 1, 0] = self.all_values[2, 2] = np.nan

    def offsets(self, experiment):
        rows = self.inputs[experiment, np.maximum(np.array(self.steps) - 1, 0)]
        return 0 * rows if self.feedthrough is None else rows @ self.feedthrough.T

    def solve(self, experiment, window=1):
        rows = self.inputs[experiment, : self.steps[-1]]
        moves = [(self.transition, self.control @ row, self.noise_cov) for row in rows]
        own = np.sqrt(np.diag(self.error_cov))
        covs = [self.error_cov * np.outer(sd / own, sd / own) for sd in self.sd[experiment]]
        series = self.steps, self.offsets(experiment), covs, self.all_values[experiment]
        sensors = [(step, self.operator, *rest) for step, *rest in zip(*series, strict=True)]
        return condition(self.prior_mean, self.prior_cov, moves, sensors, window)

    def model(self, **options):
        step, fed = Driven(self.transition, self.control), self.feedthrough is not None
        operator = Driven(self.operator, self.feedthrough) if fed else self.operator
        return pf.StateSpaceModel(
            pf.Gaussian(self.prior_mean, self.prior_cov),
            pf.Stepper(step, 3, self.noise_cov, locations=range(3), with_inputs=True, **options),
            pf.GaussianObservation(self.error_cov, operator, locations=range(2), with_inputs=fed),
        )

    def record(self, replicas=None):
        """The experiments, or with `replicas` the batch `(replicas, experiments)`."""
        tiled = (lambda x: x) if replicas is None else lambda x: np.tile(x, (replicas, 1, 1, 1))
        inputs = self.inputs[0] if self.shared_inputs else tiled(self.inputs)
        values, sd = tiled(self.all_values), tiled(self.sd)
        return pf.Observations(values, steps=self.steps, inputs=inputs, sd=sd)


def assert_each_matches(model, record, method, solve, path=True, **options):
    """Hold a run on the batch `(replicas, experiments)` to `solve(experiment, window)`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.AssimilationWarning)
        keep = ("path",) if path else ()
        result = pf.assimilate(model, record, method, seed=0, keep=keep, **options)
    bias = 4 / method.particles if hasattr(method, "particles") else 1e-5
    for experiment in range(record.batch[1]):
        exact = solve(experiment, method.window)
        deviation, own = np.sqrt(exact.variance), (slice(None), experiment)
        oracles.assert_within("mean", result.mean[own], exact.mean, deviation, bias)
        variance, total = result.variance[own], result.log_likelihood[own]
        oracles.assert_within("variance", variance, exact.variance, exact.variance, 2 * bias)
        oracles.assert_within("log-likelihood", total, exact.log_likelihood, 1, 2 * bias)
        if path and not isinstance(method, pf.Var3D):  # its path is not corrected
            oracles.assert_within(
                "path", result.path_mean[own], exact.path_mean, deviation.max(), bias
            )
    return result
