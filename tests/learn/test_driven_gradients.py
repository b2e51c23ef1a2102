"""Gradients of the likelihood with inputs, errors of their own, angles, bounds and exact times."""

import driven
import numpy as np
import oracles
import pytest
import torch
from torch import nn

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

FEATURES = ("inputs", "sd", "cov", "period", "bounds", "at", "reset", "by_experiment")


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor([0.5, 0.3], dtype=torch.float64))

    def forward(self, x, u=1.0):
        return (u * x.flip(-1).cos() - x) * self.rate


class Variance(nn.Module):
    def __init__(self):
        super().__init__()
        self.terms = nn.Parameter(torch.tensor([0.3, 0.2], dtype=torch.float64))

    def forward(self, predicted):
        return self.terms[0] + self.terms[1] * predicted.square()


def case(*features):
    """A model, a function that makes its record, and the tensors that the likelihood depends on."""
    rng, drift = np.random.default_rng(0), Drift()
    noise = nn.Parameter(torch.tensor([0.4, 0.2], dtype=torch.float64))
    cov = Variance() if "cov" in features else 0.5
    dynamics = pf.SDE(
        drift,
        2,
        0.5,
        noise,
        with_inputs="inputs" in features,
        bounds=([0.1, None], [None, 0.6]) if "bounds" in features else None,
        reset=[1] if "reset" in features else None,
    )
    observation = pf.GaussianObservation(cov, period=[None, 7] if "period" in features else None)
    model = pf.StateSpaceModel(pf.Gaussian([0.5, 0.2], 0.3), dynamics, observation)
    tensors = [drift.rate, noise, *observation.parameters()]
    if "by_experiment" in features:
        tensors[0] = nn.Parameter(torch.tensor(rng.uniform(0.2, 0.6, (2, 2))))
        model = pf.by_experiment(model, {"rate": tensors[0]})
    values = rng.normal(0.3, 0.7, (2, 4, 2))
    values[0, 1, 0] = values[1, 2] = np.nan
    values[..., 1] += 7 * rng.integers(-2, 3, (2, 4)) * ("period" in features)
    times = {"at": [0.3, 1.4, 1.5, 2.6]} if "at" in features else {"steps": [1, 3, 4, 6]}
    data = {}
    if "inputs" in features:
        data["inputs"] = torch.tensor(rng.normal(size=(2, 4 if "at" in features else 6, 1)))
    if "sd" in features:
        data["sd"] = torch.tensor(rng.uniform(0.5, 1.0, values.shape))
    tensors += [each.requires_grad_() for each in data.values()]
    return model, lambda: pf.Observations(values, **times, **data), tensors


def assert_gradient_matches(features, method):
    """Along a random direction in each tensor, against central differences of plain runs."""
    model, record, tensors = case(*features)
    result = pf.assimilate(model, record(), method, seed=0, differentiable=True)
    gradients = torch.autograd.grad(result.log_likelihood.sum(), tensors)
    for number, (tensor, gradient) in enumerate(zip(tensors, gradients, strict=True)):
        direction = torch.tensor(np.random.default_rng(number).normal(size=tensor.shape))
        start, ends = tensor.detach().clone(), []
        for shift in 1e-6, -1e-6:
            tensor.data = start + shift * direction
            ends.append(pf.assimilate(model, record(), method, seed=0).log_likelihood.sum().item())
        tensor.data, expected = start, (ends[0] - ends[1]) / 2e-6
        assert abs(expected) > 1e-4
        assert (gradient * direction).sum().item() == pytest.approx(expected, abs=1e-6), number


# Without resampling, a particle filter's likelihood is as smooth as an ensemble's.
METHODS = [pf.KalmanFilter(), pf.EnKF(12), pf.ETKF(12), pf.SIR(12, resample_below=0.0)]
TOGETHER = [tuple(each for each in FEATURES if each != left_out) for left_out in ("sd", "cov")]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("features", [(each,) for each in FEATURES] + TOGETHER, ids="+".join)
def test_the_gradient_matches_finite_differences(features, method):
    assert_gradient_matches(features, method)


@pytest.mark.parametrize("method", METHODS[:3], ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("features", TOGETHER, ids=["cov", "sd"])
def test_stretches_add_up_and_each_reaches_its_own_rows(features, method):
    model, record, tensors = case(*features)
    plain = pf.assimilate(model, record(), method, seed=0).log_likelihood_terms
    inputs = tensors[-2 if "sd" in features else -1]
    stretches = pf.learn.truncated_log_likelihoods(model, record(), method, 2, seed=0)
    for first, stretch in zip((0, 2), stretches, strict=True):
        torch.testing.assert_close(stretch, plain[:, first : first + 2].sum(-1))
        inputs.grad = None
        stretch.sum().backward()
        reached = inputs.grad.abs().sum((0, 2)).nonzero()[:, 0]
        assert reached.tolist() == [first, first + 1]


def driven_gradient(case, method, seed, replicas):
    inputs, sd = (torch.tensor(each, requires_grad=True) for each in (case.inputs, case.sd))
    tiled = {"inputs": inputs.repeat(replicas, 1, 1, 1), "sd": sd.repeat(replicas, 1, 1, 1)}
    record = case.record(replicas).replace(**tiled)
    result = pf.assimilate(case.model(), record, method, seed=seed, differentiable=True)
    slopes = torch.autograd.grad(result.log_likelihood.mean(0).sum(), (inputs, sd))
    return torch.cat([slope.flatten() for slope in slopes]).numpy()


@pytest.fixture(scope="module")
def exact_gradient():
    case, slopes = driven.DrivenCase(), []
    for table in case.inputs, case.sd:
        for index in np.ndindex(table.shape):
            start, ends = table[index], []
            for table[index] in start + 1e-5, start - 1e-5:
                ends.append(case.solve(index[0]).log_likelihood)
            table[index] = start
            slopes.append((ends[0] - ends[1]) / 2e-5)
    return np.array(slopes)


def test_the_kalman_gradient_by_inputs_and_sd_is_exact(exact_gradient):
    slopes = driven_gradient(driven.DrivenCase(), pf.KalmanFilter(), 0, 1)
    np.testing.assert_allclose(slopes, exact_gradient, atol=1e-7)


def test_the_gradient_through_resampling_matches_within_monte_carlo_error(exact_gradient):
    case, method = driven.DrivenCase(), pf.SIR(2000, resample_below=1.0)
    draws = np.array([driven_gradient(case, method, seed, 2) for seed in range(16)])
    error = draws.std(0, ddof=1) / len(draws) ** 0.5
    assert error.max() < 0.03, "too noisy to test"
    assert (np.abs(draws.mean(0) - exact_gradient) <= oracles.SIGMAS * error + 1e-9).all()
