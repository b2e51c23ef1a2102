"""Every method, with a small model that it can run on. A new method joins the shared tests here."""

import numpy as np
import oracles
import pytest
import torch

import torchpf as pf


def crude_proposal(state, values, steps_left):
    """It suits no model in particular, and the weights must make up for that."""
    return -0.2 * state.mean(-1, keepdim=True).tanh() / steps_left, 1.05


FILTERS = {
    "SIR": pf.SIR(400),
    "GuidedSIR": pf.GuidedSIR(400),
    "GuidedProposal": pf.GuidedProposal(400, crude_proposal),
    "OptimalProposal": pf.OptimalProposal(400),
    "OptimalProposal-adapted": pf.OptimalProposal(400, adapted=True),
    "NudgingFilter": pf.NudgingFilter(400),
    "ImplicitFilter": pf.ImplicitFilter(200, 2),
    "ImplicitFilter-noise": pf.ImplicitFilter(200, variables="noise", minimizer=pf.LBFGS()),
    "ImplicitFilter-random": pf.ImplicitFilter(200, map=pf.RandomMap()),
    "ImplicitFilter-simplified": pf.ImplicitFilter(400, simplified=True),
    "ImplicitFilter-covariance": pf.ImplicitFilter(2, 8, carry_covariance=True),
    "EnKF": pf.EnKF(400),
    "ETKF": pf.ETKF(200),
    "LETKF": pf.LETKF(200, half_width=1e3),
    "LocalImplicitFilter": pf.LocalImplicitFilter(200, lag=2),
    "KalmanFilter": pf.KalmanFilter(),
    "Var3D": pf.Var3D(),
}
SMOOTHERS = {
    "KalmanSmoother": pf.KalmanSmoother(),
    "ImplicitSmoother": pf.ImplicitSmoother(200),
    "BootstrapSmoother": pf.BootstrapSmoother(2000),
    "ParticleSmoother": pf.ParticleSmoother(pf.SIR(400)),
    "WeakVar4D": pf.WeakVar4D(),
}
# These converge to the posterior of a linear model with noise.
EXACT = FILTERS | SMOOTHERS
METHODS = EXACT | {
    "StrongVar4D": pf.StrongVar4D(2),
    "ImplicitFilter-kernel": pf.ImplicitFilter(50, 2, kernel=0.5),
    "SIR-jitter": pf.SIR(100, resample_below=1, resampler="residual", jitter=1.0),
    "NudgingFilter-equal": pf.NudgingFilter(100, equal_weights=True),
    "HHPF": pf.HHPF(100),
    "LETKF-adaptive": pf.LETKF(30, 1e3, "adaptive", relaxation=0.1),
    "LocalImplicitFilter-local": pf.LocalImplicitFilter(30, half_width=1e3),
}
DERIVATIVE_FREE = ["SIR", "GuidedSIR", "OptimalProposal", "NudgingFilter", "EnKF", "ETKF", "LETKF"]
DERIVATIVE_FREE += [
    "BootstrapSmoother",
    "LocalImplicitFilter",
    "ParticleSmoother",
    "GuidedProposal",
]
WEIGHTED = ["SIR", "GuidedSIR", "OptimalProposal", "NudgingFilter", "ImplicitFilter"]
WEIGHTED += ["ImplicitFilter-noise", "ImplicitFilter-random", "BootstrapSmoother"]
WEIGHTED += ["ParticleSmoother", "GuidedProposal"]


def each(names, variants_are_thorough=False):
    marks = {x: [pytest.mark.thorough] * (variants_are_thorough and "-" in x) for x in names}
    methods = [pytest.param(METHODS[name], marks=marks[name]) for name in names]
    return pytest.mark.parametrize("method", methods, ids=list(names))


def model_for(method, case=None):
    case = case or oracles.LinearCase()
    if not isinstance(method, pf.HHPF):
        return case.model()
    dynamics = pf.SlowFast(
        lambda x, z: z - x,
        lambda x, z: x.sum(-1, keepdim=True) / 4 - z,
        *(2, 1, 0.05, 0.1, 1.0, 0.5),
        macro_steps=2,
        window=2,
    )
    observation = pf.GaussianObservation(case.error_cov, case.operator)
    return pf.StateSpaceModel(pf.Gaussian(case.prior_mean, case.prior_cov), dynamics, observation)


def scalar_model(fn=torch.nn.Identity(), noise=0.3, error=0.5, mean=0.0, variance=1.0):  # noqa: B008
    dynamics = pf.Stepper(fn, 1, noise, locations=[0.0])
    return pf.StateSpaceModel(
        pf.Gaussian([mean], variance), dynamics, pf.GaussianObservation(error)
    )


def random_walk(values, noise, error, mean, variance):
    """The scalar Kalman filter and smoother, written out: means, variances, log-likelihood."""
    filtered, log_likelihood = [], 0.0
    for value in values:
        variance += noise
        if not np.isnan(value):
            spread = variance + error
            log_likelihood -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * error / spread
        filtered.append((mean, variance))
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        gain, (later, later_variance) = variance / (variance + noise), smoothed[-1]
        shrunk = variance + gain**2 * (later_variance - variance - noise)
        smoothed.append((mean + gain * (later - mean), shrunk))
    return np.array(filtered).T, np.array(smoothed[::-1]).T, log_likelihood
