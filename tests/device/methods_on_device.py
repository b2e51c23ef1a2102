"""Every method and kind of model on the simulated device, against the CPU."""

import copy
import math

import catalog
import driven
import earth
import numpy as np
import oracles
import pytest
import torch
from catalog import METHODS, each
from device import simulation

import torchpf as pf

simulation.install()
pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
RECORD = pf.Observations([[0.5, 0.1], [math.nan, 1.0], [0.2, 0.4]], every=2)


def assert_agrees(model, record, method, tolerance=1e-6, **options):
    """Also, nothing is summed in an order left to chance, or factored matrix by matrix."""
    here = pf.assimilate(model, record, method, seed=0, compile=False, **options)
    moved = copy.deepcopy(model).to("sim")
    with simulation.recording() as ledger:
        there = pf.assimilate(moved, record, method, seed=0, **options)
    assert there.mean.device.type == "sim"
    for name in "mean", "variance", "log_likelihood", "path_mean", "smoothed_mean", "predicted":
        if (expected := getattr(here, name)) is not None:
            found = getattr(there, name).cpu()
            torch.testing.assert_close(
                found, expected, rtol=tolerance, atol=tolerance, equal_nan=True, msg=name
            )
    assert not ledger.unrepeatable and ledger.looped < 4
    return moved, there


@each(METHODS)
def test_every_method(method):
    record = oracles.replicated(oracles.LinearCase(), 4)
    model = catalog.model_for(method)
    model, result = assert_agrees(model, record, method, keep=("path", "particles"))
    if not isinstance(method, pf.HHPF):
        assert pf.forecast(model, result, [14], seed=0).mean.isfinite().all()


@pytest.mark.parametrize("kind", [driven.DrivenCase, driven.IrregularCase])
@each(["SIR", "OptimalProposal", "ImplicitFilter", "ETKF", "LocalImplicitFilter", "KalmanSmoother"])
def test_inputs_errors_and_times_of_the_record(method, kind):
    case = driven.case_for(method, kind)
    assert_agrees(case.model(), case.record(), method)


@pytest.mark.parametrize("errors", ["student", "poisson", "square"])
@pytest.mark.parametrize("method", [pf.SIR(50), pf.ImplicitFilter(10), pf.LocalImplicitFilter(8)])
def test_other_likelihoods(method, errors):
    case = oracles.ScalarCase(errors, state_dependent=True)
    assert_agrees(case.model(), oracles.replicated(case, 2), method, 1e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("lorenz63_weak", pf.ImplicitFilter(5)),
        ("lorenz96", pf.LETKF(10, 3, "adaptive")),
        ("lorenz96", pf.LocalImplicitFilter(10, 3, iterations=2)),
        ("two_scale_lorenz96", pf.EnKF(5)),
        ("stochastic_volatility", pf.SIR(50)),
        ("geomagnetic", pf.EnKF(5)),
        ("heat", pf.ETKF(5)),
        ("kdv", pf.SIR(5)),
        ("el_nino", pf.KalmanFilter()),
    ],
)
def test_the_problems(name, method):
    model = getattr(pf.problems, name)()
    twin = pf.simulate(model, [1, 2], seed=0)
    moved, _ = assert_agrees(model, twin.observations, method, 1e-5)
    torch.testing.assert_close(pf.simulate(moved, [1, 2], seed=0).truth.cpu(), twin.truth)


@each(["SIR-jitter", "ImplicitFilter", "ETKF", "LETKF-adaptive", "LocalImplicitFilter-local"])
def test_the_only_rank_of_a_sharded_run(method, monkeypatch):
    """gloo does not know the device, so copies stand in for its calls."""
    calls = {
        "is_initialized": lambda: True,
        "get_rank": lambda group: 0,
        "get_world_size": lambda group: 1,
        "all_reduce": lambda *_: None,
        "all_gather": lambda pieces, tensor, group: pieces[0].copy_(tensor),
        "all_to_all_single": lambda received, sent, *_: received.copy_(sent),
    }
    for name, call in calls.items():
        monkeypatch.setattr(torch.distributed, name, call)
    dynamics = pf.Stepper(torch.sin, 2, 0.1, locations=[0, 1], bounds=(-0.5, None))
    assert_agrees(model_of(dynamics), RECORD, method, shard=True, keep=("path",))


def test_a_grid_on_the_sphere():
    model = earth.model()
    record = pf.simulate(model, [1, 2], seed=0).observations
    _, result = assert_agrees(model, record, pf.LETKF(8, 300))
    assert result.to_xarray().notnull().any()


def model_of(dynamics, observation=None):
    observation = observation or pf.GaussianObservation(0.5)
    return pf.StateSpaceModel(pf.Gaussian([0.0, 1.0], 1.0), dynamics, observation)


@pytest.mark.parametrize("jitter", [0.0, 0.5])
def test_lost_particles(jitter):
    model = model_of(pf.Stepper(lambda x: x.masked_fill(x > 2, math.inf), 2, 0.1))
    _, result = assert_agrees(model, RECORD, pf.SIR(200, jitter=jitter))
    assert result.diagnostics["lost"].any()


def in_numpy(state, *others):
    return 0.5 * np.sin(np.asarray(state)) + sum(0.1 * np.asarray(each) for each in others)


NUMPY_MODELS = {
    "step": lambda: model_of(pf.Stepper(in_numpy, 2, 0.1)),
    "mixed": lambda: model_of(pf.Stepper(lambda x: x + torch.from_numpy(x.numpy()) / 9, 2, 0.1)),
    "time": lambda: model_of(pf.Stepper(in_numpy, 2, 0.1, with_time=True)),
    "shape": lambda: model_of(pf.Stepper(in_numpy, noise_cov=0.1, shape=(1, 2))),
    "draws": lambda: model_of(pf.Stepper(lambda x: np.random.normal(x.numpy(), 0.3), 2)),
    "diffusion": lambda: model_of(pf.SDE(in_numpy, 2, 0.1, diffusion=in_numpy)),
    "sensor": lambda: model_of(pf.Stepper(torch.sin, 2, 0.1), pf.GaussianObservation(1, in_numpy)),
    "external": lambda: model_of(pf.External(lambda x, step: np.sin(x), 2, 0.1, isolate=False)),
}


@pytest.mark.parametrize("name", NUMPY_MODELS)
def test_numpy_gets_the_states_on_the_host(name):
    assert_agrees(NUMPY_MODELS[name](), RECORD, pf.ETKF(10))


def test_numpy_still_has_no_derivatives():
    with pytest.raises(ValueError, match="autograd cannot differentiate fn"):
        pf.assimilate(NUMPY_MODELS["step"]().to("sim"), RECORD, pf.KalmanFilter())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_diffusion_may_close_over_a_tensor_of_the_device(dtype):
    def mean_on(device):
        loads = torch.tensor([[0.3, 0.1, 0.0], [0.0, 0.2, 0.4]], dtype=dtype).to(device)
        dynamics = pf.SDE(torch.neg, 2, 0.1, diffusion=lambda x: x.cos().diag_embed() @ loads)
        assert dynamics.noise_dim == 3
        return pf.assimilate(model_of(dynamics).to(device, dtype), RECORD, pf.ETKF(9), seed=0).mean

    torch.testing.assert_close(mean_on("sim").cpu(), mean_on("cpu"))


def test_such_a_function_is_examined_before_the_model_is_moved():
    rates = torch.tensor([0.5, 0.9], dtype=torch.float64).to("sim")
    assert model_of(pf.Stepper(lambda x: rates * x + torch.randn_like(x), 2)).dynamics.random
    with pytest.warns(pf.AssimilationWarning, match="mixes particles"):
        model_of(pf.Stepper(lambda x: rates * x.roll(1, 0), 2))


def test_nothing_is_compiled_for_an_unknown_device():
    with pytest.warns(UserWarning, match='the model is on "sim"'):
        pf.assimilate(model_of(pf.Stepper(torch.sin, 2)).to("sim"), RECORD, pf.SIR(9), compile=True)
