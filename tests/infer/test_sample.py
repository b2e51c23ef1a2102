"""`infer.sample` against a grid over the Kalman likelihood."""

import copy
import math

import autoregression as ar
import numpy as np
import oracles
import pytest
import torch
from scipy import stats
from torch import distributions

import torchpf as pf

quiet = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
strict = pytest.mark.filterwarnings("error")
BRIEF = {"chains": 3, "draws": 6, "warmup": 10, "seed": 0, "compile": False}


def assert_matches_grid(posterior, record, names, stationary=False):
    """The chains are independent once tuned, so their scatter gives the standard error."""
    values, mass = ar.grid(record, names, stationary, 201 if len(names) < 3 else 61)
    for name in names:
        draws = posterior.samples[ar.KEYS[name]].flatten(1)
        mean = (mass * values[name]).sum()
        deviation = (mass * (values[name] - mean) ** 2).sum() ** 0.5
        oracles.assert_within(name, draws.mean(1), mean, deviation, 0.01)
        spread = (mass * abs(values[name] - mean)).sum()
        oracles.assert_within(name, (draws - mean).abs().mean(1), spread, deviation, 0.01)


def sampled(model, record, names, method, chains=96, draws=100):
    settings = {"chains": chains, "draws": draws, "warmup": 40, "seed": 0, "compile": False}
    return pf.infer.sample(model, record, ar.priors(*names), method, **settings)


@quiet
@pytest.mark.parametrize(
    "names, method",
    [
        (("rate", "noise", "error"), pf.SIR(60)),
        (("rate", "first"), pf.SIR(60)),
        (("rate", "error"), pf.KalmanFilter()),
        (("rate",), pf.OptimalProposal(8)),
    ],
    ids=str,
)
def test_the_posterior_is_that_of_the_grid(names, method):
    record = ar.record(8)
    assert_matches_grid(sampled(ar.model(), record, names, method), record, names)


@quiet
def test_a_prior_that_depends_on_a_parameter():
    record = pf.Observations([4.0, 3.0], steps=[0, 1])  # far out, so only a wide prior fits
    posterior = sampled(ar.model(stationary=True), record, ["rate"], pf.SIR(400))
    assert_matches_grid(posterior, record, ["rate"], stationary=True)


@quiet
@pytest.mark.parametrize("kind", ["random", "numpy"])
def test_steps_outside_autograd(kind):
    record = ar.record(6)
    assert_matches_grid(sampled(ar.model(kind), record, ["rate"], pf.SIR(60)), record, ["rate"])


@quiet
def test_inputs_gaps_and_a_batch_of_records():
    inputs = torch.linspace(-0.5, 1, 6).double()[:, None]
    model = ar.model(with_inputs=True)
    values = torch.tensor([[0.5, 1.0, 2.5], [-0.5, math.nan, 1.0]])[..., None]
    record = pf.Observations(values, steps=[2, 3, 6], inputs=inputs)
    assert_matches_grid(sampled(model, record, ["rate"], pf.SIR(150)), record, ["rate"])


@quiet
@pytest.mark.parametrize(
    "model, names, method",
    [
        (ar.model("scalar"), ["rate"], pf.SIR(20_000)),
        (ar.model(stationary=True), ["rate"], pf.KalmanFilter()),
        (ar.model(), ["noise"], pf.OptimalProposal(1000)),
    ],
    ids=["one value at a time", "a Gaussian prior", "additive noise"],
)
def test_what_cannot_run_as_a_batch_runs_in_turn(model, names, method):
    before, record = copy.deepcopy(model.state_dict()), ar.record(4)
    posterior = pf.infer.sample(model, record, ar.priors(*names), method, **BRIEF)
    values = {name: posterior.samples[ar.KEYS[name]].numpy() for name in names}
    exact = ar.kalman(record, isinstance(method, pf.KalmanFilter), **values)[0]
    noise = 5 * posterior.likelihood_sd + 1e-9
    assert np.ptp(exact) > noise
    np.testing.assert_allclose(posterior.log_likelihood, exact, rtol=0, atol=noise)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


class Shifted(torch.nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.register_buffer("value", torch.full(shape, 0.3, dtype=torch.float64))

    def forward(self, state):
        return state + self.value.sum()


AFFINE, ROOT = distributions.AffineTransform(-1.0, 2.0), distributions.PowerTransform(0.5)
RANGES = {
    "affine beta": (
        distributions.TransformedDistribution(distributions.Beta(5.0, 1.5), [AFFINE]),
        (),
        stats.beta(5, 1.5, -1, 2),
    ),
    "root of a gamma": (
        distributions.TransformedDistribution(distributions.Chi2(3.0), [ROOT]),
        (2,),
        stats.chi(3),
    ),
    "half normal": (distributions.HalfNormal(2.0), (), stats.halfnorm(0, 2)),
    "uniform": (distributions.Uniform(1e3, 4e3), (1, 2), stats.uniform(1e3, 3e3)),
    "simplex": (distributions.Dirichlet(torch.tensor([2.0, 3.0, 1.0])), (3,), stats.beta(2, 4)),
    "gaussian": (pf.Gaussian(1.0, 1e-6), (), stats.norm(1, 1e-3)),
}


@quiet
@pytest.mark.parametrize("name", RANGES)
def test_without_observations_the_draws_are_the_priors(name):
    prior, shape, law = RANGES[name]
    dynamics = pf.Stepper(Shifted(shape), 1, 1.0)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(1.0))
    settings = {"chains": 200, "draws": 60, "warmup": 40, "seed": 0}
    posterior = pf.infer.sample(
        model, pf.Observations([math.nan]), {"value": prior}, pf.SIR(2), **settings
    )
    assert posterior.samples["value"].shape == (200, 60, *shape)
    levels = torch.tensor(law.cdf(posterior.samples["value"].reshape(200, 60, -1)[..., 0]))
    for level in 0.1, 0.5, 0.9:
        oracles.assert_within(name, (levels < level).double().mean(1), level, 0.25, 0.0)


@strict
def test_good_chains_get_no_warning_and_are_reported():
    settings = {"chains": 16, "draws": 150, "seed": 0, "compile": False}
    posterior = pf.infer.sample(ar.model(), ar.record(4), ar.priors("rate"), pf.SIR(50), **settings)
    row = posterior.summary().loc["rate"]
    assert row.low < row["median"] < row.high and row.r_hat == pytest.approx(
        posterior.r_hat["rate"]
    )
    assert posterior.effective_draws["rate"] > 300 and (posterior.acceptance > 0.2).all()
    moved = posterior.samples["rate"].diff(dim=1) != 0
    assert torch.equal(moved, posterior.accepted[:, 1:])
    assert torch.equal(moved, posterior.log_likelihood.diff(dim=1) != 0)  # never estimated again


def test_a_noisy_likelihood_is_reported_with_the_particles_to_try():
    with pytest.warns(pf.AssimilationWarning) as said:
        posterior = pf.infer.sample(
            ar.model(), ar.record(30), ar.priors("rate"), pf.SIR(3), **BRIEF
        )
    wanted = int(float(f"{3 * posterior.likelihood_sd**2:.2g}"))
    messages = " ".join(str(each.message) for each in said)
    assert posterior.likelihood_sd > 2 and f"Try {wanted} particles" in messages
    assert "effective draws" in messages


def test_chains_in_two_modes_are_reported():
    """At even steps, a rate and its negative give the same law."""
    record = pf.Observations([3.0, 2.5, 2.0, 1.8] * 2, every=2)
    priors, start = {"rate": distributions.Normal(0.0, 1.0)}, {"rate": [-0.9, 0.9] * 2}
    settings = BRIEF | {"chains": 4, "draws": 30, "start": start}
    with pytest.warns(pf.AssimilationWarning, match="R-hat of rate"):
        pf.infer.sample(ar.model(), record, priors, pf.SIR(500), **settings)


@quiet
def test_a_seed_repeats_in_float32_and_leaves_the_global_generator():
    model, state = ar.model().float(), torch.get_rng_state()
    first, second = (
        pf.infer.sample(model, ar.record(4), ar.priors("rate", "first"), pf.SIR(20), **BRIEF)
        for _ in range(2)
    )
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    assert first.samples["prior.mean"].dtype == torch.float32
    assert torch.equal(state, torch.get_rng_state())


def counting(rate):
    return pf.DistributionObservation(lambda x: distributions.Poisson(rate + 0 * x))


@pytest.mark.parametrize(
    "changes, error, message",
    [
        ({"priors": {}}, ValueError, "at least one"),
        ({"priors": {"speed": distributions.Normal(0.0, 1.0)}}, ValueError, "'speed'"),
        ({"priors": {"rate": 0.5}}, TypeError, r"priors\['rate'\] must be a torch distribution"),
        ({"priors": {"rate": distributions.Poisson(2.0)}}, ValueError, "continuous"),
        ({"priors": {"rate": distributions.Normal(torch.zeros(2), 1.0)}}, ValueError, "shape"),
        ({"start": {"rate": 1.5}}, ValueError, "outside the range"),
        ({"start": {"rate": [0.5, 0.5]}}, ValueError, r"start\['rate'\] must have the shape"),
        ({"start": {"other": 0.5}}, ValueError, "'other'"),
        ({"chains": 0}, ValueError, "chains"),
        ({"record": [1.0]}, TypeError, "record"),
    ],
)
@quiet
def test_a_bad_argument_is_named(changes, error, message):
    arguments = {"record": ar.record(4), "priors": ar.priors("rate"), "method": pf.SIR(9)}
    with pytest.raises(error, match=message):
        pf.infer.sample(ar.model(), **arguments | BRIEF | changes)


def test_an_impossible_value_is_named():
    model = ar.model()
    model.observation = counting(1.0)
    record = pf.Observations([1.0, -2.0], times=["May", "June"])
    with pytest.raises(pf.AssimilationError, match=r"observation 1 \(June\)"):
        pf.infer.sample(model, record, ar.priors("rate"), pf.SIR(5), **BRIEF)


def test_a_prior_that_was_computed_beforehand_is_refused():
    step = ar.Decay()
    step.rate = torch.nn.Parameter(step.rate)
    model = pf.StateSpaceModel(
        step.stationary(), pf.Stepper(step, 1, 0.5), pf.GaussianObservation(1.0)
    )
    with pytest.raises(ValueError, match="A prior can be a function"):
        pf.infer.sample(model, ar.record(4), ar.priors("rate"), pf.SIR(5), **BRIEF)
