"""Independent truths in plain NumPy, and the checks that hold a method to them.

A Monte Carlo method runs as a batch of replicas on the same data. Their scatter gives the standard
error, so every tolerance is a number of standard errors plus the O(1 / particles) bias.
"""

import dataclasses
import warnings

import numpy as np
import torch
from scipy import stats

import torchpf as pf

SIGMAS = 5


@dataclasses.dataclass
class Exact:
    mean: np.ndarray  # (T, d)
    variance: np.ndarray  # (T, d)
    log_likelihood: float
    path_mean: np.ndarray | None = None  # (last step + 1, d)


class Linear(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.register_buffer("matrix", torch.tensor(matrix, dtype=torch.float64, device="cpu"))

    def forward(self, state):
        return state @ self.matrix.mT


def field(*rows):
    return dataclasses.field(default_factory=lambda: np.array(rows))


@dataclasses.dataclass
class LinearCase:
    """Asymmetric dynamics, correlated noise and errors, uneven steps and a missing value."""

    transition: np.ndarray = field([0.9, 0.3, 0.0], [-0.2, 0.8, 0.1], [0.1, 0.0, 0.7])
    noise_cov: np.ndarray = field([0.3, 0.1, 0.0], [0.1, 0.2, -0.05], [0.0, -0.05, 0.25])
    operator: np.ndarray = field([1.0, 0.0, 0.5], [0.0, 1.0, -0.3])
    error_cov: np.ndarray = field([0.8, 0.2], [0.2, 0.6])
    prior_mean: np.ndarray = field(1.0, -0.5, 0.3)
    prior_cov: np.ndarray = field([0.5, 0.1, 0.0], [0.1, 0.4, 0.1], [0.0, 0.1, 0.6])
    steps: tuple = (3, 5, 9, 12)
    values: np.ndarray = field([1.2, -1.4], [np.nan, -0.3], [-0.9, 0.6], [0.4, 1.1])

    def model(self):
        dim = len(self.transition)
        return pf.StateSpaceModel(
            pf.Gaussian(self.prior_mean, self.prior_cov),
            pf.Stepper(Linear(self.transition), dim, self.noise_cov, locations=range(dim)),
            pf.GaussianObservation(
                self.error_cov, self.operator, locations=range(len(self.operator))
            ),
        )

    def exact(self, window=1):
        """Condition the joint Gaussian of the whole path, `window` observations at a time."""
        dim, last = len(self.transition), self.steps[-1]
        powers = [np.linalg.matrix_power(self.transition, n) for n in range(last + 1)]
        response = np.block(
            [[powers[i - j] * (j <= i) for j in range(last + 1)] for i in range(last + 1)]
        )
        sources = np.kron(np.eye(last + 1), self.noise_cov)
        sources[:dim, :dim] = self.prior_cov
        mean, cov = response[:, :dim] @ self.prior_mean, response @ sources @ response.T
        path, variance = np.zeros((2, last + 1, dim))
        log_likelihood, done = 0.0, 0
        for number, (step, values) in enumerate(zip(self.steps, self.values, strict=True)):
            seen = ~np.isnan(values)
            if seen.any():
                rows = np.kron(np.eye(last + 1)[step], self.operator[seen])
                spread = rows @ cov @ rows.T + self.error_cov[np.ix_(seen, seen)]
                log_likelihood += stats.multivariate_normal(rows @ mean, spread).logpdf(
                    values[seen]
                )
                gain = np.linalg.solve(spread, rows @ cov).T
                mean, cov = mean + gain @ (values[seen] - rows @ mean), cov - gain @ rows @ cov
            if step == last or (window and (number + 1) % window == 0):
                path[done : step + 1] = mean.reshape(-1, dim)[done : step + 1]
                variance[done : step + 1] = np.diag(cov).reshape(-1, dim)[done : step + 1]
                done = step + 1
        return Exact(path[list(self.steps)], variance[list(self.steps)], log_likelihood, path)


def bend(x):
    return 0.7 * x + 0.9 * (torch.sin(x) if isinstance(x, torch.Tensor) else np.sin(x))


@dataclasses.dataclass
class ScalarCase:
    """A nonlinear scalar model, solved on a grid.

    `errors` is "student", "cauchy", "gaussian", "square" (y = x^2 + noise) or "poisson".
    """

    errors: str = "student"
    state_dependent: bool = False
    prior_mean: float = 0.3
    prior_variance: float = 0.5
    steps: tuple = (2, 3, 5)
    values: np.ndarray = field([1.0], [3.0], [2.0])

    def spread(self, x):
        return (0.3 + 0.1 * x**2 / (1 + x**2) * 3) ** 0.5 if self.state_dependent else 0.4**0.5

    def model(self):
        def drift(x):
            return bend(x) - x

        noise = {"diffusion": self.spread} if self.state_dependent else {"noise_cov": 0.4}
        observation = {
            "student": pf.StudentTObservation(4, 0.6),
            "cauchy": pf.CauchyObservation(0.5),
            "gaussian": pf.GaussianObservation(0.5),
            "square": pf.GaussianObservation(0.3, torch.square),
            "poisson": pf.DistributionObservation(
                lambda x: torch.distributions.Poisson((x / 2).exp())
            ),
        }[self.errors]
        dynamics = pf.SDE(drift, 1, dt=1.0, scheme="euler", **noise)
        prior = pf.Gaussian([self.prior_mean], self.prior_variance)
        return pf.StateSpaceModel(prior, dynamics, observation)

    def likelihood(self, x, y):
        return {
            "student": lambda: stats.t(4, x, 0.6).pdf(y),
            "cauchy": lambda: stats.cauchy(x, 0.5).pdf(y),
            "gaussian": lambda: stats.norm(x, 0.5**0.5).pdf(y),
            "square": lambda: stats.norm(x**2, 0.3**0.5).pdf(y),
            "poisson": lambda: stats.poisson(np.exp(x / 2)).pmf(y),
        }[self.errors]()

    def masses(self, window=1):
        """The grid, the posterior mass on it at each observation, and the log-likelihood."""
        x = np.linspace(-9, 9, 721)
        kernel = stats.norm(bend(x), self.spread(x)).pdf(x[:, None]) * (x[1] - x[0])
        mass = stats.norm(self.prior_mean, self.prior_variance**0.5).pdf(x) * (x[1] - x[0])
        return self.on_grid(x, mass, kernel, window)

    def on_grid(self, x, mass, kernel, window):
        masses, moves, log_likelihood = [], [], 0.0
        for gap, (y,) in zip(np.diff((0, *self.steps)), self.values, strict=True):
            moves.append(self.likelihood(x, y)[:, None] * np.linalg.matrix_power(kernel, gap))
            mass = moves[-1] @ mass
            log_likelihood += np.log(mass.sum())
            masses.append(mass := mass / mass.sum())
        future = np.ones_like(x)
        for number in reversed(range(len(masses))):
            if window and (number + 1) % window == 0:
                future = np.ones_like(x)
            masses[number] = masses[number] * future / (masses[number] @ future)
            future = future @ moves[number]
        return x, np.array(masses), log_likelihood

    def exact(self, window=1):
        x, masses, log_likelihood = self.masses(window)
        mean = masses @ x
        return Exact(mean[:, None], (masses @ x**2 - mean**2)[:, None], log_likelihood)


def replicated(case, replicas):
    return pf.Observations(np.tile(case.values, (replicas, 1, 1)), steps=case.steps)


def assert_within(name, estimates, exact, scale, bias):
    """The replicas' mean is near the exact value, by a tolerance tight enough to mean something."""
    estimates = estimates.detach().double().cpu().numpy()
    error = estimates.std(0, ddof=1) / len(estimates) ** 0.5
    tolerance = SIGMAS * error + bias * scale
    assert np.all(tolerance <= 0.3 * scale + 1e-9), (
        f"{name}: too noisy to test, {tolerance / scale}"
    )
    distance = np.abs(estimates.mean(0) - exact)
    assert np.all(distance <= tolerance + 1e-12), f"{name}: off by {distance}, allowed {tolerance}"


def allowed_bias(method, if_exact):
    """On a linear Gaussian model, in standard deviations."""
    method = getattr(method, "filter", method)
    sampled = hasattr(method, "particles") and not getattr(method, "carry_covariance", False)
    return 4 / method.particles if sampled else if_exact


def assert_matches(case, method, replicas=24, model=None, bias=None, path=True):
    """Hold a method to a case's exact mean, variance, log-likelihood and path. Returns its result.

    A method whose result lacks a variance or a log-likelihood is checked on the rest.
    """
    exact = case.exact(getattr(method, "window", 1))
    keep = ("path",) if path and exact.path_mean is not None else ()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.AssimilationWarning)
        observations = replicated(case, replicas)
        result = pf.assimilate(model or case.model(), observations, method, seed=0, keep=keep)
    if bias is None:
        bias = allowed_bias(method, 1e-6)
    deviation = np.sqrt(exact.variance)
    assert_within("mean", result.mean, exact.mean, deviation, bias)
    if result.variance is not None:
        assert_within("variance", result.variance, exact.variance, exact.variance, 2 * bias)
    if result.log_likelihood is not None:
        assert_within("log-likelihood", result.log_likelihood, exact.log_likelihood, 1, 2 * bias)
    if keep:
        assert_within("path", result.path_mean, exact.path_mean, deviation.max(), bias)
    return result
