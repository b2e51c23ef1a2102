"""A user's function that fails gets an error with a remedy, if the cause can be shown."""

import warnings

import numpy as np
import pytest
import torch
from torch import distributions, nn

import torchpf as pf

STEP = torch.tensor(0)
SINGLE, DOUBLE = torch.eye(2), torch.eye(2).double()
WEIGHT = nn.Parameter(DOUBLE.clone())


def advance(function, dtype=torch.float64, tracked=False):
    state = torch.ones(3, 2, dtype=dtype, requires_grad=tracked)
    return pf.Stepper(function, 2).mean(state, STEP)


LEAVING = {
    "method": lambda x: np.sin(x.numpy()),
    "array": lambda x: np.sin(np.asarray(x)),
    "parameter": lambda x: x.detach().numpy() @ WEIGHT.numpy(),
}


@pytest.mark.parametrize("function", LEAVING.values(), ids=LEAVING)
def test_leaving_autograd_is_named(function):
    with pytest.raises(ValueError, match="autograd cannot differentiate fn"):
        advance(function, tracked=True)
    law = pf.DistributionObservation(lambda x: distributions.Normal(torch.tensor(function(x)), 1))
    with pytest.raises(ValueError, match="autograd cannot differentiate fn"):
        law.misfit(torch.ones(3, 2).double().requires_grad_(), DOUBLE[0], STEP)


MIXING = {
    "float32": lambda x: x @ SINGLE,
    "both": lambda x: x @ DOUBLE @ SINGLE,
    "integers": lambda x: x @ SINGLE.long(),
    "indexed": lambda x: x.index_add_(0, torch.arange(2), SINGLE),
    "layer": lambda x, layer=nn.Linear(2, 2): layer(x),  # noqa: B008
}


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("function", MIXING.values(), ids=MIXING)
def test_another_dtype_is_named(function, tracked):
    with pytest.raises(TypeError, match="fn was given a torch.float64 state"):
        advance(function, tracked=tracked)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
def test_another_dtype_is_named_in_torchscript_under_vmap_and_over_time():
    with warnings.catch_warnings(action="ignore"):
        traced = torch.jit.trace(nn.Linear(2, 2), SINGLE)
    timed = pf.Stepper(lambda x, t: t * x @ SINGLE, 2, with_time=True)
    for call in (
        lambda: advance(lambda x: traced(x)),
        lambda: torch.vmap(lambda x: pf.Stepper(MIXING["float32"], 2).mean(x, STEP))(DOUBLE),
        lambda: timed.mean(DOUBLE, torch.arange(2)),
    ):
        with pytest.raises(TypeError, match="uses tensors of another"):
            call()


def needs_digits(x):
    if x.dtype == torch.float32:
        raise RuntimeError("the solver did not converge")
    return x


OTHERS = {
    "own": needs_digits,
    "shape": lambda x: x @ torch.eye(5),
    "precision": lambda x: x @ torch.linalg.cholesky(torch.tensor([[1, 1], [1, 1 + 1e-9]])),
    "draws": lambda x: (torch.randn_like(x) + np.random.normal()).view(7),
}


@pytest.mark.parametrize("function", OTHERS.values(), ids=OTHERS)
def test_other_errors_pass_and_the_diagnosis_takes_no_draws(function):
    def next_draws(call):
        torch.manual_seed(0)
        np.random.seed(0)
        with pytest.raises(RuntimeError):
            call()
        return torch.rand(()).item(), np.random.rand()

    alone = next_draws(lambda: function(torch.ones(3, 2)))
    assert next_draws(lambda: advance(function, torch.float32, tracked=True)) == alone


def test_a_function_that_needs_its_time_as_a_number_is_not_called_for_a_diagnosis():
    def step(x, t):
        calls.append(t)
        return x * float(t)

    calls = []
    pf.Stepper(step, 2, with_time=True).mean(DOUBLE, torch.arange(2))
    assert len(calls) == 3  # the attempt with vmap, then each time
