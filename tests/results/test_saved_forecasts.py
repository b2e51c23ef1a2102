"""A forecast comes back whole from either kind of file."""

import numpy as np
import pytest
import torch

import torchpf as pf

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")


def dated():
    model, record = pf.problems.nile(), pf.problems.nile_observations()[:5]
    result = pf.assimilate(model, record, pf.SIR(20), seed=0)
    return pf.forecast(model, result, [6, 8], observe=True, keep=("particles",), seed=2**63 - 1)


def gridded_batch():
    grid = pf.Grid({"lat": [40, 41], "lon": [3, 4]}, ["sst"], [[True, True], [True, False]])
    parts = pf.Gaussian(0.0, 1.0), pf.Stepper(torch.tanh, 3, 0.1), pf.GaussianObservation(0.1)
    model = pf.StateSpaceModel(*parts, grid=grid)
    result = pf.assimilate(model, pf.simulate(model, [1], 2, 0).observations, pf.EnKF(5), seed=0)
    return pf.forecast(model, result, [2, 3], levels=[0.1, 0.2, 0.7, 0.9], seed=0)


def at_model_times():
    model = pf.problems.lorenz63_weak()
    result = pf.assimilate(model, pf.simulate(model, [5], seed=0).observations, pf.EnKF(5), seed=0)
    return pf.forecast(model, result, at=[0.0123], levels=[0.5], seed=0)


@pytest.mark.parametrize("suffix", ["pt", "nc"])
@pytest.mark.parametrize("make", [dated, gridded_batch, at_model_times])
def test_every_field_returns(make, suffix, tmp_path):
    (ahead := make()).save(tmp_path / f"ahead.{suffix}")
    loaded = pf.load(tmp_path / f"ahead.{suffix}")
    assert type(loaded) is pf.Forecast and loaded.to_xarray().identical(ahead.to_xarray())
    for name, value in vars(ahead).items():
        if name != "grid":
            assert type(getattr(loaded, name)) is type(value), name
            assert np.array_equal(getattr(loaded, name), value), name
