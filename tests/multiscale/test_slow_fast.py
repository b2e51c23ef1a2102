import numpy as np
import pytest
import torch

import torchpf as pf

STEP = torch.tensor(0)


def test_two_scale_lorenz96_has_the_published_drift_and_noise():
    dynamics = pf.problems.two_scale_lorenz96(slow_dim=5, fast_per_slow=3).dynamics
    state = np.random.default_rng(0).normal(size=20)
    x, z = state[:5], state[5:]
    slow = [
        -x[k - 1] * (x[k - 2] - x[(k + 1) % 5]) - x[k] + 10 - 0.8 * z[3 * k : 3 * k + 3].mean()
        for k in range(5)
    ]
    fast = [
        (-z[(j + 1) % 15] * (z[(j + 2) % 15] - z[j - 1]) - z[j] + x[j // 3]) * 128
        for j in range(15)
    ]
    np.testing.assert_allclose(dynamics.drift(torch.from_numpy(state)), slow + fast)

    expected = np.eye(20) + (np.eye(20, k=1) + np.eye(20, k=-1)) / 2
    expected[4, 5] = expected[5, 4] = 0
    assert dynamics.noise_cov.condition == pytest.approx(np.linalg.cond(expected))
    expected[5:] *= 128
    like, cov = torch.from_numpy(state), dynamics.noise_cov
    np.testing.assert_allclose(cov.factor(like) @ cov.factor(like).T, expected, atol=1e-12)
    np.testing.assert_allclose(cov.log_det(like), np.linalg.slogdet(expected)[1])
    np.testing.assert_allclose(
        cov.whiten(like).square().sum(), state @ np.linalg.solve(expected, state)
    )


def test_a_burst_averages_a_nonlinear_drift_and_sensor_over_the_fast_law():
    """z is N(x, 1/2), so z^2 averages to x^2 + 1/2; the mean of z alone would miss the 1/2."""
    settings = {"macro_steps": 4, "skip": 120, "window": 100, "replicas": 3}
    dynamics = pf.SlowFast(
        lambda x, z: z**2, lambda x, z: x - z, 1, 1, 1e-3, 0.02, 0, 1, **settings
    )
    observation = pf.GaussianObservation(1e-12, lambda state: state[..., 1:] ** 2)
    model = pf.homogenize(pf.StateSpaceModel(pf.Gaussian([1.0, 9.0], 0.0), dynamics, observation))
    twin = pf.simulate(model, [0, 1], batch=400, seed=0)
    rate = (twin.truth[:, 1, 0] - 1) / model.dynamics.dt
    for estimates in (rate, *twin.observations.values[..., 0].T):
        # Noise added after each step of 0.05 widens the fast law by that share.
        assert abs(estimates.mean() - (1 + 0.5 * 1.05)) < 5 * estimates.std() / 20 + 0.02 < 0.2


def test_drifts_may_take_the_time_and_work_in_place():
    def slow_drift(x, z, t):
        z.zero_()
        return x.fill_(1) * t

    dynamics = pf.SlowFast(
        slow_drift,
        lambda x, z, t: x.sub_(z),
        1,
        1,
        0.1,
        0.2,
        macro_steps=5,
        window=2,
        with_time=True,
    )
    model = pf.StateSpaceModel(
        pf.Gaussian(1.0, 0.0), dynamics, pf.GaussianObservation(1.0, indices=0)
    )
    forms = {20: model, 4: pf.homogenize(model)}
    for steps, form in forms.items():
        assert pf.simulate(form, [steps], seed=0).truth[0, 0] == pytest.approx(1 + 2**2 / 2)


def test_the_homogenized_forms_keep_locations_and_follow_a_float32_network():
    model = pf.problems.two_scale_lorenz96("odd", slow_dim=6, fast_per_slow=2, skip=1, window=2)
    closure = torch.nn.Linear(6, 6)
    closed, observations = pf.homogenize(model, closure), pf.Observations(torch.ones(1, 3))
    assert closed.dtype == torch.float32 and model.dtype == torch.float64
    assert set(closed.parameters()) == set(closure.parameters())
    for form, dim in [(closed, 6), (pf.homogenize(model), 24)]:
        assert form.dynamics.dt == 1 / 16
        assert pf.assimilate(form, observations, pf.LETKF(5, 1.0), seed=0).mean.shape == (1, dim)


def test_errors_name_the_argument():
    def build(fast_drift=lambda x, z: -z, **changes):
        settings = {"dt": 0.1, "epsilon": 0.1, "macro_steps": 2, "window": 1} | changes
        return pf.SlowFast(lambda x, z: -x, fast_drift, 2, 3, **settings)

    for name, value in {"epsilon": 0, "window": 0, "skip": -1, "fast_noise_cov": [1, 1]}.items():
        with pytest.raises(ValueError, match=name):
            build(**{name: value})
    with pytest.raises(ValueError, match=r"fast_drift must return the shape \(4, 3\)"):
        build(lambda x, z: x)(torch.ones(4, 5), torch.ones(4, 0), STEP)


def test_moving_sensors_are_refused_before_they_are_averaged():
    model = pf.problems.two_scale_lorenz96(slow_dim=5, fast_per_slow=3)
    sensors = pf.MovingSensors(model.dynamics.locations, {128: [0.5]}, indices=range(5))
    model.observation = pf.GaussianObservation(1.0, sensors)
    with pytest.raises(ValueError, match="MovingSensors cannot be averaged"):
        pf.assimilate(model, pf.Observations([1.0], every=128), pf.HHPF(5))
