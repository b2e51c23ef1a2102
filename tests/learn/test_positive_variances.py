import catalog
import numpy as np
import pytest
import torch

import torchpf as pf

QUIET = pf.Observations(np.zeros((2, 6, 1)))  # whose likelihood rises as any variance falls
REFLECTED = "must be positive.*reflected back.*Covariance.learned"


def parameter(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def plane(noise):
    dynamics = pf.Stepper(lambda x: 0.5 * x, 2, noise)
    return pf.StateSpaceModel(
        pf.Gaussian(0.0, 0.1), dynamics, pf.GaussianObservation(0.1, [[1, 1]])
    )


def student(scale):
    walk = catalog.scalar_model(noise=1e-4, variance=1e-4)
    return pf.StateSpaceModel(walk.prior, walk.dynamics, pf.StudentTObservation(4, scale))


def by_experiment(values):
    return pf.by_experiment(catalog.scalar_model(), {"noise_cov.variance": values})


MODELS = {
    "noise": (lambda x: catalog.scalar_model(noise=x), 0.05),
    "errors": (lambda x: catalog.scalar_model(noise=0.01, error=x), 0.05),
    "prior": (lambda x: catalog.scalar_model(variance=x), 0.05),
    "vector": (plane, [0.05, 0.5]),
    "matrix": (plane, [[0.05, 0.01], [0.01, 0.08]]),
    "scale": (student, 0.05),
    "by experiment": (by_experiment, [0.05, 0.5]),
}


def descend(model, steps, rate, record=QUIET, method=pf.KalmanFilter()):  # noqa: B008
    optimizer = torch.optim.Adam(model.parameters(), rate, betas=(0.5, 0.9))
    for seed in range(steps):
        result = pf.assimilate(model, record, method, seed=seed, differentiable=True)
        optimizer.zero_grad()
        (-result.log_likelihood.sum()).backward()
        optimizer.step()


@pytest.mark.parametrize("name", MODELS)
def test_a_parameter_that_adam_carries_past_zero_is_reflected(name):
    build, start = MODELS[name]
    model = build(spread := parameter(start))
    method = pf.SIR(50) if name == "scale" else pf.KalmanFilter()
    descend(model, 1, 0.08, method=method)
    sizes = torch.linalg.eigvalsh if name == "matrix" else torch.clone
    before = sizes(spread.detach())
    assert before.min() < 0
    with pytest.warns(pf.AssimilationWarning, match=REFLECTED):
        result = pf.assimilate(model, QUIET, method, seed=0)
    after = sizes(spread.detach())
    torch.testing.assert_close(after.flatten().sort()[0], before.abs().flatten().sort()[0])
    fresh = pf.assimilate(build(parameter(spread.tolist())), QUIET, method, seed=0)
    torch.testing.assert_close(result.log_likelihood, fresh.log_likelihood)


def test_every_way_to_run_a_model_reflects_first():
    model = catalog.scalar_model(noise=(noise := parameter(0.3)))
    result, online = pf.assimilate(model, QUIET, pf.ETKF(9)), pf.Assimilation(model, pf.ETKF(9))
    stretches = pf.learn.truncated_log_likelihoods(model, QUIET, pf.KalmanFilter(), 2)
    next(stretches)
    for run in (
        lambda: pf.simulate(model, [1]).truth,
        lambda: pf.forecast(model, result, [7]).mean,
        lambda: online.update([0.0], 1) or online.result().mean,
        lambda: next(stretches),
    ):
        noise.data.fill_(-0.3)
        with pytest.warns(pf.AssimilationWarning, match=REFLECTED):
            assert run().isfinite().all()
        assert noise.item() == 0.3


@pytest.mark.filterwarnings("error::torchpf.AssimilationWarning")
@pytest.mark.parametrize("name", ["noise", "errors", "prior", "vector", "matrix"])
def test_a_learned_covariance_starts_at_its_value_and_never_crosses_zero(name):
    build, start = MODELS[name]
    model = build(learned := pf.Covariance.learned(start))
    first, plain = (pf.assimilate(x, QUIET, pf.KalmanFilter()) for x in (model, build(start)))
    torch.testing.assert_close(first.log_likelihood, plain.log_likelihood)
    descend(model, 8, 0.5)
    sizes = torch.linalg.eigvalsh(learned.matrix) if name == "matrix" else learned.variance
    assert 0 < sizes.min() < 0.005


@pytest.mark.parametrize("own_optimizer", [False, True])
def test_it_reaches_a_maximum_four_orders_of_magnitude_away(own_optimizer):
    values = 0.01 * torch.randn(400, 1, 2, generator=torch.Generator().manual_seed(0)).double()
    values, errors = values.cumsum(-1), pf.Covariance.learned(np.eye(2))
    known = pf.Gaussian([0.0, 0.0], 0.0), pf.Stepper(lambda x: x, 2)
    model, record = (
        pf.StateSpaceModel(*known, pf.GaussianObservation(errors)),
        pf.Observations(values),
    )
    if own_optimizer:
        descend(model, 60, 0.3, record)
        descend(model, 40, 0.01, record)
    else:
        pf.learn.fit(model, record, pf.KalmanFilter())
    moment = values[:, 0].mT @ values[:, 0] / 400
    torch.testing.assert_close(errors.matrix, moment, rtol=0.03, atol=0)


@pytest.mark.parametrize("start", [0.2, [0.2, 0.3], [[0.2, 0.1], [0.1, 0.3]]])
def test_a_learned_noise_is_saved_and_follows_the_dtype(start, tmp_path):
    def dynamics(value):
        return pf.Stepper(pf.learn.Dense(2), 2, pf.Covariance.learned(torch.tensor(value)))

    saved, noise = dynamics(start), torch.ones(1, 2)
    pf.learn.save(saved, tmp_path / "step.pt")
    for into in None, dynamics((2 * np.array(start)).tolist()):
        loaded = pf.learn.load(tmp_path / "step.pt", into)
        torch.testing.assert_close(loaded.increment(noise), saved.increment(noise))


@pytest.mark.parametrize("start", [0.0, [1.0, 0.0], [[1.0, 1.0], [1.0, 1.0]], -1.0])
def test_it_must_start_positive(start):
    with pytest.raises(ValueError, match="start"):
        pf.Covariance.learned(start)
