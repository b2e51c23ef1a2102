import numpy as np
import pytest
import torch
from oracles import assert_within

import torchpf as pf


class Drifting(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, state):
        return 0.8 * state + self.rate


def drifting():
    dynamics = pf.Stepper(Drifting(), 1, 0.2)
    return pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(0.5))


@pytest.mark.parametrize(
    "method",
    [pf.KalmanFilter(), pf.WeakVar4D(), pf.SIR(2000), pf.EnKF(500), pf.ImplicitSmoother(500)],
    ids=repr,
)
def test_a_parameter_has_the_posterior_of_the_model_written_out(method):
    by_hand = pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.5], [1.0, 0.3]),
        pf.Stepper(lambda x: x @ x.new_tensor([[0.8, 0.0], [1.0, 1.0]]), 2, [0.2, 0.0]),
        pf.GaussianObservation(0.5, indices=[0]),
    )
    observations = pf.Observations(np.tile([[1.0], [2.5], [2.0]], (24, 1, 1)), every=2)
    exact = pf.assimilate(by_hand, observations, pf.KalmanFilter())
    model = drifting()
    extended = pf.with_parameters(model, {"rate": pf.Gaussian(0.5, 0.3)})
    result = pf.assimilate(extended, observations, method, seed=0)
    mean, variance = exact.mean[0, -1].numpy(), exact.variance[0, -1].numpy()
    assert_within("mean", result.mean[:, -1], mean, variance**0.5, 0.01)
    assert_within("variance", result.variance[:, -1], variance, variance, 0.02)
    assert model.dynamics.fn.function.rate == 0


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'speed'.*function\.rate"):
        pf.with_parameters(drifting(), {"speed": pf.Gaussian(0.0, 1.0)})
