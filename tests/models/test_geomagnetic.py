import numpy as np
import pytest
import torch

import torchpf as pf
from torchpf.models.geomagnetic import VISCOSITY, Geomagnetic


def test_a_short_step_follows_the_equations():
    dynamics = Geomagnetic(order=24, dt=1e-7)
    x = dynamics.grid.nodes[1:-1]
    u, u_x, u_xx = np.sin(np.pi * x), np.pi * np.cos(np.pi * x), -(np.pi**2) * np.sin(np.pi * x)
    b, b_x, b_xx = x**3, 3 * x**2, 6 * x
    state = torch.from_numpy(np.concatenate([u, b]))
    rates = (dynamics.mean(state, torch.tensor(0)) - state) / dynamics.dt
    expected = np.concatenate([b * b_x - u * u_x + VISCOSITY * u_xx, b * u_x - u * b_x + b_xx])
    np.testing.assert_allclose(rates, expected, atol=0.02)


def test_sensors_read_the_field_between_the_nodes():
    model = pf.problems.geomagnetic(7, order=16)
    x = torch.from_numpy(model.dynamics.grid.nodes[1:-1])
    readings = model.observation.operator(torch.cat([x, x**3]), torch.tensor(0))
    np.testing.assert_allclose(readings, np.linspace(-0.75, 0.75, 7) ** 3, atol=1e-12)
    assert model.dynamics.noise_dim == 20


@pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
def test_four_implicit_particles_find_the_field_where_sir_does_not():
    model = pf.problems.geomagnetic(20, order=100)
    twin = pf.simulate(model, [10, 20], batch=2, seed=0)
    errors = []
    for method in pf.ImplicitFilter(4), pf.SIR(100):
        online = pf.Assimilation(model, method, seed=0)
        for number, step in enumerate([10, 20]):
            online.update(twin.observations.values[:, number], step)
        errors.append((online.result().mean - twin.truth)[:, -1, 99:].norm())
    assert errors[0] < errors[1] / 20
