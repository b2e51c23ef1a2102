"""Windows of many readings in noise variables, whose curvature comes from a Riccati recursion."""

import numpy as np
import oracles
import pytest
import torch
from torch.distributions import Independent, LogNormal, Normal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpf as pf
from torchpf.implicit.cost import long_window
from torchpf.optimize.descent import hopeless

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


@pytest.fixture
def recursions(monkeypatch):
    made, of = [], long_window.RiccatiCurvature.of
    monkeypatch.setattr(long_window.RiccatiCurvature, "of", lambda x: made.append(1) or of(x))
    return made


def partial_noise():
    generator = np.random.default_rng(0)
    values = generator.normal(size=(24, 2))
    values[3, 0] = values[7] = np.nan
    steps = tuple(np.cumsum([0, *generator.integers(1, 4, 23)]).tolist())
    return oracles.LinearCase(noise_cov=np.diag([0, 0.3, 0]), steps=steps, values=values)


def test_weak_4dvar_is_the_kalman_smoother(recursions):
    case = partial_noise()
    record, exact = pf.Observations(case.values, steps=case.steps), case.exact(window=None)
    result = pf.assimilate(case.model(), record, pf.WeakVar4D(), keep="path")
    assert recursions
    np.testing.assert_allclose(result.path_mean, exact.path_mean, atol=1e-7)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=1e-7)
    assert result.log_likelihood.item() == pytest.approx(exact.log_likelihood, abs=1e-7)


def test_the_samples_of_a_linear_model_have_equal_weights_and_its_moments(recursions):
    case, count = partial_noise(), 4000
    record, exact = pf.Observations(case.values, steps=case.steps), case.exact(window=None)
    result = pf.assimilate(case.model(), record, pf.ImplicitSmoother(count), seed=0)
    assert recursions and result.ess.min().item() == pytest.approx(count)
    assert result.log_likelihood.item() == pytest.approx(exact.log_likelihood, abs=1e-6)
    error = oracles.SIGMAS / count**0.5
    assert (abs(result.mean.numpy() - exact.mean) < error * exact.variance**0.5).all()
    np.testing.assert_allclose(result.variance, exact.variance, rtol=error * 2**0.5)


def pendulum(state, push=None):
    angle, speed = state.unbind(-1)
    force = -angle.sin() - 0.1 * speed
    return torch.stack([speed, force if push is None else force + push[..., 0]], -1)


def swing(prior=None, observation=None, **options):
    options = {"noise_cov": [0.0, 0.05], "scheme": "euler"} | options
    return pf.StateSpaceModel(
        prior or pf.Gaussian([1.0, 0.0], 0.1),
        pf.SDE(pendulum, dim=2, dt=0.1, **options),
        observation or pf.GaussianObservation(cov=0.01, indices=[0]),
    )


MODELS = {
    "plain": swing,
    "inputs": lambda: swing(with_inputs=1),
    "diffusion": lambda: swing(noise_cov=0.0, diffusion=lambda x: 0.1 * x.cos()[..., None]),
    "positive prior": lambda: swing(Independent(LogNormal(torch.zeros(2).double(), 0.2), 1)),
    "any law": lambda: swing(None, pf.DistributionObservation(lambda x: Normal(x[..., :1], 0.1))),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_nonlinear_model_gets_what_the_whole_jacobian_gives(name, recursions, monkeypatch):
    model, method = MODELS[name](), pf.WeakVar4D(explore=False, minimizer=pf.GaussNewton(1e-12))
    inputs = torch.linspace(0, 9, 40).cos()[:, None] / 3 if name == "inputs" else None
    record = pf.simulate(model, range(2, 41, 2), batch=2, inputs=inputs, seed=0).observations
    found = pf.assimilate(model, record, method, seed=0)
    assert recursions
    monkeypatch.setattr(long_window, "FEWEST_READINGS", 21)
    recursions.clear()
    dense = pf.assimilate(model, record, method, seed=0)
    assert not recursions
    for field in "mean", "variance", "log_likelihood":
        torch.testing.assert_close(
            *(getattr(x, field) for x in (found, dense)), rtol=1e-4, atol=1e-5
        )


class Work(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.numbers += sum(x.numel() for x in tree_leaves(output) if torch.is_tensor(x))
        return output


@pytest.mark.parametrize("method", [pf.WeakVar4D(), pf.ImplicitSmoother(4, starts=1)], ids=type)
def test_the_work_grows_in_proportion_to_the_window(method):
    def work(length):
        with Work() as counted:
            record = pf.Observations(np.cos(np.arange(2 * length)).reshape(-1, 2), every=1)
            pf.assimilate(partial_noise().model(), record, method, seed=0, compile=False)
        return counted.numbers

    assert work(160) < 4.4 * work(40)


def test_a_start_is_given_up_only_if_it_cannot_catch_up_with_its_own_rivals():
    before = torch.tensor([5.0, 900, 900, 90, 900, torch.nan])[:, None]
    after = torch.tensor([5.0, 899, 800, 90, 899, torch.nan])[:, None]
    rivals = torch.tensor([3, 3, 3, 3, 7, 7])
    assert hopeless(rivals, before, after, 10)[:, 0].tolist() == [0, 1, 0, 0, 0, 0]
