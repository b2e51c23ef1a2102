"""Laws with invalid parameters, and values beyond their support."""

import math

import numpy as np
import pytest
import torch
from oracles import assert_within
from scipy import stats
from torch import distributions as laws
from torch import nn

import torchpf as pf
from torchpf.compilation.dispatcher import TorchDispatchMode
from torchpf.statespace.priors import DistributionPrior

STEP = torch.tensor(0)
pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def pair(x):
    return torch.cat([x, 1 - x], -1)


def matrix(x):
    return torch.eye(2) + (2 * x - 1)[..., None] * (1 - torch.eye(2))


def zeros(x):
    return 0 * pair(x).detach()


def mixture(weights, components):
    return laws.MixtureSameFamily(laws.Categorical(weights), components)


def shifted(law, by):
    return laws.TransformedDistribution(law, laws.AffineTransform(by, 1.0))


# A law of one number x, its values, their log-density at x = 0.25, and an x that is invalid.
CASES = {
    "rate": (laws.Poisson, [0], -0.25, -1),
    "zero scale": (lambda x: laws.Normal(0.0, x), [1], stats.norm(0, 0.25).logpdf(1), 0),
    "NaN": (lambda x: laws.Laplace(x.sqrt(), 1.0), [1], stats.laplace(0.5).logpdf(1), -1),
    "probs": (laws.Bernoulli, [1], math.log(0.25), 1.5),
    "logits": (lambda x: laws.Bernoulli(logits=x.log()), [1], math.log(0.2), -1),
    "binomial": (lambda x: laws.Binomial(3, x), [0], 3 * math.log(0.75), -0.5),
    "bounds": (lambda x: laws.Uniform(x, 1.0), [0.5], -math.log(0.75), 2),
    "beta": (lambda x: laws.Beta(x, 2.0), [0.5], stats.beta(0.25, 2).logpdf(0.5), -0.5),
    "categorical": (lambda x: laws.Categorical(pair(x)[..., None, :]), [0], math.log(0.25), 2),
    "independent": (lambda x: laws.Independent(laws.Poisson(pair(x)), 1), [0, 0], -1, 2),
    "transformed": (
        lambda x: shifted(laws.Gamma(x, 1.0), 1),
        [2],
        stats.gamma(0.25).logpdf(1),
        -0.5,
    ),
    "components": (
        lambda x: mixture(torch.ones(2).double(), laws.Poisson(pair(x)[..., None, :])),
        [0],
        math.log((math.exp(-0.25) + math.exp(-0.75)) / 2),
        2,
    ),
    "weights": (
        lambda x: mixture(pair(x)[..., None, :], laws.Normal(zeros(x)[..., None, :], 1.0)),
        [1],
        stats.norm.logpdf(1),
        2,
    ),
    "dirichlet": (
        lambda x: laws.Dirichlet(pair(x)),
        [0.4, 0.6],
        stats.beta(0.25, 0.75).logpdf(0.4),
        1.5,
    ),
    "multinomial": (lambda x: laws.Multinomial(2, pair(x)), [1, 1], math.log(0.375), 2),
    "covariance": (
        lambda x: laws.MultivariateNormal(zeros(x), matrix(x)),
        [1, 0],
        stats.multivariate_normal(cov=[[1, -0.5], [-0.5, 1]]).logpdf([1, 0]),
        2,
    ),
    "precision": (
        lambda x: laws.MultivariateNormal(zeros(x), precision_matrix=matrix(x)),
        [1, 0],
        stats.multivariate_normal(cov=np.linalg.inv([[1, -0.5], [-0.5, 1]])).logpdf([1, 0]),
        2,
    ),
}
each_case = pytest.mark.parametrize(("law", "values", "truth", "bad"), CASES.values(), ids=CASES)


@each_case
@pytest.mark.parametrize("gradients", [False, True])
def test_an_invalid_parameter_has_no_likelihood(law, values, truth, bad, gradients):
    observation, states = pf.DistributionObservation(law), tensor([[bad], [0.25], [math.nan]])
    with torch.set_grad_enabled(gradients):
        log_prob = observation.log_prob(states, tensor(values), STEP)
        unobserved = observation.log_prob(states, tensor(values) * math.nan, STEP)
    assert log_prob.tolist() == pytest.approx([-math.inf, truth, -math.inf])
    assert unobserved.tolist() == [0, 0, 0]


@each_case
def test_an_invalid_particle_leaves_the_gradients_as_they_are(law, values, truth, bad):
    gain = tensor(1.0).requires_grad_()
    observation = pf.DistributionObservation(lambda x: law(gain * x))

    def gradients(states):
        states = tensor(states).requires_grad_()
        total = observation.log_prob(states, tensor(values), STEP).logsumexp(0)
        return torch.autograd.grad(total, [gain, states])

    (of_gain, of_states), (alone, of_valid) = gradients([[bad], [0.25]]), gradients([[0.25]])
    torch.testing.assert_close(of_gain, alone)
    torch.testing.assert_close(of_states, torch.cat([tensor([[0]]), of_valid]))


@each_case
def test_simulate_names_the_invalid_parameter(law, values, truth, bad):
    model = pf.StateSpaceModel(
        pf.Gaussian(float(bad), 0.0), pf.Stepper(lambda x: x, 1), pf.DistributionObservation(law)
    )
    with pytest.raises(ValueError, match=r"at step 2.*invalid parameter: \w+ of \w+"):
        pf.simulate(model, [2])


def test_simulate_blames_an_overflow_on_the_state():
    counts = pf.DistributionObservation(laws.Poisson)
    model = pf.StateSpaceModel(pf.Gaussian(-1.0, 0.0), pf.Stepper(torch.log, 1), counts)
    with pytest.raises(pf.AssimilationError, match="not finite at step 1"):
        pf.simulate(model, [1, 2])


def test_only_the_observed_components_need_valid_parameters():
    states = tensor([[0.0, 2.0], [2.0, 0.0]]).requires_grad_()
    observation = pf.DistributionObservation(lambda x: laws.Normal(0.0, x))
    log_prob = observation.log_prob(states, tensor([math.nan, 1.0]), STEP)
    assert log_prob.tolist() == pytest.approx([stats.norm(0, 2).logpdf(1), -math.inf])
    (slope,) = torch.autograd.grad(log_prob[0], states)
    assert slope.flatten().tolist() == pytest.approx([0, -1 / 2 + 1 / 8, 0, 0])


@pytest.mark.parametrize("gradients", [False, True])
def test_the_checks_do_not_read_the_host(gradients):
    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    seen = []
    for name in "rate", "transformed", "components":
        law, values, _, bad = CASES[name]
        with torch.set_grad_enabled(gradients), Reads():
            pf.DistributionObservation(law).misfit(tensor([[bad], [0.25]]), tensor(values), STEP)
    read = torch.ops.aten._local_scalar_dense.default  # noqa: SLF001 (the operator behind `item`)
    assert seen and read not in seen


@pytest.mark.parametrize("name", ["probs", "bounds", "transformed", "components"])
def test_the_checks_are_traced_into_one_graph(name):
    law, values, truth, bad = CASES[name]
    torch.compiler.reset()
    misfit = torch.compile(
        pf.DistributionObservation(law).misfit, fullgraph=True, backend="aot_eager"
    )
    with torch.no_grad():
        found = misfit(tensor([[bad], [0.25]]), tensor(values), STEP)
    assert found.tolist() == pytest.approx([math.inf, -truth])


def two_uniforms(x):
    low = (x + tensor([0.0, 2.0]))[..., None, :]
    return mixture(tensor([0.25, 0.75]), laws.Uniform(low, low + 1))


@pytest.mark.parametrize(
    ("law", "values", "truth"),
    [
        (lambda x: laws.Dirichlet(pair(x)), [0.4, 0.9], -math.inf),
        (lambda x: laws.Multinomial(2, pair(x)), [2, 1], -math.inf),
        (lambda x: laws.OneHotCategorical(pair(x)), [1, 1], -math.inf),
        (lambda x: laws.Categorical(pair(x)[..., None, :]), [5], -math.inf),
        (lambda x: shifted(laws.Exponential(x), 1), [0.5], -math.inf),
        (two_uniforms, [0.5], math.log(0.25)),
        (two_uniforms, [1.5], -math.inf),
    ],
)
def test_the_support_of_events_and_of_nested_laws(law, values, truth):
    log_prob = pf.DistributionObservation(law).log_prob(tensor([[0.25]]), tensor(values), STEP)
    assert log_prob.item() == pytest.approx(truth)


def test_a_law_that_declares_nothing_works():
    class Bare(laws.Distribution):
        def __init__(self, centre):
            self.centre = centre
            super().__init__(centre.shape, validate_args=False)

        def log_prob(self, value):
            return -(value - self.centre).abs()

    observation = pf.DistributionObservation(Bare)
    assert observation.log_prob(tensor([[1.0, 0.0]]), tensor([3.0, math.nan]), STEP).item() == -2


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (laws.Exponential(tensor(2.0)), stats.expon(scale=0.5)),
        (laws.Pareto(tensor(1.0), 2.0, validate_args=False), stats.pareto(2)),
        (laws.LogNormal(tensor(0.0), 1.0), stats.lognorm(1)),
        (shifted(laws.Exponential(tensor(1.0)), 1.0), stats.expon(1)),
    ],
)
def test_a_prior_has_no_density_beyond_its_support(law, truth):
    states = tensor([[-1.0], [0.5], [2.0]])
    np.testing.assert_allclose(
        DistributionPrior(law, 1).log_prob(states), truth.logpdf(states[:, 0])
    )


def test_a_prior_with_an_invalid_parameter_is_refused():
    with pytest.raises(ValueError, match="prior has an invalid parameter: scale of Laplace"):
        DistributionPrior(laws.Laplace(0.0, -1.0, validate_args=False), 1)


class Counts(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate, self.gain = rate, nn.Parameter(tensor(1.0))

    def forward(self, state):
        return laws.Poisson(self.gain * self.rate(state))


def counted_walk(rate):
    observation = pf.DistributionObservation(Counts(rate))
    return pf.StateSpaceModel(pf.Gaussian(1.0, 0.5), pf.Stepper(lambda x: x, 1, 0.3), observation)


def by_quadrature(rate):
    """The last mean and the log-likelihood of four counts of zero."""
    x = np.arange(-6, 8, 0.01) + 0.005
    kernel, mass = stats.norm(x, 0.3**0.5).pdf(x[:, None]) * 0.01, stats.norm(1, 0.5**0.5).pdf(x)
    for _ in range(4):
        mass = kernel @ mass * np.exp(-rate(np.abs(x))) * (x > 0)
    return mass @ x / mass.sum(), np.log(mass.sum() * 0.01)


@pytest.mark.parametrize(
    "method",
    [pf.SIR(2000), pf.ImplicitFilter(100), pf.ImplicitSmoother(2000)],
    ids=lambda method: type(method).__name__,
)
def test_a_rate_that_can_be_negative_against_quadrature(method):
    mean, log_likelihood = by_quadrature(lambda x: x)
    assert (mean, log_likelihood) == pytest.approx((0.582, -3.98), abs=0.005)
    record = pf.Observations(np.zeros((16, 4, 1)))
    result = pf.assimilate(counted_walk(lambda x: x), record, method, seed=0)
    assert_within("mean", result.mean[:, -1, 0], mean, 0.5, 4 / method.particles)
    assert_within("log-likelihood", result.log_likelihood, log_likelihood, 1, 8 / method.particles)


def test_the_gradient_of_the_likelihood_against_quadrature():
    model, slopes = counted_walk(torch.sqrt), []
    for seed in range(12):
        record = pf.Observations([0, 0, 0, 0])
        result = pf.assimilate(model, record, pf.SIR(2000), seed=seed, differentiable=True)
        slopes += torch.autograd.grad(result.log_likelihood, list(model.parameters()))
    low, high = (by_quadrature(lambda x, g=g: g * np.sqrt(x))[1] for g in (0.999, 1.001))
    assert_within("slope", torch.stack(slopes), (high - low) / 0.002, 1, 0.004)
