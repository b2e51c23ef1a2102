"""Linear models with wild scales, offsets, ranks, gaps and instability, against 150 digits."""

import dataclasses

import catalog
import hunting
import mpmath
import numpy as np
import pytest
import torch
from oracles import Exact

import torchpf as pf

METHODS = {
    "KalmanFilter": pf.KalmanFilter(),
    "KalmanSmoother": pf.KalmanSmoother(),
    "Var3D": pf.Var3D(),
    "WeakVar4D": pf.WeakVar4D(),
    "WeakVar4D-noise": pf.WeakVar4D(variables="noise", minimizer=pf.GaussNewton()),
    "ImplicitSmoother": pf.ImplicitSmoother(500, starts=1),
    "ImplicitFilter": pf.ImplicitFilter(500, 2),
    "BootstrapSmoother": pf.BootstrapSmoother(20_000),
    "SIR": pf.SIR(4000),
    "GuidedSIR": pf.GuidedSIR(4000),
    "GuidedProposal": pf.GuidedProposal(4000, catalog.crude_proposal),
    "OptimalProposal": pf.OptimalProposal(2000),
    "OptimalProposal-adapted": pf.OptimalProposal(2000, adapted=True),
    "NudgingFilter": pf.NudgingFilter(2000),
    "EnKF": pf.EnKF(400),
    "ETKF": pf.ETKF(200),
    "LETKF": pf.LETKF(100, half_width=1e3),
}


@dataclasses.dataclass
class Case:
    """x' = centre + A (x - centre) + G w, and y = H x + v. Every number is exact in `dtype`."""

    dtype: torch.dtype
    transition: np.ndarray
    centre: np.ndarray
    noise_factor: np.ndarray
    prior_mean: np.ndarray
    prior_factor: np.ndarray
    operator: np.ndarray
    error_factor: np.ndarray
    steps: list
    values: np.ndarray = None

    def model(self):
        def tensor(array):
            return torch.tensor(array, dtype=self.dtype)

        def cov(factor):
            return pf.Covariance.from_factor(tensor(factor)) if factor.size else 0.0

        transition, centre, dim = tensor(self.transition), tensor(self.centre), len(self.centre)
        errors, width = self.error_factor, len(self.operator)
        diagonal = np.count_nonzero(errors) == width
        return pf.StateSpaceModel(
            pf.Gaussian(tensor(self.prior_mean), cov(self.prior_factor)),
            pf.Stepper(
                lambda x: centre + (x - centre) @ transition.mT,
                dim,
                cov(self.noise_factor),
                locations=range(dim),
            ),
            pf.GaussianObservation(
                np.diag(errors) ** 2 if diagonal else cov(errors),
                tensor(self.operator),
                locations=range(width),
            ),
        )

    @mpmath.workdps(150)
    def exact(self):
        """The filter and the smoother, by the covariance form and Durbin & Koopman's recursion."""
        precise = np.frompyfunc(mpmath.mpf, 1, 1)
        A, centre, G, mean, S, H, E = map(precise, dataclasses.astuple(self)[1:8])
        zeros, identity = 0 * A, precise(np.eye(len(A)))
        cov, rows = zeros + S @ S.T, dict(zip(self.steps, self.values, strict=True))
        log_likelihood, past = 0, []
        for step in range(self.steps[-1] + 1):
            if step:
                mean, cov = centre + A @ (mean - centre), A @ cov @ A.T + G @ G.T
            score, information = zeros[0], zeros
            if step in rows and (seen := ~np.isnan(rows[step])).any():
                spread = mpmath.matrix((H @ cov @ H.T + E @ E.T)[np.ix_(seen, seen)].tolist())
                inverse = np.array((spread**-1).tolist())
                miss = precise(rows[step][seen]) - H[seen] @ mean
                log_det = mpmath.log(mpmath.det(2 * mpmath.pi * spread))
                log_likelihood -= (miss @ inverse @ miss + log_det) / 2
                score, information = H[seen].T @ inverse @ miss, H[seen].T @ inverse @ H[seen]
            kept = identity - cov @ information
            mean, cov = mean + cov @ score, kept @ cov
            past.append((mean, cov, score, information, kept))
        filtered, smoothed, r, N = [], [], zeros[0], zeros
        for step, (mean, cov, score, information, kept) in reversed(list(enumerate(past))):
            if step in rows:
                filtered.insert(0, (mean, np.diag(cov)))
                smoothed.insert(0, (mean + cov @ r, np.diag(cov - cov @ N @ cov)))
            r, N = A.T @ (score + kept.T @ r), A.T @ (information + kept.T @ N @ kept) @ A
        return [
            Exact(*np.array(each, dtype=float).swapaxes(0, 1), float(log_likelihood))
            for each in (filtered, smoothed)
        ]


def draw(number):
    random, ordinary = np.random.default_rng([1, number]), hunting.is_ordinary(number)

    def wild(chance=0.35):
        return not ordinary and random.random() < chance

    dtype = torch.float32 if wild(0.25) or number % 16 == 8 else torch.float64
    digits = 6 if dtype == torch.float32 else 13

    def scale(low, high, size=None):
        return 10 ** (digits * random.uniform(low, high, size)) if wild() else 1.0

    def factor(rows, singular):
        rank = random.integers(rows) if singular else rows
        mixing = 0.25 * random.normal(size=(rows, rows)) * (random.random() < 0.6)
        return (np.eye(rows) + np.tril(mixing, -1))[:, :rank] * random.uniform(0.6, 1.2, rank)

    dim, width = random.integers(1, 5), random.integers(1, 3 if ordinary else 5)
    unstable = wild(0.25)
    transition = random.normal(size=(dim, dim)) + np.eye(dim)
    radius = random.uniform(1.05, 2.5) if unstable else random.uniform(0.5, 1)
    size = (
        np.linalg.norm(transition, 2) if ordinary else np.abs(np.linalg.eigvals(transition)).max()
    )
    units = np.ones(dim) * scale(-0.7, 0.7, dim)
    centre = random.normal(size=dim) * scale(0, 1.2)
    prior, noise = factor(dim, wild(0.2)), factor(dim, wild())
    operator = random.normal(size=(width, dim)) / dim**0.5
    if random.random() < 0.4:
        operator = np.eye(dim)[random.integers(dim, size=width)]
    count = random.integers(2, 4) if ordinary else random.integers(2, 25 if unstable else 8)
    gaps = random.integers(1, 4, count) * np.where(np.arange(count) == 1, 8 if wild(0.2) else 1, 1)
    parts = [
        units[:, None] * transition * radius / size / units,
        units * centre,
        units[:, None] * noise * scale(-1, 0.3, noise.shape[1]) * 0.6,
        units * (centre + random.normal(size=dim)),
        units[:, None] * prior * scale(-0.5, 1.1, prior.shape[1]),
        operator / units,
        np.reshape(scale(-1.2, 0.3, width), (-1, 1)) * factor(width, False),
    ]
    parts = [torch.tensor(part).to(dtype).double().numpy() for part in parts]
    case = Case(dtype, *parts, (np.cumsum(gaps) - gaps[0] * (random.random() < 0.2)).tolist())
    A, centre, G, mean, S, H, E = parts
    # A truth near the prior's mean is as likely as any, and keeps a vague prior's data modest.
    state, values = mean + S @ random.normal(size=S.shape[1]) * scale(-1, 0), []
    for gap in np.diff([0, *case.steps]):
        for _ in range(gap):
            state = centre + A @ (state - centre) + G @ random.normal(size=G.shape[1])
        values.append(H @ state + E @ random.normal(size=width))
    values = np.where(random.random((count, width)) < 0.15, np.nan, np.clip(values, -1e30, 1e30))
    case.values = torch.tensor(values).to(dtype).double().numpy()
    return case


MISSED = dict.fromkeys([1094, 1095], "sampling error in a gain, times a large innovation")


@hunting.each_draw(13, 21, 70, 130, 207, 271, 283, 409, 827, 859, 1134, 1143, missed=MISSED)
def test_every_method_is_right_or_says_so(number):
    case = draw(number)
    filtered, smoothed = case.exact()

    def judge(method, result):
        exact = filtered if getattr(method, "window", 1) else smoothed
        return hunting.faults(method, result, exact, 0.2, 0.05, 0.1 + 0.05 * case.values.size)

    methods = METHODS | ({} if case.noise_factor.size else {"StrongVar4D": pf.StrongVar4D()})
    observations = pf.Observations(case.values, steps=case.steps)
    hunting.hunt(number, case.model(), observations, methods, judge)


@pytest.mark.parametrize("name", ["Var3D", "WeakVar4D-noise"])
def test_a_component_that_nearly_cancels_keeps_the_rounding_of_its_terms(name):
    case = draw(409)  # from 1e11 to 4e7 at the last observation, with a deviation of 8e-5
    with pytest.warns(pf.AssimilationWarning, match="precision .* first at observation 5"):
        pf.assimilate(case.model(), pf.Observations(case.values, steps=case.steps), METHODS[name])
