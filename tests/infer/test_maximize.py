"""`infer.maximize` and `infer.log_likelihood` against the Kalman likelihood."""

import autoregression as ar
import numpy as np
import pytest
import torch
from scipy import optimize
from torch import distributions

import torchpf as pf
from torchpf.infer.unconstrained import Unconstrained

quiet = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
strict = pytest.mark.filterwarnings("error")
RANGES = {"rate": (0.0, 1.0 - 1e-9), "noise": (0.01, 5), "error": (0.01, 5), "first": (-9, 9)}
QUICK = {
    "starts": 2,
    "passes": 30,
    "gradient_steps": 0,
    "replicates": 6,
    "seed": 0,
    "compile": False,
}


def highest(record, names, stationary=False, **fixed):
    def cost(values):
        return -ar.kalman(record, stationary, **fixed, **dict(zip(names, values, strict=True)))[0]

    bounds = [RANGES[name] for name in names]
    return -optimize.minimize(cost, [ar.TRUE[name] for name in names], bounds=bounds).fun


def assert_at_the_top(best, record, names, stationary=False, shortfall=0.125):
    """A shortfall of 1/8 is half a standard error of the estimate."""
    values = {name: best.parameters[ar.KEYS[name]].item() for name in names}
    exact = ar.kalman(record, stationary, **values)[0]
    assert exact > highest(record, names, stationary) - shortfall
    assert best.log_likelihood == pytest.approx(exact, abs=5 * best.standard_error + 1e-8)


@pytest.mark.parametrize(
    "model, names",
    [
        (ar.model(), ("rate", "noise")),
        (ar.model(stationary=True), ("rate",)),
        (ar.model("numpy"), ("rate",)),
        (ar.model("random"), ("rate",)),
    ],
)
@strict
def test_iterated_filtering_finds_the_maximum(model, names):
    record, stationary = ar.record(20), not isinstance(model.prior, pf.Gaussian)
    best = pf.infer.maximize(model, record, ar.priors(*names), pf.SIR(1000), **QUICK)
    assert_at_the_top(best, record, names, stationary)
    assert best.trace.shape == (2, 30) and model.state_dict()["dynamics.fn.function.rate"] == 0.7


def test_and_of_the_errors_and_the_first_state():
    record, names = ar.record(20), ("error", "first")
    record = record.replace(values=record.values + torch.tensor([1.0, -1.0] * 10)[:, None])
    best = pf.infer.maximize(ar.model(), record, ar.priors(*names), pf.SIR(1000), **QUICK)
    assert_at_the_top(best, record, names)


def test_the_experiments_of_a_batch_share_the_parameters():
    record = ar.record(6, batch=(3,))
    best = pf.infer.maximize(ar.model(), record, ar.priors("rate"), pf.SIR(1000), **QUICK)
    assert_at_the_top(best, record, ["rate"])


def test_a_vague_prior_does_not_blur_the_answer():
    record, priors = ar.record(20), {"rate": distributions.Normal(0.0, 30.0)}
    best = pf.infer.maximize(ar.model(), record, priors, pf.SIR(500), **QUICK | {"passes": 60})
    assert_at_the_top(best, record, ["rate"])


@strict
def test_any_method_is_maximised_and_profiled():
    record, names = ar.record(12), ("rate", "noise")
    settings = QUICK | {"profile": ["noise_cov.variance"], "level": 0.8}
    best = pf.infer.maximize(ar.model(), record, ar.priors(*names), pf.KalmanFilter(), **settings)
    assert_at_the_top(best, record, names, shortfall=1e-3)
    for end in best.intervals["noise_cov.variance"]:
        drop = highest(record, names) - highest(record, ["rate"], noise=end)
        assert drop == pytest.approx(1.2816**2 / 2, rel=0.05)
    row = best.summary().loc["noise_cov.variance"]
    assert row.low < row.estimate < row.high and len(best.plot().axes) == 2


def test_a_flat_profile_reaches_the_end_of_the_range():
    record, settings = (
        pf.Observations([0.7], steps=[30]),
        QUICK | {"passes": 2, "profile": "prior.mean"},
    )
    with pytest.warns(pf.AssimilationWarning, match="reaches the end of its range"):
        best = pf.infer.maximize(ar.model(), record, ar.priors("first"), pf.SIR(200), **settings)
    assert best.intervals["prior.mean"] == (-np.inf, np.inf)


def test_gradients_alone_climb_to_the_maximum():
    record, names = ar.record(8, every=2), ("rate", "noise")
    starts = {"rate": [0.35, 0.4], "noise_cov.variance": 4.0}
    settings = QUICK | {"passes": 0, "gradient_steps": 25, "starts": starts}
    assert ar.kalman(record, rate=0.4, noise=4.0)[0] < highest(record, names) - 0.5
    best = pf.infer.maximize(ar.model(), record, ar.priors(*names), pf.SIR(1000), **settings)
    assert_at_the_top(best, record, names)


@strict
def test_gradients_follow_the_ridge_between_the_noise_and_the_errors():
    record, names = ar.record(40), ("rate", "noise", "error")
    starts = {"rate": [0.2, 0.8], "noise_cov.variance": 0.1, "observation.cov.variance": 2.0}
    settings = QUICK | {"passes": 0, "gradient_steps": 30, "starts": starts}
    best = pf.infer.maximize(ar.model(), record, ar.priors(*names), pf.SIR(500), **settings)
    assert_at_the_top(best, record, names, shortfall=0.5)  # one standard error


@quiet
def test_gradients_that_were_asked_for_are_not_dropped_in_silence():
    arguments = ar.model("numpy"), ar.record(4), ar.priors("rate"), pf.SIR(20)
    assert pf.infer.maximize(*arguments, starts=2, passes=1, seed=0).trace.shape == (2, 1)
    with pytest.raises(ValueError, match="gradient_steps needs gradients"):
        pf.infer.maximize(*arguments, gradient_steps=5)


def test_rounded_shares_serve_as_a_start_but_others_do_not():
    space = Unconstrained(
        {"x": distributions.Dirichlet(torch.ones(3))}, {"x": (3,)}, torch.ones(())
    )
    shares, drawn = torch.tensor([0.6, 0.4, 1e-8], dtype=torch.float32), torch.zeros(1, 2).double()
    again = space.values(space.points("starts", {"x": shares}, drawn))
    torch.testing.assert_close(again[0].float(), shares, rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match="outside the range"):
        space.points("starts", {"x": [0.6, 0.4, 0.1]}, drawn)


def test_starts_that_disagree_are_reported():
    settings = QUICK | {"passes": 0, "starts": {"rate": [0.7, 0.01]}}
    with pytest.warns(pf.AssimilationWarning, match="above the next"):
        pf.infer.maximize(ar.model(), ar.record(60), ar.priors("rate"), pf.SIR(500), **settings)


@strict
def test_the_likelihood_and_its_standard_error_are_right():
    record, model = ar.record(10, batch=(2,)), ar.model()
    exact, settings = (
        ar.kalman(record, rate=0.4)[0],
        {"parameters": {"rate": 0.4}, "compile": False},
    )
    runs = [
        pf.infer.log_likelihood(model, record, pf.SIR(300), seed=x, **settings) for x in range(30)
    ]
    values, errors = np.array(runs).T
    assert values.mean() == pytest.approx(exact, abs=5 * values.std() / 30**0.5)
    assert 0.6 < np.sqrt(np.mean(errors**2)) / values.std() < 1.6  # 30 runs give it to 13%
    assert pf.infer.log_likelihood(model, record, pf.KalmanFilter(), **settings) == pytest.approx(
        (exact, 0)
    )


def test_an_outlier_is_named_as_the_cause_of_the_noise():
    record = ar.record(12).replace(times=np.arange(1990, 2002))
    record.values[3] = 12.0
    with pytest.warns(pf.AssimilationWarning) as said:
        evidence = pf.infer.log_likelihood(ar.model(), record, pf.SIR(100), seed=0)
    assert evidence.noisy[0] == 3 and not evidence.impossible
    assert "3 (1993)" in str(said[0].message)


def test_an_impossible_value_gives_minus_infinity_and_is_named():
    model = ar.model()
    model.observation = pf.DistributionObservation(lambda x: distributions.Uniform(x - 3, x + 3))
    with pytest.warns(
        pf.AssimilationWarning, match="zero in 10 of 10 runs, because of observation 1:"
    ):
        evidence = pf.infer.log_likelihood(model, pf.Observations([0.0, 50.0, 0.0]), pf.SIR(99))
    assert evidence.value == -np.inf and evidence.impossible == [1]


@pytest.mark.filterwarnings("error:torch.compile failed")
def test_a_law_of_counts_compiles_with_an_estimated_parameter():
    model = ar.model()
    step = model.dynamics.fn.function
    model.observation = pf.DistributionObservation(
        lambda x: distributions.NegativeBinomial(5.0, (step.rate * x).sigmoid())
    )
    arguments = model, pf.Observations([3, 8, 4]), ar.priors("rate"), pf.SIR(32)
    settings = QUICK | {"passes": 0, "starts": {"rate": [0.5, 0.6]}}
    eager, compiled = (
        pf.infer.maximize(*arguments, **settings | {"compile": x}) for x in (False, True)
    )
    torch.testing.assert_close(compiled.end_log_likelihoods, eager.end_log_likelihoods)


@quiet
def test_every_start_near_the_best_takes_gradient_steps():
    record, rates = ar.record(8), [0.6, 0.62, 0.64, 0.66, 0.68, -9.0]
    priors, settings = {"rate": distributions.Normal(0.0, 1.0)}, {"passes": 0, "gradient_steps": 1}
    best = pf.infer.maximize(
        ar.model(), record, priors, pf.KalmanFilter(), starts={"rate": rates}, **settings
    )
    assert best.trace[:, -1].isfinite().tolist() == [True] * 5 + [False]
