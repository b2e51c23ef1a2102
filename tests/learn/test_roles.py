"""A network does, in every place and under every method, what the same plain function does."""

import pytest
import torch
from torch import nn

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

METHODS = [
    pf.SIR(6),
    pf.GuidedSIR(6),
    pf.OptimalProposal(6),
    pf.NudgingFilter(6),
    pf.ImplicitFilter(3, boost=2),
    pf.ImplicitFilter(3, map=pf.RandomMap(), minimizer=pf.LBFGS()),
    pf.ImplicitSmoother(6),
    pf.BootstrapSmoother(6),
    pf.Var3D(),
    pf.StrongVar4D(),
    pf.WeakVar4D(),
    pf.EnKF(6),
    pf.ETKF(6),
    pf.LETKF(6, half_width=1.0),
    pf.KalmanFilter(),
    pf.KalmanSmoother(),
]
VALUES = [[[0.4, -0.3], [0.1, 0.5]]]


def network_and_function():
    """The network is left in training mode, where it would drop units and mix particles."""
    dense, generator = pf.learn.Dense(2, hidden=[3], activation="tanh"), torch.Generator()
    for parameter in dense.parameters():
        nn.init.normal_(parameter, std=0.5, generator=generator)
    network = nn.Sequential(nn.BatchNorm1d(2, eps=3.0), dense, nn.Dropout()).double()
    inner, inner_bias, outer, outer_bias = (each.detach() for each in dense.parameters())
    return network, lambda x: (x / 2 @ inner.mT + inner_bias).tanh() @ outer.mT + outer_bias


def slow_fast(slow_drift):
    return pf.SlowFast(
        slow_drift,
        lambda x, z: x - z,
        slow_dim=2,
        fast_dim=2,
        dt=0.05,
        epsilon=0.2,
        slow_noise_cov=0.5,
        fast_noise_cov=0.1,
        macro_steps=2,
        window=2,
        scheme="euler",
        locations=[0, 1, 0, 1],
    )


def build(role, part):
    prior, observation = pf.Gaussian(0.2, 0.5), pf.GaussianObservation(0.3, indices=[0, 1])
    if role == "closure":
        return pf.homogenize(pf.StateSpaceModel(prior, slow_fast(torch.sub), observation), part)
    if role == "operator":
        observation, part = pf.GaussianObservation(0.3, part, locations=[0, 1]), torch.sin
    if role == "correction":
        added = pf.learn.Corrected(torch.sin, part) if isinstance(part, nn.Module) else None
        part = added or (lambda x, plain=part: x.sin() + plain(x))
    if role == "drift":
        return pf.StateSpaceModel(prior, pf.SDE(part, 2, 0.3, 0.5, locations=[0, 1]), observation)
    return pf.StateSpaceModel(prior, pf.Stepper(part, 2, 0.2, locations=[0, 1]), observation)


def assert_same_run(models, network, method):
    learned, plain = (
        pf.assimilate(model, pf.Observations(VALUES, every=2), method, seed=0) for model in models
    )
    torch.testing.assert_close(learned.mean, plain.mean, rtol=0, atol=1e-6)
    assert not learned.mean.requires_grad
    assert all(each.grad is None for each in network.parameters())
    assert network.training and network[0].num_batches_tracked == 0


@pytest.mark.parametrize("role", ["step", "drift", "correction", "operator", "closure"])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_network_fills_any_role_in_any_method(method, role):
    network, function = network_and_function()
    assert_same_run([build(role, network), build(role, function)], network, method)


class OnSlow(nn.Module):
    def __init__(self, part):
        super().__init__()
        self.part = part

    def forward(self, state, fast=0.0):
        return self.part(state[..., :2].reshape(-1, 2)).view_as(state[..., :2]) + fast


@pytest.mark.parametrize("role", ["drift", "operator"])
def test_hhpf_takes_networks_in_its_slow_fast_model(role):
    def build(part):
        drift, operator = (part, lambda x: x[..., :2]) if role == "drift" else (torch.sub, part)
        observation = pf.GaussianObservation(0.3, operator)
        return pf.StateSpaceModel(pf.Gaussian(0.2, 0.5), slow_fast(drift), observation)

    network, function = network_and_function()
    assert_same_run([build(OnSlow(network)), build(OnSlow(function))], network, pf.HHPF(6))
