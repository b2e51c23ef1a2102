"""A filter takes several readings in one call, and no digit shows where the stretches end."""

import math

import pytest
import torch
from walks import assert_same

import torchpf as pf
from torchpf.run.engine import Engine

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")

METHODS = pytest.mark.parametrize(
    "method", [pf.SIR(101), pf.SIR(50, jitter=0.5), pf.EnKF(9), pf.ETKF(9)], ids=repr
)


def drifting(state):
    return 0.9 * state + 0.3 * state.flip(-1).sin()


def overflowing(state):
    return drifting(state).masked_fill(state > 1.9, math.inf)


def problem(step=drifting, batch=(), dtype=torch.float64):
    parts = pf.Gaussian([0.0, 0.5], 0.3), pf.Stepper(drifting, 2, 0.2), pf.GaussianObservation(0.8)
    steps = [0, *range(1, 30), *range(32, 90, 2)]
    record = pf.simulate(pf.StateSpaceModel(*parts), steps, batch=batch, seed=0).observations
    values = record.values.clamp(-1.5, 1.5)
    values[..., 5, 0] = values[..., 9, :] = math.nan
    model = pf.StateSpaceModel(parts[0], pf.Stepper(step, 2, 0.2), parts[2])
    return model.to(dtype), record.replace(values=values)


def in_stretches(monkeypatch, length, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "longest_stretch", lambda _: length)
        return pf.assimilate(*arguments, seed=1, **options)


@METHODS
@pytest.mark.parametrize(("batch", "dtype"), [((), torch.float64), ((2, 3), torch.float32)])
def test_the_length_of_a_stretch_changes_nothing(method, batch, dtype, monkeypatch):
    arguments = *problem(batch=batch, dtype=dtype), method
    one_by_one = in_stretches(monkeypatch, 1, *arguments)
    assert_same(in_stretches(monkeypatch, 7, *arguments), one_by_one)
    assert_same(pf.assimilate(*arguments, seed=1), one_by_one)


def test_nor_does_it_in_a_compiled_run(monkeypatch):
    arguments = *problem(), pf.SIR(101)
    whole = pf.assimilate(*arguments, seed=1, compile=True)
    assert whole.particles.is_contiguous()
    assert_same(whole, in_stretches(monkeypatch, 1, *arguments, compile=True))


@pytest.mark.parametrize("step", [drifting, overflowing])
def test_late_summaries_are_those_of_the_plain_cycle(step):
    arguments = *problem(step, batch=3), pf.SIR(101)
    late, plain = (pf.assimilate(*arguments, seed=1, keep=each) for each in ((), "path"))
    assert late.diagnostics["lost"].any() == (step is overflowing)
    for name in "mean", "variance", "ess", "log_likelihood_terms", "particles", "diagnostics":
        torch.testing.assert_close(getattr(late, name), getattr(plain, name))


@METHODS
def test_a_failure_within_a_stretch_is_met_at_its_own_reading(method, monkeypatch):
    model, record = problem(batch=3)
    record.values[1, 20] = 1e200
    masked = pf.assimilate(model, record, method, seed=1, on_failure="mask")
    assert masked.failed.tolist() == [False, True, False]
    assert masked.mean[1, :20].isfinite().all() and masked.mean[1, 20:].isnan().all()
    alone = in_stretches(monkeypatch, 1, model, record, method, on_failure="mask")
    torch.testing.assert_close(masked.mean, alone.mean, rtol=0, atol=0, equal_nan=True)
    with pytest.raises(pf.AssimilationError, match="step 20"):
        pf.assimilate(model, record, method, seed=1)
