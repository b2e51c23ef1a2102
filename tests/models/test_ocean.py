import math

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchpf as pf
from torchpf.models.helmholtz import Helmholtz
from torchpf.models.quasi_geostrophic import (
    QuasiGeostrophic,
    arakawa_jacobian,
    shapiro_filter,
)
from torchpf.models.smooth_noise import SmoothFields

DAY, CORIOLIS, BETA = 86400.0, 1e-4, 2e-11
DEPTHS, DENSITIES = (500.0, 2000.0), (1000.0, 1002.0)
REDUCED_GRAVITY = 9.81 * 2 / 1000
RADIUS = math.sqrt(REDUCED_GRAVITY * 500 * 2000 / 2500) / CORIOLIS
STEP = torch.tensor(0)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def basin(land, spacing, dt, depths=DEPTHS, densities=DENSITIES):
    settings = {"coriolis": CORIOLIS, "beta": BETA, "dt": dt, "filter_order": 0}
    return QuasiGeostrophic(land, spacing, depths, densities, **settings)


def run(dynamics, psi, steps):
    state = psi.flatten(-3)
    for _ in range(steps):
        state = dynamics.mean(state, STEP)
    return dynamics.fields(state)


@pytest.fixture(scope="module")
def small():
    return pf.problems.ocean(41, 24, 3, spin_up=5)


@pytest.mark.parametrize("shape", [(12, 21), (13, 14), (9, 26), (4, 5)])
@pytest.mark.parametrize("land", [0.0, 0.2])
def test_solver_matches_a_sparse_factorisation(shape, land):
    wet = np.pad(np.random.default_rng(1).random((shape[0] - 2, shape[1] - 2)) >= land, 1)
    screening, source = torch.tensor([0.0, 0.7]).double(), normal(3, 2, *shape)
    solution = Helmholtz(torch.from_numpy(wet), screening)(source).numpy()
    along_y, along_x = (sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) for n in shape)
    matrix = sparse.kronsum(along_x, along_y).tocsc()[wet.ravel()][:, wet.ravel()]
    for mode, value in enumerate(screening.tolist()):
        exact = spsolve(matrix - value * sparse.eye(wet.sum()), source[1, mode].numpy()[wet])
        assert np.allclose(solution[1, mode][wet], exact, atol=1e-11, rtol=0)
    assert not solution[..., ~wet].any()


def test_jacobian_is_consistent_and_conserves():
    y, x = torch.meshgrid(torch.arange(9.0).double(), torch.arange(11.0).double(), indexing="ij")
    assert torch.allclose(arakawa_jacobian(x * x + y, y * y)[1:-1, 1:-1], 4 * (x * y)[1:-1, 1:-1])
    psi, q = torch.nn.functional.pad(normal(2, 7, 9), (2, 2, 2, 2))
    for weight in 1, psi, q:  # circulation, energy, enstrophy
        assert abs((weight * arakawa_jacobian(psi, q)).sum()) < 1e-12


def test_shapiro_response():
    x = torch.arange(24.0).double()
    wave = (2.0 * x).sin() * (1.3 * x[:, None]).cos()
    filtered = shapiro_filter(wave, torch.ones_like(wave), 8)
    response = (1 - math.sin(1.0) ** 8) * (1 - math.sin(0.65) ** 8)
    assert torch.allclose(filtered[4:-4, 4:-4], response * wave[4:-4, 4:-4])


def test_a_basin_has_no_noise_by_default():
    assert basin(torch.zeros(6, 6, dtype=torch.bool), 1e4, 1.0).noise_dim == 0


def test_deformation_radii():
    sea = torch.zeros(6, 6, dtype=torch.bool)
    assert basin(sea, 1e4, 1.0).deformation_radii == pytest.approx([RADIUS])
    # Many thin layers approach uniform stratification, whose radii are N H / (n pi f).
    column = basin(sea, 1e4, 1.0, [40.0] * 100, [1000 + 0.02 * n for n in range(100)])
    buoyancy = math.sqrt(9.81 * 0.02 / 1000 / 40)
    expected = [buoyancy * 4000 / (n * math.pi * CORIOLIS) for n in (1, 2, 3)]
    assert column.deformation_radii[:3] == pytest.approx(expected, rel=1e-3)
    paper = pf.problems.ocean(11, 8, spin_up=0).dynamics
    assert paper.deformation_radii[0] == pytest.approx(35e3, rel=0.02)


@pytest.mark.parametrize("structure, radius", [((1, 1), math.inf), ((1, -0.25), RADIUS)])
def test_rossby_waves_follow_the_dispersion_relation(structure, radius):
    # A basin mode is two plane waves, k = carrier +- pi / width, of the one frequency
    # -beta k / (k^2 + l^2 + 1 / radius^2).
    width, height = 240e3, 180e3
    carrier = math.hypot(math.pi / width, math.pi / height, 1 / radius)
    k = carrier + math.pi / width
    frequency = -BETA * k / (k**2 + (math.pi / height) ** 2 + radius**-2)
    errors = []
    for spacing in 10e3, 5e3:
        x = torch.arange(0, width + 1, spacing).double()
        y = torch.arange(0, height + 1, spacing).double()[:, None]
        envelope = 1e-3 * (math.pi * x / width).sin() * (math.pi * y / height).sin()
        envelope = torch.tensor(structure)[:, None, None] * envelope
        dynamics = basin(torch.zeros(len(y), len(x), dtype=torch.bool), spacing, -0.1 / frequency)
        start = envelope * torch.stack([(carrier * x).cos(), (carrier * x).sin()])[:, None, None]
        before, after = (torch.complex(*psi) for psi in (start, run(dynamics, start, 20)))
        measured = -(after * before.conj()).sum().angle() / (20 * dynamics.dt)
        errors.append(abs(measured.item() / frequency - 1))
    assert errors[1] < 0.01 and errors[0] / errors[1] == pytest.approx(4, rel=0.1), errors


def test_energy_is_conserved_around_a_cape():
    y, x = torch.meshgrid(torch.arange(30), torch.arange(41), indexing="ij")
    land, spacing = y > 15 + (x - 20).abs(), 15e3
    noise = SmoothFields(1.5e4 * (~land).double().expand(2, -1, -1), 5.0)
    start = noise.color(normal(noise.rank)).view(2, 30, 41)

    def energy(psi):
        speeds = psi.diff(dim=-1).square().sum((1, 2)) + psi.diff(dim=-2).square().sum((1, 2))
        potential = (CORIOLIS * spacing * (psi[0] - psi[1])).square().sum() / REDUCED_GRAVITY
        return speeds @ torch.tensor(DEPTHS).double() + potential

    drifts = []
    for steps in 60, 120:
        end = run(basin(land, spacing, 5 * DAY / steps), start, steps)
        drifts.append(abs(energy(end) / energy(start) - 1))
    assert (end - start).norm() > 0.5 * start.norm()
    # What is left comes from the time step alone, and falls at least at its order.
    assert drifts[1] < 1e-6 and drifts[0] > 12 * drifts[1], drifts


def test_adjoint_matches_finite_differences(small):
    dynamics, start = small.dynamics, small.prior.mean

    def forecast(state, noise):
        for step in range(6):
            state = dynamics(state, noise[step], torch.tensor(step))
        return state

    point = start, normal(6, dynamics.noise_dim)
    push = 100 * normal(len(start), seed=1), normal(6, dynamics.noise_dim, seed=2)
    weight = normal(len(start), seed=3)
    pulled = torch.func.vjp(forecast, *point)[1](weight)
    adjoint = sum((a * b).sum() for a, b in zip(pulled, push, strict=True)).item()
    ahead, behind = (
        forecast(*(a + size * b for a, b in zip(point, push, strict=True)))
        for size in (1e-2, -1e-2)
    )
    assert adjoint == pytest.approx(float(weight @ (ahead - behind)) / 2e-2, rel=1e-7)
    tangent = torch.func.jvp(forecast, point, push)[1]
    assert adjoint == pytest.approx(float(weight @ tangent), rel=1e-11)


def test_noise_has_a_gaussian_correlation():
    noise = SmoothFields(torch.full((2, 40, 50), 3.0).double(), 5.0)
    factor = noise.factor(noise.deviation).view(2, 40, 50, -1)
    y, x = torch.meshgrid(torch.arange(40) - 22, torch.arange(50) - 19, indexing="ij")
    covariance = factor @ factor[0, 22, 19]
    assert (covariance[0] / 9 - (-(x * x + y * y) / 25).exp()).abs().max() < 2e-3
    assert not covariance[1].any() and noise.rank < noise.dim / 8


def test_noise_keeps_every_wave_of_a_coarse_grid_and_few_of_a_fine_one():
    coarse = SmoothFields(torch.full((1, 7, 9), 3.0).double(), 1.0)
    assert coarse.rank == 5 * 7  # as many as the inner nodes
    variances = coarse.factor(coarse.deviation).square().sum(-1).view(7, 9)
    assert variances[3, 4].item() == pytest.approx(9, rel=1e-12)
    assert SmoothFields(torch.ones(5, 140, 251).double(), 7.0).rank == 9120  # as in docs/ocean.md


def test_members_are_independent_and_float32_agrees(small):
    twin = pf.simulate(small, [6, 12], batch=2, seed=0)
    dynamics, states = small.dynamics, twin.truth
    together = dynamics.mean(states, STEP)
    assert torch.allclose(together[1, 0], dynamics.mean(states[1, 0], STEP), atol=1e-7)
    dry = dynamics.wet == 0
    assert (dynamics.fields(states - small.prior.mean)[..., dry] == 0).all()
    single = pf.simulate(pf.problems.ocean(41, 24, 3, spin_up=5).float(), [6, 12], 2, seed=0)
    assert single.truth.dtype == torch.float32 and (single.truth - states).abs().max() < 1


def test_tracks_differ_from_day_to_day_and_repeat(small):
    sensors, state = small.observation.operator, small.prior.mean
    days = sensors(state.expand(71, -1), 6 * torch.arange(1, 72))
    assert len(days.isfinite().sum(-1).unique()) > 10
    assert torch.equal(days[0].nan_to_num(), days[70].nan_to_num())


@pytest.mark.parametrize(
    "settings", [{"nx": 3}, {"layers": 6}, {"errors": "t"}, {"steps_per_day": 0}, {"spin_up": -1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        pf.problems.ocean(**settings)
