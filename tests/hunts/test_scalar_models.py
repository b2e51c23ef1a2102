"""Scalar nonlinear models with several modes, bounded and heavy-tailed errors, against a grid."""

import dataclasses

import hunting
import numpy as np
import torch
from oracles import Exact
from scipy import stats
from torch import distributions

import torchpf as pf

# Where the cost has a kink, minimisers use all their iterations, so some here get fewer.
SAMPLERS = {
    "SIR": pf.SIR(4000),
    "GuidedSIR": pf.GuidedSIR(4000),
    "OptimalProposal": pf.OptimalProposal(2000),
    "NudgingFilter": pf.NudgingFilter(2000),
    "BootstrapSmoother": pf.BootstrapSmoother(20_000),
    "ImplicitFilter": pf.ImplicitFilter(200, 5, minimizer=pf.GaussNewton(0.01, 15)),
    "ImplicitFilter-random": pf.ImplicitFilter(
        200, 3, pf.RandomMap(), pf.GaussNewton(0.01, 15), variables="noise"
    ),
    "ImplicitSmoother": pf.ImplicitSmoother(2000),
}
# These take the posterior for a Gaussian. They must say so when they are grossly off.
GAUSSIAN = {
    "KalmanFilter": pf.KalmanFilter(),
    "KalmanSmoother": pf.KalmanSmoother(),
    "Var3D": pf.Var3D(),
    "WeakVar4D": pf.WeakVar4D(minimizer=pf.LBFGS(1e-6, 30)),
    "EnKF": pf.EnKF(400),
    "ETKF": pf.ETKF(200),
}
GROSS_MEAN, GROSS_VARIANCE, GROSS_LIKELIHOOD = 1.0, np.log(4), 1.0  # the last for each observation
NEED_GAUSSIAN_ERRORS = {"OptimalProposal", "NudgingFilter", *GAUSSIAN} - {"Var3D", "WeakVar4D"}

# Each takes the state, a number between 0 and 1, and NumPy or torch.
DYNAMICS = {
    "nearly linear": lambda x, c, xp: (0.5 + 0.4 * c) * x + 0.1 * xp.sin(x),
    "two wells": lambda x, c, xp: 0.7 * x + (0.3 + 0.3 * c) * xp.tanh(3 * x),
    "folding": lambda x, c, xp: (1 + c) * xp.cos(1.3 * x),
    "growth": lambda x, c, xp: x / 2 + (1 + 2 * c) * x / (1 + 4 * x**2),
    "threshold": lambda x, c, xp: xp.where(x > c, 0.3 * x - 1.5, 0.8 * x),
}
SENSORS = {
    "direct": None,
    "square": lambda x, xp: x**2,
    "absolute": lambda x, xp: xp.abs(x - 0.3),
    "wave": lambda x, xp: xp.sin(2 * x),
    "saturating": lambda x, xp: xp.tanh(x),
}
# SciPy's law of a value, and torchpf's, from the sensor's reading and a scale.
ERRORS = {
    "Gaussian": (stats.norm, lambda h, s: pf.GaussianObservation(s**2, h, locations=[0.0])),
    "Student": (lambda x, s: stats.t(10, x, s), lambda h, s: pf.StudentTObservation(10, s, h)),
    "Cauchy": (stats.cauchy, lambda h, s: pf.CauchyObservation(s, h)),
    "uniform": (
        lambda x, s: stats.uniform(x - s, 2 * s),
        lambda h, s: law(h, lambda x: distributions.Uniform(x - s, x + s)),
    ),
    "Laplace": (stats.laplace, lambda h, s: law(h, lambda x: distributions.Laplace(x, s))),
    "log-normal": (
        lambda x, s: stats.lognorm(s, scale=np.exp(x)),
        lambda h, s: law(h, lambda x: distributions.LogNormal(x, s)),
    ),
    "Poisson": (  # the rate can be negative, which has no likelihood
        lambda x, s: stats.poisson((x + 1) / s),
        lambda h, s: law(h, lambda x: distributions.Poisson((x + 1) / s)),
    ),
}


def law(sensor, family):
    return pf.DistributionObservation(lambda x: family(sensor(x) if sensor else x))


@dataclasses.dataclass
class Case:
    dynamics: str
    constant: float
    noise: float  # a standard deviation, as is `spread`
    sensor: str
    errors: str
    scale: float
    bounded: bool  # the prior is uniform
    centre: float
    spread: float
    steps: list
    values: list = None

    def step(self, x, xp=np):
        return DYNAMICS[self.dynamics](x, self.constant, xp)

    def law(self, x):
        sensor = SENSORS[self.sensor]
        return ERRORS[self.errors][0](sensor(x, np) if sensor else x, self.scale)

    def prior(self):
        if self.bounded:
            return stats.uniform(self.centre - 2 * self.spread, 4 * self.spread)
        return stats.norm(self.centre, self.spread)

    def model(self):
        prior, sensor = pf.Gaussian([self.centre], self.spread**2), SENSORS[self.sensor]
        if self.bounded:
            prior = distributions.Uniform(*torch.tensor(self.prior().support()))
        dynamics = pf.Stepper(lambda x: self.step(x, torch), 1, self.noise**2, locations=[0.0])
        observation = ERRORS[self.errors][1](sensor and (lambda x: sensor(x, torch)), self.scale)
        return pf.StateSpaceModel(prior, dynamics, observation)

    def likelihood(self, x, value):
        law = self.law(x)
        return np.nan_to_num(law.pmf(value) if self.errors == "Poisson" else law.pdf(value))

    def exact(self):
        """The filter and the smoother, each with its kurtosis and core variance `(T, 1)`."""
        if self.noise:
            x = np.linspace(-7, 7, 1401)
            kernel = np.exp(-(((x[:, None] - self.step(x)) / self.noise) ** 2) / 2)
            kernel /= kernel.sum(0)
            within = x[:, None] + np.linspace(-0.45, 0.45, 10) * (x[1] - x[0])
            mass = self.prior().pdf(within).mean(1)
        else:  # the points of the grid move instead
            x, kernel = self.prior().ppf((np.arange(200_000) + 0.5) / 200_000), None
            mass = np.ones_like(x)
        mass, log_likelihood, past = mass / mass.sum(), 0.0, []
        for gap, value in zip(np.diff([0, *self.steps]), self.values, strict=True):
            for _ in range(gap):
                x, mass = (x, kernel @ mass) if self.noise else (self.step(x), mass)
            fit = self.likelihood(within if self.noise else x[:, None], value).mean(1)
            log_likelihood += np.log(mass @ fit)
            mass = mass * fit / (mass @ fit)
            past.append((x, mass, fit, gap))
        filtered, smoothed, future = [], [], np.ones_like(x)
        for x, mass, fit, gap in reversed(past):
            filtered.insert(0, moments(x, mass))
            smoothed.insert(0, moments(x, mass * future / (mass @ future)))
            future = future * fit
            for _ in range(gap if self.noise else 0):
                future = future @ kernel
        tables = (np.array(each).T[..., None] for each in (filtered, smoothed))
        return [(Exact(*table[:2], log_likelihood), *table[2:]) for table in tables]


def moments(x, mass):
    mean = mass @ x
    variance = mass @ (x - mean) ** 2
    # No method claims to find a distant mode with 1% of the mass, though it may set the variance.
    order = np.argsort(np.abs(x - mean))
    central = order[np.cumsum(mass[order]) - mass[order] < 0.99]
    core = np.cov(x[central], aweights=mass[central], ddof=0)
    return mean, variance, mass @ (x - mean) ** 4 / variance**2, min(core, variance)


def draw(number):
    random = np.random.default_rng([2, number])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def pick(names, usual):
        return usual if random.random() < 0.4 else str(random.choice(list(names)))

    steps = np.cumsum(random.choice([1, 1, 2, 3, 8], random.integers(1, 4))).tolist()
    if hunting.is_ordinary(number):
        errors = pick(["Gaussian", "Student", "log-normal"], "Gaussian")
        kind = "nearly linear", random.random(), between(0.4, 0.8), "direct", errors
        case = Case(*kind, between(0.6, 1.5), False, random.normal(), between(0.5, 1), steps)
    else:
        noise = between(0.05, 0.7) if random.random() < 0.85 else 0.0
        kind = str(random.choice(list(DYNAMICS))), random.random(), noise, pick(SENSORS, "direct")
        errors = pick(ERRORS, "Gaussian"), between(0.04, 1.5)
        prior = random.random() < 0.2, 0.6 * random.normal() * (random.random() < 0.7)
        case = Case(*kind, *errors, *prior, between(0.2, 1.1), steps)
    while case.values is None:
        state, values = case.prior().rvs(random_state=random), []
        for gap in np.diff([0, *steps]):
            for _ in range(gap):
                state = float(case.step(state)) + case.noise * random.normal()
            if np.isfinite(case.law(state).median()):
                values.append(float(case.law(state).rvs(random_state=random)))
        case.values = values if len(values) == len(steps) else None
    return case


MISSED = (
    dict.fromkeys([335, 638, 909], "an ensemble Kalman filter's errors add up over two modes")
    | dict.fromkeys([149, 601, 923, 1049, 1113], "a small mode gets no sample or a heavy one")
    | dict.fromkeys([969, 1001, 1063, 1066], "mass lies beyond the Gaussians around the minima")
    | dict.fromkeys([508, 524, 616, 1080], "a false alarm of nonlinearity")
)


@hunting.each_draw(57, 182, 189, 195, 226, 439, 863, missed=MISSED)
def test_every_method_is_right_or_says_so(number):
    case = draw(number)
    filtered, smoothed = case.exact()

    def judge(method, result):
        exact, *shape = filtered if getattr(method, "window", 1) else smoothed
        biases = 0.05, 0.05, 0.05  # of the grid, and of order one over the particles
        if result.ess is None:
            biases = GROSS_MEAN, GROSS_VARIANCE, GROSS_LIKELIHOOD * len(case.steps)
        return hunting.faults(method, result, exact, *biases, *shape)

    methods = SAMPLERS | GAUSSIAN | ({} if case.noise else {"StrongVar4D": pf.StrongVar4D()})
    if case.errors != "Gaussian":
        methods = {name: methods[name] for name in methods if name not in NEED_GAUSSIAN_ERRORS}
    observations = pf.Observations(case.values, steps=case.steps)
    hunting.hunt(number, case.model(), observations, methods, judge)
