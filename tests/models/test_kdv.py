import numpy as np
import pytest
import torch
from scipy import stats

import torchpf as pf
from torchpf.models.kdv import KortewegDeVries

X = np.arange(100) / 2


@pytest.fixture(scope="module")
def twin():
    return pf.simulate(pf.problems.kdv(spread=0), [1000, 2000], seed=0, keep=("path",))


def test_a_soliton_keeps_its_shape_and_mass(twin):
    offsets = (X - 10 - np.arange(2001)[:, None] / 100 + 25) % 50 - 25
    assert np.abs(twin.path.numpy() - 0.5 / np.cosh(offsets / 2) ** 2).max() < 1e-6
    assert np.allclose(twin.path.sum(-1) / 2, 2, atol=1e-9, rtol=0)


def test_the_step_is_of_fourth_order():
    ends = []
    for steps in 50, 100, 200:
        dynamics, state = KortewegDeVries(100, 50, 1 / steps), torch.tensor(np.sin(X * np.pi / 5))
        for _ in range(steps):
            state = dynamics.mean(state, None)
        ends.append(state)
    assert (ends[0] - ends[1]).norm() > 12 * (ends[1] - ends[2]).norm()


def test_sensors_stand_where_the_paper_has_them(twin):
    readings = pf.problems.kdv().observation.operator(twin.truth, twin.observations.steps)
    assert torch.allclose(
        readings, twin.truth.gather(1, torch.tensor([[37, 40, 43], [57, 60, 63]]))
    )


def test_speeds_follow_a_truncated_normal():
    heights = pf.simulate(pf.problems.kdv(), [0], batch=2000, seed=0).truth[:, 0, 20]
    assert stats.kstest(2 * heights, stats.truncnorm(-1.9, 3, 1, 0.5).cdf).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_sir_members_stay_positive_and_enkf_members_do_not(twin):
    model = pf.problems.kdv()
    sir = pf.assimilate(model, twin.observations, pf.SIR(60), seed=0, keep=("particles",))
    assert sir.particle_history.min() > -0.001
    assert pf.assimilate(model, twin.observations[:1], pf.EnKF(60), seed=0).particles.min() < -0.1
