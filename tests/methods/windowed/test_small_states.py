"""The shortcuts of a filter on a small state: one linearisation for all, and scouts."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from oracles import assert_within
from scipy import stats
from torch.distributions import Distribution, Normal, constraints

import torchpf as pf
from torchpf.implicit import search
from torchpf.implicit.cost import small_state
from torchpf.implicit.cost.noise_cost import NoiseCost
from torchpf.implicit.cost.start import Start
from torchpf.implicit.cost.variables import window_cost
from torchpf.numerics.random import RandomStream
from torchpf.statespace.data.readings import readings_of
from torchpf.statespace.propagation import Propagator

SENSORS = {
    "one component": pf.DistributionObservation(lambda x: Normal(0.0, x[..., 1:2].exp())),
    "two components": pf.DistributionObservation(lambda x: Normal(x[..., :1], x[..., 2:].exp())),
    "a sum of all": pf.GaussianObservation(0.3, lambda x: x.sin().sum(-1, keepdim=True)),
    "heavy tails": pf.StudentTObservation(3, 0.5, indices=[2]),
}


def cost_and_point(observation, count=5):
    dynamics = pf.Stepper(lambda x: 0.8 * x + 0.3 * x.roll(1, -1).sin(), 3, [0.1, 0.0, 0.2])
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * 3, 1.0), dynamics, observation)
    stream = RandomStream(0, torch.float64, torch.device("cpu"))
    readings = list(readings_of(pf.Observations([[0.7]], steps=[5]), torch.zeros(()).double()))
    start = Start(stream.normal(0, (count, 3)) / 2)
    cost = window_cost(model, Propagator(dynamics, stream), start, readings, "noise")
    return cost, stream.normal(1, (count, 1, cost.size)) / 2


@pytest.mark.parametrize(("most_runs", "error"), [(0, 1e-10), (50, 2e-4), (1000, 2e-4)])
@pytest.mark.parametrize("sensor", SENSORS)
def test_one_linearisation_gives_the_value_and_its_derivatives(
    sensor, most_runs, error, monkeypatch
):
    monkeypatch.setattr(small_state, "MOST_RUNS", most_runs)
    cost, point = cost_and_point(SENSORS[sensor])
    plain = NoiseCost(**vars(cost) | {"differences": False})
    _, value, gradient, curvature = cost.expanded(point)
    torch.testing.assert_close(
        (value, gradient), plain.value_and_gradient(point), rtol=0, atol=error
    )
    energies = (each.energy(point) for each in (curvature, plain.curvature(point)))
    torch.testing.assert_close(*energies, rtol=error, atol=0)


@pytest.mark.parametrize("sensor", ["one component", "two components"])
def test_the_curvature_of_a_law_is_the_positive_part_of_its_hessian(sensor):
    observation, state = SENSORS[sensor], torch.tensor([0.3, -0.4, 0.2]).double()
    arguments = torch.tensor([1.7]).double(), torch.tensor(0)
    hessian = torch.autograd.functional.hessian(lambda x: observation.misfit(x, *arguments), state)
    root = torch.autograd.functional.jacobian(
        lambda x: observation.curvature_terms(x, *arguments), state
    )
    sizes, axes = np.linalg.eigh(hessian.numpy())
    np.testing.assert_allclose((root.mT @ root).numpy(), axes * sizes.clip(0) @ axes.T, atol=1e-12)


def test_a_precise_cost_takes_no_differences():
    cost, point = cost_and_point(SENSORS["a sum of all"])
    gradient = dataclasses.replace(cost, precise=True).expanded(point).gradient
    torch.testing.assert_close(gradient, cost.value_and_gradient(point)[1], rtol=0, atol=1e-12)


class Floored(Distribution):
    """A sharp likelihood that is flat far away, where a search finds no slope."""

    arg_constraints, support = {}, constraints.real  # noqa: RUF012

    def __init__(self, mean):
        self.law = Normal(mean, 0.1)
        super().__init__(mean.shape)

    def log_prob(self, value):
        return self.law.log_prob(value).clamp_min(-100)


CASES = {  # the law, the same for NumPy, the observed value, and who tries the further starts
    "one mode": (
        lambda x: Normal(0.0, (x / 2).exp()),
        lambda x: stats.norm(0, np.exp(x / 2)),
        (1.5, 0, 0),
    ),
    "two modes": (lambda x: Normal(x * x, 0.1), lambda x: stats.norm(x * x, 0.1), (2.0, 400, 400)),
    "some stuck": (Floored, lambda x: stats.norm(x, 0.1), (1.0, 1, 200)),
}


@pytest.mark.parametrize("case", CASES)
def test_parents_follow_the_scouts_only_where_those_gain(case, monkeypatch):
    law, reference, (value, fewest, most) = CASES[case]
    followers, wanting = [], search._wanting_more  # noqa: SLF001
    monkeypatch.setattr(search, "_wanting_more", lambda *x: followers.append(y := wanting(*x)) or y)
    dynamics = pf.Stepper(lambda x: x, 1, 1.0)
    model = pf.StateSpaceModel(pf.Gaussian([0.2], 0.5), dynamics, pf.DistributionObservation(law))
    record = pf.Observations(np.full((24, 1, 1), value), steps=[1])
    result = pf.assimilate(model, record, pf.ImplicitFilter(400), seed=0)
    assert fewest <= len(followers[0]) / 24 <= most

    x = np.linspace(-8, 8, 8001)
    mass = stats.norm(0.2, 1.5**0.5).pdf(x) * reference(x).pdf(value) * (x[1] - x[0])
    mean = np.average(x, weights=mass)
    variance = np.average((x - mean) ** 2, weights=mass)
    assert_within("mean", result.mean[:, 0, 0], mean, variance**0.5, 0.01)
    assert_within("variance", result.variance[:, 0, 0], variance, variance, 0.01)
    assert_within("log-likelihood", result.log_likelihood, math.log(mass.sum()), 1, 0.01)


def test_one_additive_step_runs_the_model_once():
    calls = []
    dynamics = pf.Stepper(lambda x: calls.append(len(x)) or x.sin(), 3, [0.1, 0.0, 0.2])
    model = pf.StateSpaceModel(pf.Gaussian([0.0] * 3, 1.0), dynamics, SENSORS["a sum of all"])
    record = pf.Observations([[0.7], [-0.2]], every=1)
    result = pf.assimilate(model, record, pf.ImplicitFilter(77), seed=0, keep="path")
    assert result.diagnostics["iterations"].min() > 0.5
    assert [size for size in calls if size >= 77] == [77, 77]
    torch.testing.assert_close(result.path_mean[1:], result.mean)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.thorough
def test_compiled_runs_and_hessians_give_the_eager_estimates():
    def step(state, inputs):
        return 0.8 * state + 0.3 * state.flip(-1).sin() + inputs

    model = pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.0], 0.3),
        pf.Stepper(step, 2, [0.0, 0.2], with_inputs=1),
        pf.DistributionObservation(lambda x: Normal(x[..., :1], x[..., 1:].exp())),
    )
    inputs = torch.linspace(-1, 1, 12).view(2, 6, 1).sin() / 4
    record = pf.simulate(model, [2, 4, 6], batch=2, inputs=inputs, seed=0).observations
    method = pf.ImplicitFilter(200, minimizer=pf.GaussNewton(1e-6), starts=1, resample_below=0)
    compiled, eager = (
        pf.assimilate(model, record, method, seed=0, compile=x) for x in (True, False)
    )
    torch.testing.assert_close(compiled.mean, eager.mean, rtol=0, atol=1e-3)


def test_the_opening_steps_of_lbfgs_count_as_iterations():
    cost, point = cost_and_point(SENSORS["a sum of all"])
    minimum = pf.LBFGS(tolerance=1e-14, max_iterations=3).minimize(cost, point)
    assert minimum.iterations.max() == 3
