"""Bounds on the state: exact for weighted particles, and never crossed by any method."""

import dataclasses

import catalog
import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
LOW, HIGH = 0.0, 1.5
OUTSIDE = []  # noted rather than raised, since checks on the side forgive a model that raises


def inside(state):
    OUTSIDE.extend(state.detach()[(state < LOW) | (state > HIGH)][:1].tolist())
    return state


@pytest.fixture(autouse=True)
def nothing_outside():
    OUTSIDE.clear()
    yield
    assert not OUTSIDE


@dataclasses.dataclass
class BoundedCase(oracles.ScalarCase):
    """x' = clamp(0.7 x - 0.6 + noise). The two ends of the grid hold the mass beyond them."""

    steps: tuple = (0, 2, 3, 6)
    values: np.ndarray = oracles.field([0.2], [-0.6], [1.9], [0.1])

    def model(self, operator=None):
        dynamics = pf.Stepper(
            lambda x: 0.7 * inside(x) - 0.6, 1, 0.6, locations=[0], bounds=(LOW, HIGH)
        )
        observation = pf.GaussianObservation(0.5, operator, locations=[0])
        return pf.StateSpaceModel(pf.Gaussian([0.3], 0.5), dynamics, observation)

    def masses(self, window=1):
        x = np.linspace(LOW, HIGH, 601)
        edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
        kernel = np.diff(stats.norm(0.7 * x - 0.6, 0.6**0.5).cdf(edges[:, None]), axis=0)
        return self.on_grid(x, np.diff(stats.norm(0.3, 0.5**0.5).cdf(edges)), kernel, window)

    def likelihood(self, x, y):
        return stats.norm(x, 0.5**0.5).pdf(y)


EXACT = [*catalog.WEIGHTED, "ImplicitFilter-simplified", "ImplicitSmoother"]


def test_the_random_map_warns_that_a_bound_folds_its_rays():
    case, method = BoundedCase(), catalog.METHODS["ImplicitFilter-random"]
    with pytest.warns(pf.AssimilationWarning, match="fell along rays"):
        pf.assimilate(case.model(), oracles.replicated(case, 2), method, seed=0)


@catalog.each([name for name in EXACT if name != "ImplicitFilter-random"])
def test_weighted_particles_reach_the_posterior_of_the_bounded_model(method):
    oracles.assert_matches(BoundedCase(), method, replicas=64)


def test_the_smoother_sees_a_bound_of_zero_where_subnormal_numbers_are_flushed():
    """A library that was built with -ffast-math sets that for the whole process."""
    job = (
        BoundedCase().model(),
        oracles.replicated(BoundedCase(), 2),
        pf.ParticleSmoother(pf.SIR(99)),
    )
    expected = pf.assimilate(*job, seed=0).mean
    torch.set_flush_denormal(True)
    try:
        torch.testing.assert_close(pf.assimilate(*job, seed=0).mean, expected)
    finally:
        torch.set_flush_denormal(False)


@catalog.each([name for name in catalog.METHODS if name not in ("HHPF", "OptimalProposal-adapted")])
def test_no_method_returns_advances_or_observes_a_state_outside(method, tmp_path):
    case = BoundedCase(values=np.array([[-3.0], [-2.0], [6.0], [-4.0]]))
    model = case.model(inside)
    result = pf.assimilate(
        model, oracles.replicated(case, 2), method, seed=0, keep=("path", "particles")
    )
    pf.assimilate(model, pf.Observations([0.0]), method, checkpoint=tmp_path / "run.pt")
    ahead = pf.forecast(model, result, [6, 8], seed=0)
    twin = pf.simulate(model, [0, 3], 50, seed=0, keep="path")
    states = result.mean, result.path_mean, result.particle_history, ahead.quantiles, twin.path
    for each in states:
        assert each is None or inside(each).isfinite().all()
    assert result.bounds.tolist() == [[LOW], [HIGH]]


@pytest.mark.parametrize("proposal", ["optimal", "direct"])
def test_nor_does_the_multiscale_filter(proposal):
    dynamics = pf.SlowFast(
        lambda x, z: inside(z) - 3 * inside(x) - 1,
        lambda x, z: inside(x) - inside(z),
        *(1, 1, 0.05, 0.1, 1.0, 0.5),
        macro_steps=2,
        window=2,
        bounds=(LOW, HIGH),
    )
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(0.1, inside))
    record = pf.Observations([[-1.0, 0.0], [3.0, 1.0]], every=6)
    result = pf.assimilate(
        model, record, pf.HHPF(50, proposal, kernel=0.5), seed=0, keep="particles"
    )
    assert inside(result.particle_history).min() == LOW
    assert inside(pf.assimilate(pf.homogenize(model), record, pf.SIR(20)).particles[..., :2]).any()


def test_an_ensemble_s_storages_stay_positive_in_a_dry_spell():
    def run(bounds):
        dynamics = pf.Stepper(lambda x: 0.8 * x, 1, 0.01, bounds=bounds)
        model = pf.StateSpaceModel(pf.Gaussian(1, 0.1), dynamics, pf.GaussianObservation(0.01))
        return pf.assimilate(
            model, pf.Observations([0.0] * 30), pf.EnKF(50), seed=0, keep="particles"
        )

    assert (run(None).particle_history < 0).float().mean() > 0.2
    result = run((0, None))
    assert result.particle_history.min() == 0
    torch.testing.assert_close(result.mean, result.particle_history.mean(-2))
    torch.testing.assert_close(result.variance, result.particle_history.var(-2))
    on_bound = (result.particle_history == 0).double().mean((-2, -1))
    torch.testing.assert_close(result.diagnostics["clipped"], on_bound)


def test_the_kalman_filter_keeps_its_spread_on_a_bound_and_warns():
    dynamics = pf.Stepper(lambda x: x - 1, 1, 1.0, bounds=(0, None))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(1.0))
    with pytest.warns(pf.AssimilationWarning, match="far from the Gaussian"):
        result = pf.assimilate(model, pf.Observations([3.0]), pf.KalmanFilter())
    assert (float(result.mean), float(result.variance)) == pytest.approx((2, 2 / 3))


def test_the_stages_of_an_integrator_keep_to_the_bounds():
    dynamics = pf.SDE(lambda x: -4 * x.sqrt(), 1, 1.0, bounds=(0, None))
    model = pf.StateSpaceModel(pf.Gaussian(1, 0), dynamics, pf.GaussianObservation(1.0))
    assert pf.simulate(model, [1, 2]).truth.tolist() == [[0], [0]]


def test_a_diffusion_is_tried_within_them_and_the_model_loads_its_own_state_dict():
    def build():
        options = {"diffusion": lambda x: inside(3 * x), "bounds": (0, 0.5)}
        dynamics = pf.SDE(torch.neg, 2, 0.1, **options)
        return pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(1.0))

    assert not build().load_state_dict(build().state_dict()).missing_keys


def test_an_overflow_is_not_hidden_by_a_bound():
    dynamics = pf.Stepper(lambda x: x.where(x < 1, -torch.inf), 1, bounds=(0, None))
    model = pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(1.0))
    result = pf.assimilate(model, pf.Observations([0.0]), pf.SIR(1000), seed=0)
    assert int(result.diagnostics["lost"]) == pytest.approx(159, abs=5 * 12)


@pytest.mark.filterwarnings("error:.*runs eagerly")
@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_each_component_has_its_own_bounds_and_parameters_have_none(compile):
    dynamics = pf.Stepper(oracles.Linear(np.eye(2)), 2, 1.0, bounds=([0, None], [None, -0.5]))
    plain = pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(9.0)).float()
    model = pf.with_parameters(plain, {"matrix": pf.Gaussian(0, 1)})
    record = pf.Observations([[0.0, 0.0]], every=2)
    states = pf.assimilate(model, record, pf.EnKF(200), seed=0, compile=compile).particles
    assert states[:, 0].min() == 0 and states[:, 1].max() == -0.5
    assert states[:, 0].max() > 1 and (states[:, 1:].amin(0) < -1).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (0, "a pair"),
        ((1, 0), "component 0 has 1 and 0"),
        ((np.nan, 1), "low < high"),
        (([0, 0, 0], None), r"vectors of 2, got the shape \(3,\)"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pf.Stepper(torch.neg, 2, bounds=bounds)


@pytest.mark.parametrize(
    "method", [pf.OptimalProposal(9, adapted=True), pf.WeakVar4D(variables="path")]
)
def test_settings_that_need_a_gaussian_step_are_refused(method):
    with pytest.raises(ValueError, match="bounds"):
        pf.assimilate(BoundedCase().model(), pf.Observations([1.0]), method)
