"""A linear model with inputs and errors that differ by experiment and by row, solved in NumPy."""

import dataclasses
import math
import warnings

import numpy as np
import oracles
import torch
from scipy import linalg, stats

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
    """x' = A x + B u + noise, and y = H x + D u + errors with their own sd, correlated alike."""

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
        sensors = self.sensors(experiment, self.steps)
        return condition(self.prior_mean, self.prior_cov, moves, sensors, window)

    def sensors(self, experiment, steps):
        own = np.sqrt(np.diag(self.error_cov))
        covs = [self.error_cov * np.outer(sd / own, sd / own) for sd in self.sd[experiment]]
        series = steps, self.offsets(experiment), covs, self.all_values[experiment]
        return [(step, self.operator, *rest) for step, *rest in zip(*series, strict=True)]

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


@dataclasses.dataclass
class IrregularCase(DrivenCase):
    """dx = ((A - I) x + B u) dt + noise, seen at times that fit no grid of `dt`."""

    at: tuple = (0.0, 0.9, 0.93, 2.55)
    steps: tuple = (1, 2, 3, 4)  # each observation has its own row of inputs
    dt: float = 0.4

    def solve(self, experiment, window=1):
        moves, steps, drift = [], [], self.transition - np.eye(3)
        for gap, row in zip(np.diff((0, *self.at)), self.inputs[experiment], strict=False):
            for _ in range(count := int(np.ceil(gap / self.dt))):
                length = gap / count  # RK4 is the Taylor series up to the fourth power
                series = sum(
                    np.linalg.matrix_power(drift, n) * length ** (n + 1) / math.factorial(n + 1)
                    for n in range(4)
                )
                noise_cov = self.noise_cov * length
                moves.append((np.eye(3) + series @ drift, series @ self.control @ row, noise_cov))
            steps.append(len(moves))
        return condition(
            self.prior_mean, self.prior_cov, moves, self.sensors(experiment, steps), window
        )

    def model(self):
        model, drift = super().model(), Driven(self.transition - np.eye(3), self.control)
        model.dynamics = pf.SDE(
            drift, 3, self.dt, self.noise_cov, locations=range(3), with_inputs=True
        )
        return model

    def record(self, replicas=None):
        record = super().record(replicas)
        return record.replace(at=self.at, inputs=record.inputs[..., : len(self.at), :])


def case_for(method, kind=DrivenCase, **settings):
    """`OptimalProposal` adapts only under a matrix, which cannot take inputs."""
    plain = isinstance(method, pf.OptimalProposal) and method.adapted
    return kind(**settings | ({"feedthrough": None} if plain else {}))


def slow_fast_model(case, dt=1.0, through_fast=True):
    """A case with A = I. Its fast variables settle at D u, and may bring that to the sensors."""
    control, feedthrough, operator = map(
        torch.tensor, (case.control, case.feedthrough, case.operator)
    )
    dynamics = pf.SlowFast(
        lambda x, z, u: u @ control.mT,
        lambda x, z, u: u @ feedthrough.mT - z,
        *(3, 2, dt, dt, case.noise_cov),
        macro_steps=2,
        skip=20,
        window=1,
        with_inputs=True,
    )
    prior = pf.Gaussian([*case.prior_mean, 0, 0], linalg.block_diag(case.prior_cov, np.eye(2)))
    sensors = torch.cat([operator, torch.eye(2) * through_fast], 1)
    if not through_fast:
        sensors = Driven(sensors.numpy(), case.feedthrough)
    return pf.StateSpaceModel(
        prior,
        dynamics,
        pf.GaussianObservation(case.error_cov, sensors, with_inputs=not through_fast),
    )


def assert_each_matches(model, record, method, solve, path=True, **options):
    """Hold a run on the batch `(replicas, experiments)` to `solve(experiment, window)`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.AssimilationWarning)
        keep = ("path",) if path else ()
        result = pf.assimilate(model, record, method, seed=0, keep=keep, **options)
    bias = oracles.allowed_bias(method, 1e-5)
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
