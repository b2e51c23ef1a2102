"""Default devices, float32, and a comparison that needs a GPU. `device/` simulates one."""

import catalog
import driven
import oracles
import pytest
import torch
from catalog import EXACT, METHODS, each
from oracles import LinearCase, ScalarCase

import torchpf as pf
from torchpf.run.engine import Engine, Outline
from torchpf.run.preparation import prepare_run
from torchpf.statespace.data.readings import readings_of

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
KEEP = ("path", "particles")
# On CUDA these wait for the device: they return a number, a shape that depends on the data, or
# check an error code.
WAITING = {
    "_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "unique_consecutive",
    "_unique2", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "bincount",
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "compile"),
    [
        pytest.param("SIR", True, marks=pytest.mark.thorough),
        ("SIR", False),
        ("ETKF", False),
        ("KalmanFilter", False),
    ],
)
def test_inputs_add_no_read_of_the_host(name, compile):
    def reads(with_inputs, gap):
        step = (lambda x, u: 0.9 * x + u) if with_inputs else lambda x: 0.9 * x
        dynamics = pf.Stepper(step, 1, 0.3, with_inputs=with_inputs)
        model = pf.StateSpaceModel(pf.Gaussian(0, 1), dynamics, pf.GaussianObservation(0.5))
        extras = {"inputs": torch.zeros(2, 4 * gap, 1), "sd": torch.full((2, 4, 1), 0.5**0.5)}
        record = pf.Observations(torch.ones(2, 4, 1), gap, **extras if with_inputs else {})
        run = prepare_run(model, METHODS[name], compile=compile)
        readings = readings_of(record, run.like)
        with run.running():
            engine = Engine(run, Outline.of(first := next(readings)), seed=0)
            engine.feed([first, next(readings)])
            # A dispatch mode would make compiled code run eagerly, so the profiler counts here.
            with torch.profiler.profile(acc_events=True) as profile:
                engine.feed(readings)
        return sum(event.name.removeprefix("aten::") in WAITING for event in profile.events())

    assert 0 < reads(True, 20) == reads(False, 20) == reads(True, 40)


@pytest.mark.parametrize("kind", [driven.DrivenCase, driven.IrregularCase])
@each(EXACT)
def test_nor_is_a_tensor_made_elsewhere_for_inputs_and_times(method, kind):
    case = driven.case_for(method, kind)
    model, record = case.model(), case.record()
    later = {"steps": [9, 10]} if record.at is None else {"at": [3.0, 3.1, 3.7, 4.0]}
    with torch.device("meta"):
        result = pf.assimilate(model, record, method, seed=0, keep=KEEP)
        assert pf.forecast(model, result, inputs=record.inputs, **later).mean.isfinite().all()
    assert result.predicted.isfinite().all()


@each(METHODS)
def test_no_tensor_is_made_without_the_device_of_the_model(method):
    model, observations = catalog.model_for(method), oracles.replicated(LinearCase(), 2)
    expected = pf.assimilate(model, observations, method, seed=0, keep=KEEP)
    with torch.device("meta"):
        result = pf.assimilate(model, observations, method, seed=0, keep=KEEP)
        pf.simulate(model, [2, 5], batch=2, seed=0, keep=("path",))
        if not isinstance(method, pf.HHPF):
            assert pf.forecast(model, result, [14], seed=0).mean.device.type == "cpu"
    assert torch.equal(result.mean, expected.mean)


@pytest.mark.parametrize("errors", ["student", "poisson", "square"])
def test_nor_with_other_observation_models(errors):
    case = ScalarCase(errors, state_dependent=True)
    model, observations = case.model(), oracles.replicated(case, 2)
    with torch.device("meta"):
        pf.simulate(model, [2, 5], batch=2, seed=0)
        for method in pf.SIR(20), pf.ImplicitFilter(5, 2), pf.ImplicitSmoother(10):
            assert pf.assimilate(model, observations, method, seed=0).mean.isfinite().all()


@each(EXACT)
def test_float32_reaches_the_kalman_answer(method):
    bias = None if hasattr(method, "particles") else 1e-2
    model = LinearCase().model().float()
    result = oracles.assert_matches(LinearCase(), method, model=model, bias=bias, path=False)
    assert result.mean.dtype == result.variance.dtype == torch.float32


@each([name for name in METHODS if name not in EXACT])
def test_float32_agrees_with_float64(method):
    observations = oracles.replicated(LinearCase(), 24)
    double, single = (
        pf.assimilate(catalog.model_for(method).to(dtype), observations, method, seed=0)
        for dtype in (torch.float64, torch.float32)
    )
    assert single.mean.dtype == torch.float32
    oracles.assert_within("mean", single.mean - double.mean, 0, 1, 1e-2)


@pytest.mark.cuda
@each(METHODS)
def test_cuda_agrees_with_the_cpu(method):
    observations = oracles.replicated(LinearCase(), 24)
    here, there = (
        pf.assimilate(catalog.model_for(method).to(device), observations, method, seed=0, keep=KEEP)
        for device in ("cpu", "cuda")
    )
    assert there.mean.is_cuda
    oracles.assert_within("mean", there.mean.cpu() - here.mean, 0, 1, 1e-4)
    oracles.assert_within("variance", there.variance.cpu() - here.variance, 0, 1, 1e-4)
