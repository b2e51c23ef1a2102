"""`infer.smooth` and `infer.forecast` against mixtures of Kalman answers."""

import autoregression as ar
import numpy as np
import pytest
import torch
from oracles import LinearCase

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("error")
RATES, DRAWS = (0.1, 0.95), 2000


def two_points():
    rates, zeros = torch.tensor(RATES).double()[:, None], torch.zeros(2, 1)
    return pf.infer.Posterior(
        samples={"rate": rates},
        log_likelihood=zeros,
        accepted=zeros > 0,
        likelihood_sd=0,
        seed=0,
        seconds=0,
    )


def mixture(steps, values):
    """The mean and variance `(T,)` given all the values, over both rates."""
    numbers = {
        "noise_cov": ar.TRUE["noise"],
        "operator": 1,
        "error_cov": ar.TRUE["error"],
        "prior_cov": 0.2,
    }
    matrices = {name: np.full((1, 1), float(value)) for name, value in numbers.items()}
    shared = matrices | {
        "prior_mean": np.ones(1),
        "steps": steps,
        "values": np.array(values)[:, None],
    }
    exact = [LinearCase(transition=np.full((1, 1), rate), **shared).exact(None) for rate in RATES]
    means, variances = (
        np.array([getattr(x, name)[:, 0] for x in exact]) for name in ("mean", "variance")
    )
    return means.mean(0), variances.mean(0) + means.var(0)


def assert_draws(draws, mean, variance, count=DRAWS):
    """Within five standard errors of so many independent ones."""
    np.testing.assert_array_less(abs(draws.mean(0).numpy() - mean), 5 * (variance / count) ** 0.5)
    np.testing.assert_allclose(draws.var(0), variance, rtol=5 * (2 / count) ** 0.5)


@pytest.mark.parametrize("method", [pf.SIR(500), pf.KalmanFilter()], ids=["SIR", "Kalman"])
def test_the_paths_carry_the_uncertainty_of_the_parameters(method):
    steps, values = (1, 2, 4), [2.0, np.nan, 2.5]
    record = pf.Observations(values, steps=steps, names=["level"])
    result = pf.infer.smooth(ar.model(), record, two_points(), method, draws=DRAWS, seed=0)
    mean, variance = mixture(steps, values)
    assert result.paths.shape == (DRAWS, 3, 1)
    assert_draws(result.paths[..., 0], mean, variance)
    np.testing.assert_allclose(result.mean[:, 0], mean, atol=0.02)  # the bias of 500 particles
    np.testing.assert_allclose(result.variance[:, 0], variance, rtol=0.03)
    assert len(result.plot().axes) == 2 and "level_predicted" in result.to_dataframe()


@pytest.mark.parametrize("method", [pf.SIR(500), pf.KalmanFilter(), pf.ETKF(50)], ids=str)
def test_so_does_a_forecast(method):
    record = pf.Observations([2.0, 2.5])
    ahead = pf.infer.forecast(ar.model(), record, two_points(), method, [3, 5], draws=DRAWS, seed=0)
    mean, variance = (each[2:] for each in mixture((1, 2, 3, 5), [2.0, 2.5, np.nan, np.nan]))
    assert_draws(ahead.particle_history[..., 0].mT, mean, variance)
    torch.testing.assert_close(ahead.mean, ahead.particle_history.mean(1))
    assert ahead.quantiles.shape == (3, 2, 1) and len(ahead.plot().axes) == 1


@pytest.mark.parametrize("kind", ["torch", "scalar"])
def test_a_batch_of_records_with_their_own_inputs(kind):
    model = ar.model(kind, with_inputs=True)
    inputs = torch.tensor([0.0, 50.0]).view(2, 1, 1).expand(2, 3, 1)
    record = pf.Observations(torch.full((2, 2, 1), torch.nan), inputs=inputs)
    arguments = model, record, two_points(), pf.SIR(50)
    past = pf.infer.smooth(*arguments, draws=4, seed=0)
    ahead = pf.infer.forecast(*arguments, [3], draws=4, seed=0)
    assert past.paths.shape == (2, 4, 2, 1)
    expected = np.mean([50 * (1 + rate + rate**2) for rate in RATES])
    assert float(ahead.mean[1] - ahead.mean[0]) == pytest.approx(expected, abs=2.0)


def test_draws_at_which_the_filter_breaks_down_are_counted():
    model = ar.model()
    model.observation = pf.DistributionObservation(
        lambda x: torch.distributions.Uniform(x - 9, x + 9)
    )
    model.prior = pf.Gaussian([100.0], 1.0)
    with pytest.warns(pf.AssimilationWarning, match="broke down at 3 of 6 draws"):
        result = pf.infer.smooth(model, pf.Observations([95.0]), two_points(), pf.SIR(50), draws=6)
    assert len(result.paths) == 3 and result.mean.isfinite().all()


def test_an_ensemble_kalman_filter_gives_no_paths():
    with pytest.raises(TypeError, match="a particle filter or KalmanFilter"):
        pf.infer.smooth(ar.model(), ar.record(4), two_points(), pf.EnKF(9))
