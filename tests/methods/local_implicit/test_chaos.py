"""The local implicit filter keeps, and finds again, the truth of a chaotic model."""

import pytest
import torch

import torchpf as pf
from torchpf.models.lorenz96 import lorenz96_drift

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
DIM = 20


def sparse_twins(count, observations, noise=0.0, offset=0, variance=1.0):
    """With an `offset`, each filter starts at another twin's truth."""
    ring = pf.Locations(range(DIM), period=DIM)
    dynamics = pf.SDE(lorenz96_drift, DIM, 0.05, noise_cov=noise, locations=ring)
    observation = pf.GaussianObservation(0.5, indices=range(0, DIM, 2))

    def model(mean, variance):
        return pf.StateSpaceModel(pf.Gaussian(mean, variance), dynamics, observation)

    start = pf.simulate(model([8.0] * DIM, 1.0), [200], batch=count, seed=0).truth[:, 0]
    twin = pf.simulate(model(start, 0.0), range(8, 8 * observations + 1, 8), batch=count, seed=1)
    return model(start.roll(offset, 0), variance), twin


def late_error(model, twin, method):
    result = pf.assimilate(model, twin.observations, method, seed=0, truth=twin.truth)
    return result.error[:, -15:].median(), result


def test_it_beats_the_observations_where_one_linear_step_does_not():
    model, twin = sparse_twins(4, 25)
    error, result = late_error(model, twin, pf.LocalImplicitFilter(16, 8))
    assert error < 0.5**0.5
    assert error < 0.75 * late_error(model, twin, pf.LETKF(16, 4, "adaptive"))[0]
    smoothed = (result.smoothed_mean - twin.truth).square().mean(-1).sqrt()
    assert smoothed[:, -15:].median() < 0.9 * error


@pytest.mark.parametrize("lag", [1, 3])
def test_it_finds_a_truth_that_it_has_lost(lag):
    model, twin = sparse_twins(4, 40, offset=1, variance=0.01)
    assert (
        late_error(model, twin, pf.LocalImplicitFilter(16, 8, lag))[0] < 1.0
    )  # the climate's is 3.6


def test_it_comes_to_believe_outliers_that_agree():
    """Under Cauchy errors each value alone is ignored, so only their misfit widens the spread."""
    dynamics = pf.Stepper(torch.nn.Identity(), 1, 1e-6)
    observation = pf.CauchyObservation(0.1, [[1.0]] * 4)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 4.0), dynamics, observation)
    values = torch.cat([torch.zeros(20, 4), torch.full((20, 4), 3.0)])
    result = pf.assimilate(model, pf.Observations(values), pf.LocalImplicitFilter(20), seed=0)
    assert abs(result.mean[19]) < 0.1 and abs(result.mean[-1] - 3) < 0.1


def test_inflation_leaves_an_unobserved_constant_within_its_prior():
    """The constant shares a point with an observed variable, so it gets the same factors."""
    dynamics = pf.Stepper(torch.nn.Identity(), 2, [1.0, 0.0], locations=[0.0, 0.0])
    observation = pf.GaussianObservation(0.1, indices=[0])
    model = pf.StateSpaceModel(pf.Gaussian([0.0, 0.0], 1.0), dynamics, observation)
    record = pf.Observations(30.0 * (torch.arange(60.0) % 2))  # far rougher than the model allows
    result = pf.assimilate(model, record, pf.LocalImplicitFilter(20, 1.0), seed=0)
    assert result.variance[:, 1].max() <= (0.8**2 * result.mean[:, 1].var()).clamp_min(2.0) * 2


def test_variables_with_fast_chaos_keep_their_variance():
    def step(state):
        slow, fast = state.unbind(-1)
        return torch.stack([0.9 * slow, (9 * fast).sin()], -1)

    dynamics = pf.Stepper(step, 2, [0.1, 1e-4])
    model = pf.StateSpaceModel(
        pf.Gaussian([0.0, 0.0], 4.0), dynamics, pf.GaussianObservation(1.0, indices=[0])
    )
    record = pf.Observations(torch.zeros(8, 3, 1), every=10)
    ours = pf.assimilate(model, record, pf.LocalImplicitFilter(90, inflation=1.0), seed=0)
    free = pf.assimilate(model, record, pf.SIR(4000), seed=0)
    assert abs(ours.variance[..., 1].mean() / free.variance[..., 1].mean() - 1) < 0.1


def test_times_that_fit_no_grid_and_compilation_change_nothing():
    model, twin = sparse_twins(2, 3, noise=0.05)
    model.observation = pf.CauchyObservation(0.5, indices=range(0, DIM, 2))
    record, method = twin.observations, pf.LocalImplicitFilter(12, 6)
    plain = pf.assimilate(model, record, method, seed=0)
    timed = record.replace(at=0.05 * record.steps.double())
    for other, compile in (timed, False), (record, True):
        result = pf.assimilate(model, other, method, seed=0, compile=compile)
        torch.testing.assert_close(result.mean, plain.mean, rtol=0, atol=1e-3)


def test_a_sweep_names_it_in_yaml(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "{problem: lorenz96, twins: {count: 2, every: 2, until: 6}, seed: 0, logger: false, method:"
        " {name: LocalImplicitFilter, particles: 10, half_width: 6, lag: {grid: [1, 2]}}}"
    )
    study = pf.sweep(tmp_path / "a.yaml", tmp_path / "out")
    assert [point.method.lag for point in study] == [1, 2]
    assert all(point.result.smoothed_mean.shape == (2, 3, 40) for point in study)


def test_a_sliding_window_resumes_and_is_saved_whole(tmp_path):
    model, twin = sparse_twins(2, 6, noise=0.05)
    method, record = pf.LocalImplicitFilter(8, 4, lag=3), twin.observations
    whole = pf.assimilate(model, record, method, seed=0)
    run = pf.Assimilation(model, method, seed=0)
    for index, step in enumerate(record.steps.tolist()):
        run.update(record.values[:, index], step)
        saved, run = run.state_dict(), pf.Assimilation(model, method, seed=0)
        run.load_state_dict(saved)
    assert whole.smoothed_mean.shape == whole.mean.shape
    assert torch.equal(whole.smoothed_mean[:, -1], whole.mean[:, -1])
    for name in "result.pt", "result.nc":
        run.result().save(tmp_path / name)
        loaded = pf.load(tmp_path / name)
        for field in "mean", "smoothed_mean", "smoothed_variance":
            assert torch.equal(getattr(loaded, field), getattr(whole, field))
    assert whole.to_dataframe()["x3_smoothed_mean"].iloc[1] == whole.smoothed_mean[0, 1, 3]
